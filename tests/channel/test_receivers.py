import json

import numpy as np
import pytest

from oacfl import SimulatedChannel, compute
from oacfl.channel.models.measured import ImpairmentModel

ROUGH = ImpairmentModel((1.0,), (0.0,), (0.2,), 0.1)
VALUES = np.random.default_rng(0).integers(4, size=(8, 20_001))


def send(receiver, impairment=ROUGH, **options):
    """The share of wrong sums, and the airtime relative to a single transmission."""
    channel = SimulatedChannel(30, impairment, **{"burst_length": 8, **options})
    wrong = compute(VALUES, range(4), "sum", channel, **receiver)["sum"] != VALUES.sum(axis=0)
    return wrong.mean(), channel.channel_uses / (4 * VALUES.shape[1]), channel


def test_both_receivers_lower_the_error_floor():
    plain, airtime, _ = send({})
    assert plain > 0.02
    assert airtime == 1
    joint, airtime, _ = send({"decoder": "joint", "joint_nodes": 5})
    assert joint < plain / 3
    assert airtime == 1
    screened, airtime, channel = send({"screen": True})
    assert screened < plain / 30
    assert 1.3 < airtime < 2.5
    assert channel.diagnostics.cer("sum") == screened


def test_a_burst_that_never_passes_costs_every_repeat_and_still_counts():
    hopeless = ImpairmentModel((1.0,), (0.0,), (0.2,), 5.0)
    cer, airtime, channel = send({"screen": True, "max_repeats": 2}, hopeless)
    assert airtime == pytest.approx(3, abs=0.02)
    assert channel.diagnostics.trials["sum"] == VALUES.shape[1]
    assert channel.diagnostics.cer("sum") == cer > 0.3


def test_perfect_gains_are_never_repeated_but_noisy_estimates_are():
    assert send({"screen": True}, None)[:2] == (0, 1)
    assert send({"screen": True}, None, sounding_snr_db=12)[1] > 1.1


def test_both_together_under_fading():
    receiver = {"screen": True, "decoder": "joint"}
    faded = send(receiver, fading="rayleigh")[2]
    assert faded.cer < send({}, fading="rayleigh")[2].cer / 20


def test_a_model_is_loaded_from_its_path(tmp_path):
    ROUGH.save(path := tmp_path / "model.json")
    assert SimulatedChannel(impairment=str(path)).impairment == ROUGH
    document = json.loads(path.read_text())
    for change, message in [
        ({"format_version": 2}, "format_version 2"),
        ({"kind": "constellation"}, "holds no impairment model"),
        ({"weights": [0.5]}, "add up to 1"),
        ({"phase_scale": "wide"}, "phase_scale must be a number"),
    ]:
        path.write_text(json.dumps(document | change))
        with pytest.raises(ValueError, match=message):
            SimulatedChannel(impairment=path)


@pytest.mark.parametrize(
    ("receiver", "message"),
    [
        ({"decoder": "jiont"}, "did you mean 'joint'"),
        ({"joint_nodes": 3}, "set decoder to 'joint'"),
        ({"screen": "yes"}, "True or False"),
        ({"max_repeats": -1}, "max_repeats must be"),
    ],
)
def test_bad_options(receiver, message):
    with pytest.raises(ValueError, match=message):
        send(receiver)

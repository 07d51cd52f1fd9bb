import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from oacfl import Constellation, OverTheAir, SimulatedChannel
from oacfl.channel.models.measured import ImpairmentModel


def test_the_receivers_work_in_training(federate):
    def train(arrays, partition, _):
        return {"w": arrays["w"] + np.random.default_rng(partition).normal(size=8000)}

    def run(**receiver):
        rough = ImpairmentModel((1.0,), (0.0,), (0.25,), 0.1)
        channel = SimulatedChannel(30, rough, burst_length=8)
        strategy = OverTheAir(FedAvg(), channel=channel, **receiver)
        federate(strategy, {"w": np.zeros(8000)}, train)
        return channel.cer, strategy.last_round.channel_uses

    (plain, once), (joint, same), (screened, more) = run(), run(decoder="joint"), run(screen=True)
    assert max(joint, screened) < plain / 5
    assert once == same < more


def test_a_constellation_for_one_function_is_refused():
    pam = Constellation(4, 4, basis=[0, 1, 2, 3], function="sum")
    with pytest.raises(ValueError, match="designed for sum alone"):
        OverTheAir(FedAvg(), constellation=pam)

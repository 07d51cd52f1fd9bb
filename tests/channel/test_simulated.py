import numpy as np
import pytest
from scipy import stats

from oacfl import Constellation, Function, SimulatedChannel, compute
from oacfl.channel.packing import pack
from oacfl.channel.uplink import Transmission
from oacfl.receiver.receiver import Receiver


def symbols_of(nodes, length, levels=8):
    return np.random.default_rng(5).integers(levels, size=(nodes, length)).astype(np.uint8)


def hear(channel, symbols, constellation=None):
    """The received symbols (M, N) and each node's gain for each of them (M, K)."""
    constellation = constellation or Constellation()
    payloads = [pack(row, constellation.levels) for row in symbols]
    transmission = Transmission(constellation, symbols.shape[1])
    blocks = channel.receive(transmission, payloads, lambda block: block)
    received = np.concatenate([block.received for block in blocks])
    return received, np.concatenate([block.per_symbol(block.gains) for block in blocks])


@pytest.mark.parametrize(("levels", "digits"), [(8, 1), (5, 1), (6, 2), (8, 4)])
@pytest.mark.parametrize("burst_length", [1, 100, 256])
def test_superposition_equals_the_papers_formula(levels, digits, burst_length):
    constellation, symbols = Constellation(levels, digits), symbols_of(5, 60_001, levels)
    channel = SimulatedChannel(np.inf, "measured", fading="rayleigh", burst_length=burst_length)
    received, gains = hear(channel, symbols, constellation)
    expected = np.einsum("mk,nkm->mn", gains, constellation.matrix[:, symbols])
    np.testing.assert_allclose(received, expected, atol=2e-5)
    assert len(np.unique(gains[:, 0][gains[:, 0] != 0])) > 0.8 * 60_001 / burst_length
    assert (gains[:burst_length] == gains[0]).all()
    assert channel.channel_uses == 60_001 * levels // digits


def test_noise_has_the_power_that_the_snr_says():
    symbols = symbols_of(3, 50_000)
    received, _ = hear(SimulatedChannel(snr_db=7), symbols)
    noise = received - Constellation().matrix[:, symbols].sum(axis=1).T
    assert np.mean(abs(noise) ** 2) == pytest.approx(10**-0.7, rel=0.01)
    assert abs(np.mean(noise**2)) < 0.002  # circular


def test_seeded_results_depend_on_neither_threads_nor_order():
    symbols = symbols_of(6, 150_000)

    def received(rows, **settings):
        return hear(SimulatedChannel(0, "measured", fading="rayleigh", **settings), rows)[0]

    expected = received(symbols, threads=1)
    np.testing.assert_array_equal(received(symbols[::-1], threads=4), expected)
    assert (received(symbols, seed=1) != expected).mean() > 0.99


def test_many_blocks_of_many_nodes_decode_as_their_samples_do():
    symbols, constellation = symbols_of(20, 300_003), Constellation()
    payloads = [pack(row, 8) for row in symbols]
    truth = np.stack([(symbols == level).sum(axis=0) for level in range(8)], axis=1)

    def listen(threads, consume):
        channel = SimulatedChannel(10, "measured", threads=threads)
        transmission = Transmission(constellation, symbols.shape[1], round=1, votes=16)
        return np.concatenate(
            Receiver().listen(channel, transmission, payloads, consume, guard=True)
        )

    def audit(block, detected):
        wide = np.asfortranarray(detected, np.int64)  # as an app of its own might hold them
        return block.audit(0, wide, [Function.named("median")], np.arange(8.0))

    histograms = listen(1, lambda block, detected: detected)
    assert histograms.dtype == np.int32
    plain = listen(3, lambda block, _: constellation.decode(block.received, 20))
    assert (histograms != plain).any(axis=1).sum() <= 1  # a tie in float32
    wrong = np.flatnonzero((histograms != truth).any(axis=1))
    decoded = np.repeat(np.tile(np.arange(8), len(wrong)), histograms[wrong].ravel()).reshape(
        -1, 20
    )
    errors = np.median(decoded, axis=1) != np.median(symbols[:, wrong], axis=0)
    assert listen(2, audit).sum() == errors.sum() > 0


def test_each_transmission_meets_new_noise():
    channel, symbols = SimulatedChannel(), symbols_of(2, 100)
    assert (hear(channel, symbols)[0] != hear(channel, symbols)[0]).all()


def test_under_fading_the_decoder_counts_the_senders():
    channel = SimulatedChannel(30, fading="rayleigh", power_limit_db=0, burst_length=1)
    count = Function.from_histogram(lambda histograms, _: histograms.sum(axis=1), name="count")
    result = compute(np.full((4, 20_000), 3), range(8), ["sum", "max", count], channel)
    senders = np.nan_to_num(result["count"])
    assert senders.mean() / 4 == pytest.approx(np.exp(-1), abs=0.01)  # P(|h|^2 > 1)
    np.testing.assert_array_equal(result["sum"], 3 * senders)
    np.testing.assert_array_equal(result["max"], np.where(senders > 0, 3, np.nan))
    assert channel.cer == 0


def test_the_adc_clips_i_and_q():
    symbols = symbols_of(10, 2000)
    free, _ = hear(SimulatedChannel(), symbols)
    clipped, _ = hear(SimulatedChannel(adc_limit=4), symbols)
    assert abs(free.real).max() > 4
    np.testing.assert_array_equal(clipped, free.real.clip(-4, 4) + 1j * free.imag.clip(-4, 4))


@pytest.mark.parametrize(
    ("nodes", "levels", "digits", "snr_db", "impairment", "reference"),
    [
        (10, 8, 2, 6, None, 4.0e-4),
        (10, 4, 1, 20, "measured", 1.7e-3),
        (10, 4, 2, 20, "measured", 2.1e-2),
    ],
)
def test_error_rates_match_an_independent_prototype(
    nodes, levels, digits, snr_db, impairment, reference
):
    values = symbols_of(nodes, 300_000, levels)
    channel = SimulatedChannel(snr_db, impairment, burst_length=1)
    result = compute(
        values, range(levels), "sum", channel, constellation=Constellation(levels, digits)
    )
    errors = int((result["sum"] != values.sum(0)).sum())
    assert stats.poisson.ppf(1e-4, 0.95 * reference * 300_000) < errors
    assert errors < stats.poisson.isf(1e-4, 1.05 * reference * 300_000)
    assert channel.diagnostics.cer("sum") == errors / 300_000
    assert channel.cer >= errors / 300_000


def test_compute_gives_several_functions_for_one_transmission():
    alphabet = [0.3, -1.5, 0.1, 7.0, 0.2]
    values = np.array(alphabet, np.float32)[symbols_of(9, 1000, 5)]
    channel = SimulatedChannel(snr_db=20)
    result = compute(values, alphabet, ["sum", "max", "quantile:0.25"], channel)
    np.testing.assert_allclose(result["sum"], values.sum(0), atol=1e-5)
    np.testing.assert_allclose(result["max"], values.max(0), atol=1e-6)
    np.testing.assert_allclose(result["quantile:0.25"], np.quantile(values, 0.25, 0), atol=1e-6)
    assert channel.channel_uses == 5 * 1000
    assert compute(np.empty((3, 0)), range(4))["sum"].shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compute([[1, 9]], range(8)), r"values\[0, 1\] is 9, which is not in the alphabet"),
        (lambda: compute([[np.nan]], range(8)), "not in the alphabet"),
        (lambda: compute([1, 2], range(8)), r"shape \(nodes, readings\)"),
        (lambda: compute([[1]], [1, 1]), "each once"),
        (lambda: compute([[1]], range(10**12)), "2 to 256 values"),
        (lambda: compute([[1]], range(4), ["sum", "sum"]), "two functions are named 'sum'"),
        (lambda: compute([[1]], range(4), constellation=Constellation(8)), "has 8 levels"),
        (lambda: SimulatedChannel(snr_db=np.nan), "snr_db must be a number"),
        (lambda: SimulatedChannel(impairment="rayleigh"), "fading='rayleigh'"),
        (lambda: SimulatedChannel(seed=-1), "seed must be"),
        (
            lambda: SimulatedChannel().check(Transmission(Constellation(5), 1), b"\x07"),
            "symbol 7 where there are only 5 levels",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("wrong", [{"channel": "awgn"}, {"constellation": 4}, {"alphabet": 4}])
def test_compute_names_an_argument_of_the_wrong_kind(wrong):
    with pytest.raises(TypeError, match=f"^{next(iter(wrong))} must"):
        compute([[1, 2]], **{"alphabet": range(4), **wrong})

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from oacfl.channel.models.measured import MEASURED, ImpairmentModel
from oacfl.channel.noise import add_normal
from oacfl.channel.packing import pack
from oacfl.channel.unpacking import unpack


@given(st.integers(2, 256), st.integers(1, 70), st.integers(0, 99))
def test_packing_equals_a_plain_bit_stream(levels, length, seed):
    symbols = np.random.default_rng(seed).integers(levels, size=(3, length)).astype(np.uint8)
    bits = int(np.ceil(np.log2(levels)))
    payloads = [pack(row, levels) for row in symbols]
    number = sum(int(symbol) << (bits * place) for place, symbol in enumerate(symbols[0]))
    assert payloads[0] == number.to_bytes(int(np.ceil(length * bits / 8)), "little")
    start = (length - 1) // 16 * 8
    np.testing.assert_array_equal(unpack(payloads, levels, start, length), symbols[:, start:])


def test_noise_is_white_and_normal_into_the_tail():
    noise = np.zeros(8_000_002, np.float32)
    deviations = np.resize([2.0, 0.5, 1.0], 8001)
    add_normal(noise, deviations, 1000, np.random.default_rng(0))
    noise /= np.repeat(deviations, 1000)[: len(noise)]
    edges = np.array([-np.inf, *np.linspace(-4.5, 4.5, 91), np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * len(noise)
    assert stats.chisquare(np.histogram(noise, edges)[0], expected).pvalue > 0.001
    energy = noise**2 - 1
    for lag in (1, 2, 256, 512, 1024):
        assert abs(np.mean(noise[lag:] * noise[:-lag])) < 4 / np.sqrt(len(noise))
        assert abs(np.mean(energy[lag:] * energy[:-lag])) < 8 / np.sqrt(len(noise))


def test_gains_follow_the_papers_distributions():
    gains = MEASURED.draw((100_000,), np.random.default_rng(0))
    mixture = [(0.440, 0.005, 0.087), (0.015, -0.061, 0.292), (0.545, -0.008, 0.047)]

    def amplitude_cdf(x):
        return sum(w * stats.lognorm.cdf(x, s, scale=np.exp(m)) for w, m, s in mixture)

    assert stats.kstest(abs(gains), amplitude_cdf).pvalue > 0.001
    assert stats.kstest(np.angle(gains), stats.laplace(0, 0.10069).cdf).pvalue > 0.001


def test_an_impossible_model_is_refused():
    with pytest.raises(ValueError, match="add up to 1"):
        ImpairmentModel((0.5, 0.2), (0, 0), (0.1, 0.1), 0.1)

"""Fading that is correlated in time and frequency, as a sum of paths (Clarke's model).

Each path has a Doppler shift and a delay of its own. A gain is then a function of the time and the
subband and needs no state, so it is the same whoever else sends, and after a run is resumed. The
correlation is J0(2 pi doppler t) over a time t, and 1 / (1 + 2 pi i spread f) over a frequency f.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.models.base import Gains

_PATHS = 64  # deep fades are rarer than Rayleigh's by the share 1 / (2 paths)


def scatter(
    nodes: Sequence[np.random.Generator],
    antennas: int,
    seconds: NDArray[np.float64],
    doppler_hz: float | None,
    subbands: NDArray[np.intp],
    delay_spread: float | None,
    rng: np.random.Generator,
) -> Gains:
    """Gains (B, K, A) of unit mean power at B times and subbands.

    Args:
        nodes: For each node, a generator that always gives the same paths.
        doppler_hz: None makes different times independent, by drawing from `rng`.
        delay_spread: The RMS delay times a subband's width. None makes subbands independent.
    """
    times, slots = np.unique(seconds, return_inverse=True)
    bands = np.arange(subbands.max(initial=0) + 1)
    gains = np.empty((len(seconds), len(nodes), antennas), complex)
    for column, own in enumerate(nodes):
        # One path in each equal stretch of the angles and of the delays' distribution, so that
        # every single node shows the correlations, and not just the mean over many.
        angles, ranks = (np.arange(_PATHS) + own.random((2, _PATHS))) / _PATHS
        delays = -np.log1p(-own.permutation(ranks))
        at_antennas = _turn(own.random((antennas, 1, _PATHS))) / _PATHS**0.5
        if doppler_hz is None:
            in_time = rng.random((len(times), _PATHS))
        else:
            in_time = np.outer(times, doppler_hz * np.cos(np.pi * angles))
        if delay_spread is None:
            in_band = own.random((len(bands), _PATHS))
        else:
            in_band = np.outer(bands, -delay_spread * delays)
        grid = (at_antennas * _turn(in_time)) @ _turn(in_band).T
        gains[:, column] = grid[:, slots, subbands].T
    return gains


def _turn(turns: NDArray[np.float64]) -> Gains:
    return np.asarray(np.exp(2j * np.pi * turns))

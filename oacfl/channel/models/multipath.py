"""Fading that is correlated in time and frequency, as a sum of paths (Clarke's model).

Each path has a Doppler shift and a delay of its own. A gain is then a function of the time and the
subband and needs no state, so it is the same whoever else sends, and after a run is resumed. The
correlation is J0(2 pi doppler t) over a time t, and 1 / (1 + 2 pi i spread f) over a frequency f.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.models.base import Gains, Nodes, phasors

_PATHS = 64  # deep fades are rarer than Rayleigh's by the share 1 / (2 paths)
_TERMS = 1 << 18  # that are worked out at once
_STREAM = 12  # keeps this random stream apart from the others of a seed


def scatter(
    nodes: Nodes,
    antennas: int,
    seconds: NDArray[np.float64],
    doppler_hz: float | None,
    subbands: NDArray[np.intp],
    delay_spread: float | None,
    seed: int,
    rng: np.random.Generator,
) -> Gains:
    """Gains (B, K, A) of unit mean power at B times and subbands.

    Args:
        doppler_hz: None makes different times independent, by drawing from `rng`.
        delay_spread: The RMS delay times a subband's width. None makes subbands uncorrelated.
        seed: Fixes each node's paths.
    """
    times, slots = np.unique(seconds, return_inverse=True)
    bands, places = np.unique(subbands, return_inverse=True)
    gains = np.empty((len(seconds), len(nodes), antennas), complex)
    step = max(_TERMS // _PATHS // (antennas * len(times) + len(bands) + 1), 1)
    for first in range(0, len(nodes), step):
        paths = np.array([_paths(seed, int(node), antennas) for node in nodes[first:][:step]])
        cosines, ranks, phases = paths[:, :1], paths[:, 1:2], paths[:, 2:, None]
        in_time: Any
        if doppler_hz is None:
            in_time = rng.random((len(paths), len(times), _PATHS))
        else:
            in_time = times[:, None] * doppler_hz * cosines
        delays = ranks if delay_spread is None else -delay_spread * np.log1p(-ranks)
        in_band = phasors(-bands[:, None] * delays).swapaxes(1, 2)
        grid = phasors(phases + in_time[:, None]) @ in_band[:, None]
        gains[:, first : first + step] = grid[:, :, slots, places].transpose(2, 0, 1)
    return np.asarray(gains / _PATHS**0.5)


@lru_cache(maxsize=1 << 12)
def _paths(seed: int, node: int, antennas: int) -> NDArray[np.float64]:
    """Each path's cosine to the motion, its delay's quantile, and its phase at every antenna.

    One path lies in each equal stretch of the angles and of the quantiles, so that every single
    node shows the correlations, and not just the mean over many.
    """
    rng = np.random.default_rng([seed, _STREAM, node])
    angles, ranks = (np.arange(_PATHS) + rng.random((2, _PATHS))) / _PATHS
    return np.vstack(
        [np.cos(np.pi * angles), rng.permutation(ranks), rng.random((antennas, _PATHS))]
    )

"""The seam between the simulator and a model of the radio path."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

#: The nodes' indices, shape (K,).
Nodes = NDArray[np.intp]
Gains = NDArray[np.complex128]
Reals = NDArray[np.float64]


@runtime_checkable
class ChannelModel(Protocol):
    """The path from each node to each of the server's antennas.

    A model needs only the method `gains`. It may also have these attributes:

    - `antennas`, if it has more than one;
    - `power_control`, the policy to use unless the user names one; by default "none";
    - `fades_alike = True`, if the nodes' gains differ only in their mean power, which a method
      `mean_power(nodes)` gives. Power control then needs fewer samples of the model.
    """

    def gains(self, nodes: Nodes, bursts: int, rng: np.random.Generator) -> Gains:
        """Each node's complex gain in each burst, shape (bursts, len(nodes), antennas).

        `nodes` holds the nodes' indices in ascending order. A node keeps its index from round to
        round. Take all randomness from `rng`. A gain of 1 gives the channel's `snr_db`.
        """


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> Gains:
    """Independent CN(0, 1) values."""
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(np.complex128)[..., 0]


def phasors(turns: NDArray[Any]) -> NDArray[np.complex64]:
    """exp(2 pi i turns). In single precision, NumPy has vector forms of the functions."""
    phases = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(turns.shape, np.complex64)
    result.real, result.imag = np.cos(phases), np.sin(phases)
    return result

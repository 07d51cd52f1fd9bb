"""The gain errors that are left after synchronisation and power control."""

from __future__ import annotations

import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oacfl import stored
from oacfl.core.checks import real_number

KIND = "impairment model"


@dataclass(frozen=True)
class ImpairmentModel:
    """A gain whose amplitude is a mixture of log-normals and whose phase is Laplacian.

    Attributes:
        weights: Each component's share.
        log_means: Each component's mean of the logarithm of the amplitude.
        log_deviations: Each component's standard deviation of that logarithm.
        phase_scale: The scale of the zero-mean phase, in radians.
    """

    weights: tuple[float, ...]
    log_means: tuple[float, ...]
    log_deviations: tuple[float, ...]
    phase_scale: float

    def __post_init__(self) -> None:
        if not len(self.weights) == len(self.log_means) == len(self.log_deviations):
            raise ValueError("weights, log_means and log_deviations must have the same length")
        for weight, mean, deviation in zip(
            self.weights, self.log_means, self.log_deviations, strict=True
        ):
            real_number("each of weights", weight, 0, 1)
            real_number("each of log_means", mean, -10, 10)
            real_number("each of log_deviations", deviation, 0, 5)
        if not math.isclose(sum(self.weights), 1, abs_tol=1e-6):
            raise ValueError(f"weights must add up to 1; got {sum(self.weights):g}")
        real_number("phase_scale", self.phase_scale, 0, 100)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> ImpairmentModel:
        """The model that `oacfl fit --out` saved."""
        lists = ("weights", "log_means", "log_deviations")
        document = stored.load(Path(path), KIND, "oacfl fit --out", (*lists, "phase_scale"))
        if not all(isinstance(document[name], list) for name in lists):
            raise ValueError(f"{path}: weights, log_means and log_deviations must be lists")
        weights, means, deviations = (tuple(document[name]) for name in lists)
        try:
            return cls(weights, means, deviations, document["phase_scale"])
        except ValueError as cause:
            raise ValueError(f"{path}: {cause}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `SimulatedChannel(impairment=path)` reads."""
        stored.save(Path(path), stored.stamp(KIND, asdict(self)))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.complex128]:
        """Independent complex gains."""
        chance, component = rng.random(shape), np.zeros(shape, np.intp)
        for edge in np.cumsum(self.weights)[:-1]:
            component += chance >= edge
        # In single precision, NumPy has vector forms of the functions.
        deviations, means = np.array([self.log_deviations, self.log_means], np.float32)
        amplitude = np.exp(
            rng.standard_normal(shape, np.float32) * deviations.take(component)
            + means.take(component)
        )
        left, right = rng.standard_exponential((2, *shape), np.float32)
        phase = (right - left) * np.float32(self.phase_scale)
        gains = np.empty(shape, np.complex128)
        gains.real, gains.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
        return gains


#: The paper's fit to 10,000 measurements on ADALM-Pluto radios.
MEASURED = ImpairmentModel(
    weights=(0.440, 0.015, 0.545),
    log_means=(0.005, -0.061, -0.008),
    log_deviations=(0.087, 0.292, 0.047),
    phase_scale=0.10069,
)

"""Fitting the paper's impairment model to measured gains."""

import os
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from oacfl import stored
from oacfl.channel.models.measured import KIND, ImpairmentModel
from oacfl.core.checks import whole_number

Reals = NDArray[np.float64]

MIN_GAINS = 30
_COMPONENTS = 3
_FITTED = 20_000  # quantiles that stand for a larger set of amplitudes
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, and the measurements as it describes them.

    Attributes:
        amplitudes: Each gain's amplitude over their mean.
        phases: Each gain's phase less their circular mean, in radians.
    """

    model: ImpairmentModel
    amplitudes: Reals
    phases: Reals

    @property
    def samples(self) -> int:
        return len(self.phases)

    @property
    def amplitude_ks(self) -> float:
        """The Kolmogorov-Smirnov distance: the largest gap between the two distributions."""
        constant = not any(self.model.log_deviations)
        return 0.0 if constant else _largest_gap(amplitude_cdf(self.model, self.amplitudes))

    @property
    def phase_ks(self) -> float:
        constant = self.model.phase_scale < _TINY
        return 0.0 if constant else _largest_gap(phase_cdf(self.model, self.phases))

    def document(self) -> dict[str, Any]:
        """The content of the file."""
        goodness = {name: getattr(self, name) for name in ("samples", "amplitude_ks", "phase_ks")}
        return stored.stamp(KIND, asdict(self.model) | goodness)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `SimulatedChannel(impairment=path)` reads."""
        stored.save(Path(path), self.document())


def fit_impairments(gains: ArrayLike, seed: int = 0) -> Fit:
    """The maximum-likelihood mixture of three log-normal amplitudes, and the Laplace phase.

    `gains` is complex, of any shape, scale and common phase. Zeros and NaN, which stand for nodes
    that were not heard, are left out.
    """
    seed = whole_number("seed", seed, 0, 2**32 - 1)
    measured = np.asarray(gains, np.complex128).ravel()
    measured = measured[np.isfinite(measured) & (measured != 0)]
    if len(measured) < MIN_GAINS:
        raise ValueError(
            f"a fit needs at least {MIN_GAINS} gains that are finite and not zero; "
            f"got {len(measured)}"
        )
    amplitudes = abs(measured) / abs(measured).max()
    amplitudes /= amplitudes.mean()
    if amplitudes.min() < 1e-4:
        raise ValueError(
            f"the gains range from {abs(measured).min():.3g} to {abs(measured).max():.3g}, too "
            "widely for this model; leave out the nodes that were not heard"
        )
    directions = measured / abs(measured)
    phases = np.angle(directions * np.exp(-1j * np.angle(directions.sum())))
    weights, means, deviations = _mixture(np.log(amplitudes), seed)
    model = ImpairmentModel(weights, means, deviations, float(abs(phases).mean()))
    return Fit(model, amplitudes, phases)


def amplitude_cdf(model: ImpairmentModel, amplitudes: Reals) -> Reals:
    """The chance that the model's amplitude is at most each of these."""
    logs, total = np.log(amplitudes), np.zeros(len(amplitudes))
    for weight, mean, spread in zip(
        model.weights, model.log_means, model.log_deviations, strict=True
    ):
        total += weight * ndtr((logs - mean) / max(spread, _TINY))
    return total


def phase_cdf(model: ImpairmentModel, phases: Reals) -> Reals:
    """The same for the phase."""
    tail = np.exp(-abs(phases) / max(model.phase_scale, _TINY)) / 2
    return np.where(phases < 0, tail, 1 - tail)


def _mixture(logs: Reals, seed: int) -> list[tuple[float, ...]]:
    """The weights, means and deviations, narrowest component first."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    centre, spread = logs.mean(), logs.std()
    if spread < 1e-9:
        return [(1.0,), (float(centre),), (0.0,)]
    if len(logs) > _FITTED:
        logs = np.quantile(logs, (np.arange(_FITTED) + 0.5) / _FITTED)
    scores = ((logs - centre) / spread)[:, None]
    settings = {"covariance_type": "spherical", "reg_covar": 1e-4, "random_state": seed}
    # Gain errors tend to be nested, a core within ever wider tails, which k-means never proposes.
    nested = {
        "weights_init": [0.55, 0.43, 0.02],
        "means_init": np.full((_COMPONENTS, 1), np.median(scores)),
        "precisions_init": np.array([0.6, 1.1, 3.5]) ** -2,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the KS distance tells the user more
        starts = [
            GaussianMixture(_COMPONENTS, max_iter=25, tol=1e-7, **settings, **start).fit(scores)
            for start in (nested, {})
        ]
        best = max(starts, key=lambda mixture: float(mixture.lower_bound_))
        best.set_params(warm_start=True, max_iter=200).fit(scores)
    order = np.argsort(best.covariances_)
    parts = (best.weights_, centre + spread * best.means_[:, 0], spread * best.covariances_**0.5)
    return [tuple(part[order].tolist()) for part in parts]


def _largest_gap(chances: Reals) -> float:
    gaps = np.sort(chances) - np.arange(len(chances)) / len(chances)
    return float(max(gaps.max(), 1 / len(chances) - gaps.min()))

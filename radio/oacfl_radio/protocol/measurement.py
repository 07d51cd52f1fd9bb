"""The paper's measurement loop: synchronise, aggregate known symbols, record the gains."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import whole_number
from oacfl.core.constellation import Constellation
from oacfl_radio.phy import spread
from oacfl_radio.phy.ofdm import Complex, Real
from oacfl_radio.protocol.burst import Burst
from oacfl_radio.protocol.commands import checked_nodes
from oacfl_radio.protocol.controller import AnyController
from oacfl_radio.protocol.records import Airtime

_FEEDBACK_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Measurement:
    """T aggregations by K nodes. A figure that has no aggregation to rest on is None."""

    nodes: tuple[int, ...]
    #: (T, K): the gains on the paper's scale, where the target is 0.28.
    gains: Complex
    #: (T, K): each node's residual offset and level error in the burst; NaN if it was not heard.
    cfo_hz: Real
    level_error_db: Real
    #: (T,): whether the paper's validity rule held, and whether a job would have kept the burst.
    valid: NDArray[np.bool_]
    accepted: NDArray[np.bool_]
    #: (T,): the wrong sums among the `sums` of each aggregation.
    errors: NDArray[np.int64]
    sums: int
    airtime: Airtime

    @classmethod
    def of(cls, burst: Burst, sent: NDArray[np.int64], constellation: Constellation) -> Self:
        """The measurement of one burst, whose (K, M) symbols are known."""
        sums = burst.histograms(constellation) @ np.arange(constellation.levels)
        return cls(
            nodes=burst.nodes,
            gains=burst.sounded_gains[None],
            cfo_hz=np.array([[link.cfo_hz if link.heard else np.nan for link in burst.links]]),
            level_error_db=np.array(
                [[link.level_error_db if link.heard else np.nan for link in burst.links]]
            ),
            valid=np.array([burst.valid]),
            accepted=np.array([burst.accepted]),
            errors=np.array([np.count_nonzero(sums != sent.sum(axis=0))]),
            sums=len(sums),
            airtime=burst.airtime,
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Put measurements of the same nodes and settings one after the other."""
        if len({(part.nodes, part.sums) for part in parts}) != 1:
            raise ValueError("join needs one or more measurements of the same nodes and settings")
        names = ("gains", "cfo_hz", "level_error_db", "valid", "accepted", "errors")
        rows = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        airtime = sum((part.airtime for part in parts), Airtime())
        return cls(nodes=parts[0].nodes, sums=parts[0].sums, airtime=airtime, **rows)

    @property
    def valid_fraction(self) -> float:
        return float(self.valid.mean())

    @property
    def cer(self) -> float | None:
        """The computation error rate of the sum over the valid aggregations, as in the paper."""
        return self._error_rate(self.valid)

    @property
    def screened_cer(self) -> float | None:
        """The same over the accepted aggregations."""
        return self._error_rate(self.accepted)

    @property
    def phase_scale(self) -> float | None:
        """The scale of a Laplacian fitted to the centred phases of the valid aggregations."""
        phases = np.angle(self.gains[self.valid])
        return float(np.abs(phases - phases.mean()).mean()) if phases.size else None

    @property
    def max_cfo_hz(self) -> float | None:
        """The largest residual offset of any node in any aggregation."""
        return _largest(self.cfo_hz)

    @property
    def max_level_error_db(self) -> float | None:
        """The largest distance of any node from the target level in any aggregation."""
        return _largest(self.level_error_db)

    def _error_rate(self, chosen: NDArray[np.bool_]) -> float | None:
        return float(self.errors[chosen].mean() / self.sums) if chosen.any() else None


def measure(
    fusion: AnyController,
    nodes: Iterable[int],
    trials: int,
    *,
    seed: int = 0,
    levels: int = 8,
    digits: int = 1,
    blocks: int = 1,
    on_trial: Callable[[Burst, NDArray[np.int64]], bool | None] | None = None,
) -> Measurement:
    """Run `trials` aggregations of uniform symbols, each after a calibration and power control.

    As in a job, what a burst shows is fed back, but no burst is repeated and no node is dropped.
    `blocks` is the number of stacked precoders: the paper measures with one. `on_trial` is given
    each burst and the (K, M) symbols in it, while `fusion.received` holds its IQ samples; it ends
    the measurement early by returning True.
    """
    nodes = checked_nodes(nodes)
    whole_number("trials", trials, 1, 10**6)
    whole_number("seed", seed, 0, 2**32 - 1)
    constellation = Constellation(levels=levels, digits=digits)
    spread.subcarriers(blocks)
    before, parts = fusion.airtime, []
    fusion.synchronise(nodes)
    for trial in range(trials):
        burst, sent = take_trial(fusion, nodes, seed << 32 | trial, levels, digits, blocks)
        parts.append(Measurement.of(burst, sent, constellation))
        if on_trial is not None and on_trial(burst, sent):
            break
        fusion.feedback(burst)
    return replace(Measurement.join(parts), airtime=fusion.airtime - before)


def take_trial(
    fusion: AnyController,
    nodes: tuple[int, ...],
    seed: int,
    levels: int,
    digits: int,
    blocks: int,
) -> tuple[Burst, NDArray[np.int64]]:
    """Calibrate, control the power and aggregate once. The caller feeds the burst back."""
    fusion.calibrate(nodes)
    for _ in range(_FEEDBACK_ROUNDS):
        measured = fusion.sound(nodes)
        fusion.feedback(measured)
        if all(link.in_sync for link in measured):
            break
    return fusion.aggregate_pattern(nodes, seed=seed, levels=levels, digits=digits, blocks=blocks)


def _largest(values: Real) -> float | None:
    return None if np.isnan(values).all() else float(np.nanmax(np.abs(values)))

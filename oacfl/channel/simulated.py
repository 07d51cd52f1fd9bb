"""The simulated air as users set it up. `Passage` follows one transmission through it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.control.controller import Arrivals, Controller
from oacfl.channel.control.estimation import Estimator
from oacfl.channel.control.power import (
    PowerControl,
    TruncatedInversion,
    as_power_control,
    describe_policy,
    is_built_in,
)
from oacfl.channel.control.remedies import remedies_for
from oacfl.channel.control.scheduling import Scheduling
from oacfl.channel.diagnostics import Diagnostics
from oacfl.channel.ledger import Entry, Ledger, Remedies
from oacfl.channel.models.base import ChannelModel
from oacfl.channel.models.cell import Cell
from oacfl.channel.models.fading import Rayleigh, Unfaded
from oacfl.channel.models.measured import MEASURED, ImpairmentModel
from oacfl.channel.packing import packed_size
from oacfl.channel.power import read_amplitudes
from oacfl.channel.threads import count_cores, keep_heap, run_in_order
from oacfl.channel.uplink import PACKED, Block, Transmission, scheme_of
from oacfl.core.checks import real_number, whole_number
from oacfl.schemes import Scheme

if TYPE_CHECKING:
    from oacfl.channel.passage import Costs, Passage

T = TypeVar("T")

MAX_ANTENNAS = 256


class SimulatedChannel:
    """A multiple-access channel: r = sum over the nodes of gain times symbol, plus noise.

    A transmission is cut into bursts. A node's gain is constant within a burst: it is the model's,
    as power control and beamforming leave it, times the radio's own error. Results depend on the
    seed, not on the number of threads or the order of the nodes.

    Args:
        snr_db: The signal-to-noise ratio of a node at its power limit and a gain of 1; 10 by
            default, and `math.inf` for no noise. A `Cell` sets its own.
        impairment: None for perfect synchronisation, "measured" for the paper's model of
            ADALM-Pluto radios, the path of a model that `oacfl fit` saved, or an `ImpairmentModel`.
        seed: Fixes the noise and the gains.
        model: A `Cell`, or any other `ChannelModel`. By default every gain is 1.
        power_control: "none", "full", "truncated:0.1", "optimal", or a `PowerControl` of your own.
            "auto" is truncated inversion for the built-in models, and otherwise "none".
        scheduling: Who sends in a round: "all", "random:N", "nearest:N", "strongest:N",
            "within:METRES", or "above:DB" for a mean SNR.
        csi_snr_db: The signal-to-noise ratio of the estimates of the model's gains, on which
            scheduling, power control and beamforming act. By default they are exact.
        fading: "rayleigh" stands for that model.
        power_limit_db: Under "rayleigh" and "auto", a node stays silent where inversion would need
            this much more power than at a gain of 1. That is 9.5 % of the time at 10 dB.
        antennas: Receive antennas, each with its own noise; by default the model's, or one. A
            coherent scheme gets a beam under power control, and otherwise their mean. A scheme that
            is not coherent gets them all.
        adc_limit: Clips I and Q at this multiple of one node's RMS amplitude.
        sounding_snr_db: The signal-to-noise ratio of the server's estimate of each gain as it
            arrives, which the joint decoder and screening use. By default they are exact.
        burst_length: Symbols in a burst.
        threads: Worker threads; by default the available cores, up to eight.

    Attributes:
        channel_uses: The complex channel uses so far, repeated bursts included.
        diagnostics: True error counts, which real hardware could not know.
        ledger: The `receive_snr_db` and `seconds` so far, and each node's `participation` and
            `joules`.
    """

    sender = PACKED

    def __init__(
        self,
        snr_db: float | None = None,
        impairment: str | os.PathLike[str] | ImpairmentModel | None = None,
        seed: int = 0,
        *,
        model: ChannelModel | None = None,
        power_control: str | PowerControl | type[PowerControl] | None = "auto",
        scheduling: str = "all",
        csi_snr_db: float = math.inf,
        fading: str | None = None,
        power_limit_db: float = 10.0,
        antennas: int | None = None,
        adc_limit: float | None = None,
        sounding_snr_db: float = math.inf,
        burst_length: int = 256,
        threads: int | None = None,
    ) -> None:
        if fading not in (None, "rayleigh"):
            raise ValueError(f"fading must be None or 'rayleigh'; got {fading!r}")
        if model is not None and (isinstance(model, type) or not isinstance(model, ChannelModel)):
            raise TypeError(
                f"model must be an object with a method gains(nodes, bursts, rng); got {model!r}"
            )
        if fading and model is not None:
            raise ValueError("fading stands for a model; give one of the two")
        self.impairment = _as_impairment(impairment)
        self.seed = whole_number("seed", seed, 0)
        antennas = getattr(model, "antennas", 1) if antennas is None else antennas
        self.antennas = whole_number("antennas", antennas, 1, MAX_ANTENNAS)
        if isinstance(model, Cell):
            if snr_db is not None:
                warnings.warn("snr_db has no effect: the cell's powers set the SNR", stacklevel=2)
            own_seed = model.seed if "seed" in model.model_fields_set else self.seed
            model = model.model_copy(update={"antennas": self.antennas, "seed": own_seed})
            self.snr_db = model.snr_db
        else:
            self.snr_db = real_number("snr_db", 10 if snr_db is None else snr_db, -200, math.inf)
        self.model, self.fading = model, fading
        self.power_control, self.scheduling = power_control, scheduling
        self.csi_snr_db = real_number("csi_snr_db", csi_snr_db, -200, math.inf)
        self.power_limit_db = real_number("power_limit_db", power_limit_db, -100, math.inf)
        self.adc_limit = (
            None if adc_limit is None else real_number("adc_limit", adc_limit, 1e-6, math.inf)
        )
        self.sounding_snr_db = real_number("sounding_snr_db", sounding_snr_db, -200, math.inf)
        self.burst_length = whole_number("burst_length", burst_length, 1, 1 << 16)
        self.threads = whole_number(
            "threads", min(count_cores(), 8) if threads is None else threads, 1, 1024
        )
        self.channel_uses = 0
        self.diagnostics, self.ledger = Diagnostics(), Ledger()
        self._unnumbered = 0
        self._built: tuple[tuple[Any, ...], Controller] | None = None
        self._scheduler()
        _ = self.controller  # a mistake fails now

    def __repr__(self) -> str:
        impairment = "measured" if self.impairment == MEASURED else self.impairment
        path = f"fading={self.fading!r}" if self.model is None else f"model={self.model!r}"
        policy = self.controller.policy
        return (
            "SimulatedChannel("
            + f"snr_db={self.snr_db:g}, " * (self.cell is None)
            + f"impairment={impairment!r}, seed={self.seed}, {path}, adc_limit={self.adc_limit}"
            + f", antennas={self.antennas}" * (self.antennas > 1)
            + f", power_control={describe_policy(policy)}" * (policy is not None)
            + f", scheduling={self.scheduling}" * (self.scheduling != "all")
            + ")"
        )

    @property
    def cer(self) -> float:
        """The share of histograms decoded wrongly so far, which bounds every function's CER."""
        return self.diagnostics.histogram_errors / max(self.diagnostics.symbols, 1)

    @property
    def cell(self) -> Cell | None:
        return self.model if isinstance(self.model, Cell) else None

    @property
    def is_uniform(self) -> bool:
        """Whether all nodes send, and reach every antenna with the gain 1 but for their errors."""
        return self._is_anonymous and not (self.model or self.fading or self.controller.policy)

    @property
    def _is_anonymous(self) -> bool:
        """Whether it makes no difference which node is which."""
        model, policy = self.controller.estimator.model, self.controller.policy
        is_fair = self._scheduler().kind == "all" and (policy is None or is_built_in(policy))
        return is_fair and type(model) in (Unfaded, Rayleigh)

    @property
    def remedies(self) -> Remedies:
        return remedies_for(self.controller, self._scheduler())

    @property
    def controller(self) -> Controller:
        """For the attributes as they are now, since an app may change them between rounds."""
        link = self.antennas, _power(self.snr_db), _power(self.csi_snr_db), self.seed
        key = id(self.model), self.fading, self.power_control, self.power_limit_db, *link
        if self._built is None or self._built[0] != key:
            built_in = Rayleigh if self.fading else Unfaded
            model = built_in(antennas=self.antennas) if self.model is None else self.model
            policy = self.power_control
            if policy == "auto" and type(model) is Rayleigh:
                policy = TruncatedInversion(
                    min(-math.expm1(-_power(self.power_limit_db)), 1 - 1e-9)
                )
            elif policy == "auto":
                policy = getattr(model, "power_control", None)
            self._built = key, Controller(Estimator(model, *link), as_power_control(policy))
        return self._built[1]

    def check(self, transmission: Transmission, payload: bytes) -> None:
        levels, length = transmission.constellation.levels, transmission.length
        read_amplitudes(payload, packed_size(length, levels))
        if levels & (levels - 1) and length:  # the bits can spell symbols that do not exist
            from oacfl.channel.unpacking import unpack

            if (highest := unpack([payload], levels, 0, length).max()) >= levels:
                raise ValueError(f"symbol {highest} where there are only {levels} levels")

    def check_scheme(self, scheme: Scheme | None) -> None:
        """The simulator can send every scheme."""

    def schedule(self, transmission: Transmission, nodes: int) -> list[int]:
        """The positions of the nodes that may send. The ledgers learn who was passed over."""
        scheduler, indices = self._scheduler(), transmission.indices(nodes)
        if scheduler.kind == "all" or not nodes:
            return list(range(nodes))
        order = np.argsort(indices, kind="stable")
        number = transmission.round or self._unnumbered
        chosen = scheduler.choose(self.controller.estimator, indices[order], number)
        if scheduler.kind != "random":  # under which everyone's turn comes
            passed = indices[order[~chosen]].tolist()
            self.enter(transmission, Ledger(dict.fromkeys(passed, Entry(transmission.length or 1))))
        return sorted(order[chosen].tolist())

    def enter(self, transmission: Transmission, entry: Ledger, uses: int = 0) -> None:
        """Add to this channel's ledger and the transmission's, with the time that `uses` take."""
        entry.seconds = uses / self.cell.bandwidth_hz if self.cell else None
        entry.remedies = self.remedies
        for ledger in filter(None, (self.ledger, transmission.ledger)):
            ledger.add(entry)

    def receive(
        self, transmission: Transmission, payloads: Sequence[bytes], consume: Callable[[Block], T]
    ) -> list[T]:
        for payload in payloads:  # the kernels index with these symbols
            self.check(transmission, payload)
        passage = self._begin(transmission, payloads)
        # A Flower round always meets the same air, so a run can be repeated or resumed. Outside
        # Flower, each transmission gets new noise.
        if transmission.round:
            key = (transmission.round, transmission.attempt, *transmission.part)
        else:
            key = (0, self._unnumbered)
            self._unnumbered += 1

        def carry(rows: range, arrivals: Arrivals, rng: np.random.Generator) -> tuple[T, Costs]:
            block, costs = passage.block(rows, arrivals, rng)
            return consume(block), costs

        def prepare(rows: range) -> Callable[[], tuple[T, Costs]]:
            seed = np.random.SeedSequence(self.seed, spawn_key=(*key, rows.start))
            rng = np.random.default_rng(seed)
            return partial(carry, rows, passage.arrivals(rows, rng), rng)

        stretches = passage.stretches()
        threads = min(self.threads, len(stretches))
        if len(stretches) > 1:
            keep_heap()
        results, entry, uses = [], Ledger(), 0
        rows = np.zeros((len(passage.nodes), len(Entry._fields)))
        for result, costs in run_in_order(map(prepare, stretches), threads):
            results.append(result)
            rows, uses = rows + costs.rows, uses + costs.uses
            entry.signal, entry.noise = entry.signal + costs.signal, entry.noise + costs.noise
        entry.add(Ledger.of(passage.nodes, rows))
        self.channel_uses += uses
        self.enter(transmission, entry, uses)
        return results

    def draw_gains(
        self, bursts: int, nodes: int, rng: np.random.Generator
    ) -> NDArray[np.complex128]:
        """Each node's gain in each burst, shape (bursts, nodes); zero where it stays silent."""
        gains = self.controller.coherent(np.arange(nodes), 0, np.arange(bursts), 0, rng).gains
        return gains * self.impairment.draw(gains.shape, rng) if self.impairment else gains

    def _scheduler(self) -> Scheduling:
        scheduler = Scheduling.parse(self.scheduling)
        if scheduler.needs_distances and self.cell is None:
            raise ValueError(
                f"the scheduling {scheduler} needs distances, which only a cell has; choose the "
                "channel cell, or the scheduling strongest"
            )
        return scheduler

    def _begin(self, transmission: Transmission, payloads: Sequence[bytes]) -> Passage:
        from oacfl.channel.passage import Passage  # loads numba
        from oacfl.channel.propagation import Medium

        scheme, is_anonymous = scheme_of(transmission), self._is_anonymous
        if is_anonymous and len(transmission.nodes or payloads) != len(payloads):
            # A wrapper has taken payloads out, and here it does not matter who is who.
            transmission = replace(transmission, nodes=None)
        indices = transmission.indices(len(payloads))
        order = sorted(
            self.schedule(transmission, len(payloads)),
            key=lambda at: (0 if is_anonymous else indices[at], payloads[at]),
        )
        burst_length = self.burst_length + (self.burst_length % 2 if scheme.paired else 0)
        return Passage(
            transmission,
            payloads,
            order,
            indices[order],
            transmission.round or self._unnumbered,
            Medium(scheme, burst_length, self.adc_limit),
            None if self.is_uniform else self.controller,
            self.antennas,
            _power(self.snr_db),
            self.impairment,
            _power(self.sounding_snr_db),
            self.cell.joules_per_use if self.cell else None,
            self.diagnostics,
        )


def default_channel() -> SimulatedChannel:
    return SimulatedChannel(snr_db=10, impairment="measured")


def _as_impairment(impairment: object) -> ImpairmentModel | None:
    if impairment == "measured":
        return MEASURED
    if isinstance(impairment, os.PathLike) or (
        isinstance(impairment, str) and (Path(impairment).suffix or Path(impairment).is_file())
    ):
        return ImpairmentModel.load(impairment)
    if impairment is not None and not isinstance(impairment, ImpairmentModel):
        raise ValueError(
            "impairment must be None, 'measured', the path of a fitted model or an "
            f"ImpairmentModel; got {impairment!r}. For fading, pass fading='rayleigh'"
        )
    return impairment


def _power(snr_db: float) -> float:
    """Of the noise, over the signal's."""
    return float(10 ** (-snr_db / 10))

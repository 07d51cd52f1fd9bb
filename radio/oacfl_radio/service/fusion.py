"""The fusion service: it runs the bursts of Flower rounds, and an operator's commands between."""

import logging
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import oacfl
from oacfl.core.constellation import Constellation
from oacfl_radio.device import RadioError
from oacfl_radio.protocol import Burst, Measurement, SyncError, run_job
from oacfl_radio.protocol.commands import checked_nodes
from oacfl_radio.protocol.hosts import make_controller
from oacfl_radio.protocol.measurement import take_trial
from oacfl_radio.service import fusion_client as calls
from oacfl_radio.service.errors import BusyError, ServiceError
from oacfl_radio.service.fusion_client import (
    CampaignProgress,
    FusionState,
    Heard,
    Job,
    LastBurst,
    Links,
    Pattern,
    Recipients,
    Recordings,
    RoundProgress,
)
from oacfl_radio.service.network import ServiceNetwork
from oacfl_radio.service.node_client import check_length
from oacfl_radio.service.rpc import Empty
from oacfl_radio.service.server import Service
from oacfl_radio.service.testbed import Testbed
from oacfl_radio.service.turns import Turns

logger = logging.getLogger(__name__)

Nodes = tuple[int, ...]


class FusionService(Service):
    """Owns the fusion node's radio. A context manager, or `start` and `stop`.

    With the oacfl core it reaches the nodes only over the air. With stock firmware it calls their
    services.
    """

    def __init__(self, testbed: Testbed) -> None:
        self._names = tuple(node.name for node in testbed.nodes)
        self._network = ServiceNetwork(testbed.nodes)
        self._fusion = make_controller(
            testbed.fusion.radio,
            testbed.fusion.read_command_key(),
            self._network,
            testbed.turnaround_s,
            testbed.times,
            testbed.spreading,
        )
        self._turns = Turns()
        self._core_version: tuple[int, int] | None = None
        self._recordings = Recordings(None, None)
        self._last: Heard | None = None
        self._round: RoundProgress | None = None
        self._campaign: CampaignProgress | None = None
        self._one_campaign = threading.Lock()
        self._campaign_stopped = threading.Event()
        super().__init__(
            testbed.fusion,
            {
                calls.STATUS: lambda _: self._status(),
                calls.LINKS: lambda _: self._links(self._numbers(None)),
                calls.RECORDINGS: lambda _: self._recordings,
                calls.LAST_BURST: lambda _: LastBurst(self._last),
                calls.CALIBRATE: partial(self._command, self._calibrate),
                calls.SOUND: partial(self._command, self._sound),
                calls.FEEDBACK: partial(self._command, self._feedback),
                calls.SYNCHRONISE: partial(self._command, self._synchronise),
                calls.AGGREGATE: self._aggregate,
                calls.CAMPAIGN: self._run_campaign,
                calls.STOP_CAMPAIGN: self._stop_campaign,
                calls.TRANSMIT: self._transmit,
            },
            calls=32,
            request_bytes=1 << 16,
        )

    def _status(self) -> FusionState:
        holder, radio, error = self._turns.holder, self.host.radio, self._radio_error
        return FusionState(
            name=self.host.name,
            version=oacfl.__version__,
            radio=radio.uri,
            frequency_hz=radio.frequency_hz,
            sample_rate_hz=radio.sample_rate_hz,
            nodes=self._names,
            connected=not error,
            error=error,
            core_version=None if error else self._core_version,
            activity="idle" if holder is None or holder == "watch" else holder,
            round=self._round,
            campaign=self._campaign,
            airtime=self._fusion.airtime,
            bursts=self._last.number if self._last else 0,
            emulated=self._fusion.emulated,
            firmware=radio.firmware,
        )

    def _transmit(self, job: Job) -> Generator[Heard | None, None, None]:
        nodes = self._numbers(job.nodes)
        check_length(job.length)
        name, firmware = job.name, self.host.radio.firmware
        if job.firmware != firmware:
            raise ValueError(
                f"it runs the firmware {firmware}, and the job is for {job.firmware}; put "
                f"firmware = {firmware!r} in the testbed file of every host"
            )
        if len(job.tickets) not in (0, len(job.nodes)):
            raise ValueError("a job has a ticket for each of its nodes, or none")
        bursts = run_job(
            self._fusion,
            nodes,
            str(name),
            job.length,
            job.constellation,
            min_nodes=job.min_nodes,
            window=job.window,
            tickets=dict(zip(job.nodes, job.tickets, strict=False)),
            deliver_loud=True,
        )
        start, stop = job.window or (0, job.length)
        progress = RoundProgress(name.run, name.round, name.attempt, nodes, stop - start)
        error, loud = "it was cancelled", 0
        yield from self._turns.take_for_round()
        with self._holding(), closing(bursts):
            try:
                if self._round and (self._round.run, self._round.round) == (name.run, name.round):
                    progress = replace(progress, round_seconds=self._round.round_seconds)
                self._round = progress
                for burst in bursts:
                    self._round = progress = _advanced(progress, burst, start)
                    heard = self._publish(burst, job.constellation, progress=progress)
                    loud += burst.loud
                    if progress.state == "running":
                        yield replace(heard, recordings=None)
            except (SyncError, RadioError) as cause:
                error = str(cause)
                raise
            finally:
                if progress.state == "running":
                    self._round = replace(progress, state="failed", error=error)
                    logger.info("%s failed: %s", name, error)
        logger.info(
            "%s: %d symbols from %d nodes in %.2f s",
            *(name, progress.length, len(progress.nodes), progress.seconds),
        )
        if loud:
            logger.info("%s: in %d bursts a node was louder than its soundings", name, loud)
        yield replace(heard, recordings=None)

    def _command(self, command: Callable[[Nodes], None], request: Recipients) -> Links:
        nodes = self._numbers(request.nodes)
        self._turns.take_for_command()
        with self._holding(), self._fusion.operation():
            command(nodes)
            return self._links(nodes)

    def _sound(self, nodes: Nodes) -> None:
        self._fusion.sound(nodes)
        self._recordings = Recordings(self._fusion.sent, self._fusion.received)

    def _calibrate(self, nodes: Nodes) -> None:
        self._fusion.calibrate(nodes)
        self._sound(nodes)

    def _feedback(self, nodes: Nodes) -> None:
        # Corrections are relative, so they must come from a sounding that nothing has used yet.
        self._fusion.feedback(self._fusion.sound(nodes))
        self._sound(nodes)

    def _synchronise(self, nodes: Nodes) -> None:
        self._fusion.synchronise(nodes)
        self._sound(nodes)

    def _aggregate(self, request: Pattern) -> Heard:
        request.check(len(self._numbers(request.nodes)))
        self._turns.take_for_command()
        with self._holding(), self._fusion.operation():
            return self._trial(request, self._gather(request), 0)

    def _run_campaign(self, request: Pattern) -> Generator[Heard | None, None, None]:
        request.check(len(self._numbers(request.nodes)))
        if not self._one_campaign.acquire(blocking=False):
            raise BusyError("a measurement campaign is already running")
        try:
            self._campaign_stopped.clear()
            self._campaign = progress = CampaignProgress(request.trials)
            nodes: Nodes = ()
            while progress.done < request.trials and not self._campaign_stopped.is_set():
                if not self._turns.take_for_trial():
                    yield None
                    continue
                # The radio is given back before each reply, so a slow reader holds up nobody.
                with self._holding(), self._fusion.operation():
                    nodes = nodes or self._gather(request)
                    heard = self._trial(request, nodes, progress.done)
                self._campaign = progress = replace(progress, done=progress.done + 1)
                yield heard if request.recordings else replace(heard, recordings=None)
        finally:
            self._campaign = None
            self._one_campaign.release()

    def _stop_campaign(self, _: Empty) -> Empty:
        self._campaign_stopped.set()
        return Empty()

    def _gather(self, request: Pattern) -> Nodes:
        """Synchronise the nodes, and return those that are to take part."""
        asked = self._numbers(request.nodes)
        self._fusion.synchronise(asked)
        heard = tuple(link.node for link in self._links(asked).links if link.heard)
        if not heard or (request.nodes is not None and heard != asked):
            silent = ", ".join(self._names[node] for node in asked if node not in heard)
            advice = self._unreached() or "; check their services and radios"
            raise ServiceError(f"nothing is heard from {silent}{advice}")
        return heard

    def _trial(self, request: Pattern, nodes: Nodes, trial: int) -> Heard:
        levels, digits, before = request.levels, request.digits, self._fusion.airtime
        seed, constellation = request.seed << 32 | trial, Constellation(levels, digits)
        burst, symbols = take_trial(self._fusion, nodes, seed, levels, digits, request.blocks)
        burst = replace(burst, airtime=self._fusion.airtime - before)
        measurement = Measurement.of(burst, symbols, constellation)
        heard = self._publish(burst, constellation, symbols=symbols, measurement=measurement)
        self._fusion.feedback(burst)
        return heard

    def _publish(self, burst: Burst, constellation: Constellation, **more: Any) -> Heard:
        self._report("")
        self._recordings = recordings = Recordings(self._fusion.sent, self._fusion.received)
        number = self._last.number + 1 if self._last else 1
        self._last = Heard(number, burst, constellation, recordings=recordings, **more)
        return self._last

    def _numbers(self, nodes: Nodes | None) -> Nodes:
        numbers = checked_nodes(range(len(self._names)) if nodes is None else nodes)
        if numbers[-1] >= len(self._names):
            raise ValueError(
                f"its testbed file has the nodes 0 to {len(self._names) - 1}; got {numbers[-1]}"
            )
        return numbers

    def _links(self, nodes: Nodes) -> Links:
        known = self._fusion.links
        return Links(tuple(known[node] for node in nodes if node in known))

    @contextmanager
    def _holding(self) -> Iterator[None]:
        """Give the radio, which the caller has taken, back at the end."""
        try:
            yield
        except RadioError as error:
            self._report(str(error))
            raise
        except SyncError as error:
            raise ServiceError(f"{error}{self._unreached()}") from None
        finally:
            self._turns.release()

    def _unreached(self) -> str:
        return next((f"; {fault}" for fault in self._network.faults if fault), "")

    def _tend(self) -> None:
        if self._turns.take_for_watch():
            with suppress(RadioError), self._holding():
                self._core_version = self._fusion.core_version()
                self._report("")

    def _healthy(self) -> bool:
        return not self._radio_error

    def _release(self) -> None:
        self._fusion.close()


def _advanced(progress: RoundProgress, burst: Burst, start: int) -> RoundProgress:
    done, elapsed_s = burst.first + len(burst.received) - start, burst.airtime.elapsed_s
    return replace(
        progress,
        nodes=burst.nodes,
        done=done,
        state="finished" if done == progress.length else "running",
        seconds=progress.seconds + elapsed_s,
        round_seconds=progress.round_seconds + elapsed_s,
    )

"""Keeps asking the services how they are. It only queries, so it never waits for a radio."""

import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, Literal, Self, TypeVar

import numpy as np

from oacfl_radio.protocol import Link, Recording
from oacfl_radio.service import AccessError, FusionClient, Host, NodeClient, Testbed
from oacfl_radio.service.fusion_client import FusionState, Heard, Recordings, RoundProgress
from oacfl_radio.service.node_client import NodeState

logger = logging.getLogger(__name__)

T = TypeVar("T")
State = TypeVar("State", NodeState, FusionState)
Health = Literal["waiting", "up", "no-radio", "lost", "refused", "unwatched"]

_FUSION_PERIOD_S = 0.3
_NODE_PERIOD_S = 1.0
_EVENTS = 100
_TROUBLE = {
    "no-radio": "has no radio",
    "lost": "is lost",
    "refused": "cannot be used",
}


@dataclass(frozen=True, eq=False)
class Seen(Generic[T]):
    """A value and when it arose, which is unknown if the console was not watching then.

    A page tells by the `id` whether it has the value already.
    """

    value: T
    at: float | None = None
    id: str = field(default_factory=partial(secrets.token_hex, 6))


@dataclass(frozen=True)
class Contact(Generic[State]):
    """How a service is, since when, and its answer if it gave one.

    Attributes:
        last_away: When it was last known to be down. It has lost its calibration by then.
    """

    health: Health = "waiting"
    since: float = 0.0
    problem: str = ""
    state: State | None = None
    last_away: float | None = None


@dataclass(frozen=True, eq=False)
class Capture:
    """The fusion node's IQ samples, and the number of their burst unless they are a sounding."""

    recordings: Recordings
    burst: int | None


@dataclass(frozen=True)
class Event:
    at: float
    text: str
    bad: bool


class Monitor:
    """The latest that is known of a testbed. Attributes are replaced, never changed.

    As a context manager it has a thread for each service, so one that hangs delays no other.
    """

    def __init__(self, testbed: Testbed) -> None:
        self.testbed = testbed
        self.client = FusionClient(testbed.fusion)
        self.fusion: Contact[FusionState] = Contact()
        self.nodes: tuple[Contact[NodeState], ...] = (Contact(),) * len(testbed.nodes)
        self.links: Seen[dict[int, Seen[Link]]] = Seen({})
        self.capture: Seen[Capture | None] = Seen(None)
        self.burst: Seen[Heard | None] = Seen(None)
        self.round: Seen[RoundProgress | None] = Seen(None)
        self._events: deque[Event] = deque(maxlen=_EVENTS)
        self._fetched: object = None
        self._polling = {host.number: threading.Lock() for host in (testbed.fusion, *testbed.nodes)}
        self._writing = threading.Lock()
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        for node in self._polling:
            thread = threading.Thread(target=self._watch, args=(node,), daemon=True)
            self._threads.append(thread)
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    @property
    def events(self) -> list[Event]:
        with self._writing:
            return list(self._events)

    def note(self, text: str, *, bad: bool = False) -> None:
        """Add to the page's list of events, and to the log."""
        logger.log(logging.WARNING if bad else logging.INFO, "%s", text)
        with self._writing:
            self._events.append(Event(time.time(), text, bad))

    def poll(self, node: int | None) -> None:
        """Ask one service now; None is the fusion node's."""
        with self._polling[node]:
            if node is None:
                self.fusion = self._ask(self.testbed.fusion, self.fusion, self._ask_fusion)
                return
            host = self.testbed.nodes[node]
            contact = self._ask(host, self.nodes[node], partial(_ask_node, host))
            with self._writing:
                self.nodes = (*self.nodes[:node], contact, *self.nodes[node + 1 :])

    def _watch(self, node: int | None) -> None:
        while not self._stopping.is_set():
            self.poll(node)
            self._stopping.wait(_FUSION_PERIOD_S if node is None else _NODE_PERIOD_S)

    def _ask(self, host: Host, before: Contact[State], ask: Callable[[], State]) -> Contact[State]:
        asked, state = time.time(), None
        health: Health
        try:
            state = ask()
            health, problem = "up" if state.connected else "no-radio", state.error
            if state.firmware != host.radio.firmware:
                raise AccessError(
                    f"{host.label} runs the firmware {state.firmware}, not {host.radio.firmware}; "
                    "restart it, or the console, so that both have the same testbed file"
                )
            if state.frequency_hz != host.radio.frequency_hz:
                raise AccessError(
                    f"{host.label} is tuned to {state.frequency_hz / 1e6:g} MHz, not "
                    f"{host.radio.frequency_hz / 1e6:g} MHz; restart it with this testbed file"
                )
        except (AccessError, ValueError) as cause:
            health, problem, state = "refused", str(cause), None
        except OSError as cause:
            health, problem = "lost", str(cause)
        except Exception as defect:
            # A thread that died would leave its last answer on the page for ever.
            health, problem = "lost", f"{host.label} could not be asked: {defect!r}"
        if state is None and before.health in ("waiting", "unwatched") and self._is_hidden(host):
            health = "unwatched"
            problem = f"its service listens only on the loopback of {host.machine}"
        away = health in ("lost", "no-radio") or _has_restarted(before.state, state)
        contact = Contact(health, before.since, problem, state, asked if away else before.last_away)
        if health == before.health:
            return contact
        if health in _TROUBLE:
            self.note(f"{host.name} {_TROUBLE[health]}: {problem}", bad=True)
        elif before.health in _TROUBLE:
            self.note(f"{host.name} is back")
        return replace(contact, since=time.time())

    def _is_hidden(self, host: Host) -> bool:
        elsewhere = host.machine not in ("localhost", "127.0.0.1", self.testbed.fusion.machine)
        return elsewhere and host.address.is_loopback

    def _ask_fusion(self) -> FusionState:
        state = self.client.status()
        if state.nodes != tuple(node.name for node in self.testbed.nodes):
            raise AccessError(
                f"{self.testbed.fusion.label} has other nodes than {self.testbed.path}; "
                "restart it, or the console, so that both have the same testbed file"
            )
        before = self.fusion.state
        now = time.time() if before else None
        if state.round != self.round.value:
            self.round = Seen(state.round, now)
            if state.round and state.round.state == "failed" and before:
                self.note(f"Flower round {state.round.round} failed: {state.round.error}", bad=True)
        # The service counts a transmission before it has measured it, so look again while it is
        # at work and once more after that.
        counters = state.airtime, state.bursts
        if not before or state.activity != "idle" or counters != self._fetched:
            self._fetch(now)
            self._fetched = counters if state.activity == "idle" else None
        return state

    def _fetch(self, now: float | None) -> None:
        known = self.links.value
        links = {
            link.node: old
            if (old := known.get(link.node)) and np.array_equal(old.value.response, link.response)
            else Seen(link, now)
            for link in self.client.links()
        }
        if links != known:
            self.links = Seen(links, now)
        heard, last = self.client.last_burst(), self.burst.value
        if heard and not (last and np.array_equal(last.burst.received, heard.burst.received)):
            self.burst = Seen(heard, now)
            if heard.recordings:
                self.capture = Seen(Capture(heard.recordings, heard.number), now)
        recordings, shown = self.client.recordings(), self.capture.value
        received = recordings.received
        # A burst's samples are taken only along with that burst, so that the two always match.
        if received is None or any(segment.kind == "oac" for segment in received.segments):
            return
        if not (shown and _is_same(shown.recordings.received, received)):
            self.capture = Seen(Capture(recordings, None), now)


def _ask_node(host: Host) -> NodeState:
    state = NodeClient(host).status()
    if state.number != host.number:
        raise AccessError(
            f"{host.label} answers as node {state.number}, not {host.number}; "
            "use the same testbed file on every host"
        )
    return state


def _has_restarted(before: object, now: object) -> bool:
    """Whether a node's service went and came back between two polls."""
    if isinstance(before, NodeState) and isinstance(now, NodeState):
        return now.commands < before.commands
    return False


def _is_same(first: Recording | None, second: Recording) -> bool:
    return first is not None and np.array_equal(first.samples, second.samples)

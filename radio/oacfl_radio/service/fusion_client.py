"""The fusion service's calls and its client."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import NDArray
from pydantic import InstanceOf

from oacfl.core.checks import whole_number
from oacfl.core.constellation import Constellation
from oacfl_radio.phy.spread import MAX_BLOCKS
from oacfl_radio.protocol import Airtime, Burst, Link, Measurement, Recording
from oacfl_radio.service import rpc
from oacfl_radio.service.node_client import JobName
from oacfl_radio.service.rpc import Empty, Method
from oacfl_radio.service.testbed import Host

# Synchronising 32 nodes at the longest turnaround takes a few minutes.
_COMMAND_TIMEOUT_S = 300.0
_TRIAL_TIMEOUT_S = 60.0

RoundState = Literal["running", "finished", "failed"]


@dataclass(frozen=True)
class RoundProgress:
    """One transmission of a Flower round. A round has several while it looks for a range."""

    run: int
    round: int
    attempt: int
    #: The nodes that are still in it.
    nodes: tuple[int, ...]
    #: `done` of `length` symbols have arrived. It falls back when a node is dropped.
    length: int
    done: int = 0
    state: RoundState = "running"
    error: str = ""
    #: The real time that it has taken so far, and the same for all transmissions of its round.
    seconds: float = 0.0
    round_seconds: float = 0.0


@dataclass(frozen=True)
class CampaignProgress:
    trials: int
    done: int = 0


@dataclass(frozen=True)
class FusionState:
    """What the fusion service is doing."""

    name: str
    #: The oacfl version of the service.
    version: str
    radio: str
    frequency_hz: float
    sample_rate_hz: float
    #: The names of the nodes in its testbed file, by number.
    nodes: tuple[str, ...]
    connected: bool
    #: Why the radio is away; otherwise empty.
    error: str
    core_version: tuple[int, int] | None
    #: Who has the radio now.
    activity: Literal["idle", "round", "operator"]
    #: The present or the last transmission of a Flower run.
    round: RoundProgress | None
    #: The measurement campaign, while there is one.
    campaign: CampaignProgress | None
    #: All that has been on the air. Links and recordings change only when this does.
    airtime: Airtime
    #: The `number` of the last burst.
    bursts: int
    #: Whether its radio is emulated, so that times are by the emulator's clock.
    emulated: bool = False
    #: Under "stock", `core_version` is that of ADI's firmware.
    firmware: str = "oacfl"


@dataclass(frozen=True, eq=False)
class Links:
    links: tuple[Link, ...]


@dataclass(frozen=True, eq=False)
class Recordings:
    """What the fusion node's radio sent and captured."""

    sent: Recording | None
    received: Recording | None


@dataclass(frozen=True, eq=False)
class Heard:
    """A burst, with what it takes to decode it.

    Attributes:
        number: Counts the bursts that the service has heard, from 1.
        progress: In a Flower round, how far the transmission has come with this burst.
        symbols: For a test pattern, the (K, M) symbols that the nodes sent.
        measurement: For a test pattern, this one trial; see `Measurement.join`.
        recordings: The burst's own IQ samples, where they were asked for.
    """

    number: int
    burst: Burst
    constellation: InstanceOf[Constellation]
    progress: RoundProgress | None = None
    symbols: NDArray[Any] | None = None
    measurement: Measurement | None = None
    recordings: Recordings | None = None


@dataclass(frozen=True, eq=False)
class LastBurst:
    heard: Heard | None


@dataclass(frozen=True)
class Recipients:
    nodes: tuple[int, ...] | None


@dataclass(frozen=True)
class Pattern:
    """Aggregations of symbols that the nodes derive from a seed."""

    nodes: tuple[int, ...] | None
    seed: int
    levels: int
    digits: int
    blocks: int
    trials: int = 1
    recordings: bool = True

    def check(self, nodes: int) -> None:
        """Raise ValueError unless this many nodes can run it."""
        whole_number("trials", self.trials, 1, 10**6)
        whole_number("seed", self.seed, 0, 2**32 - 1)
        whole_number("the number of precoders", self.blocks, 1, MAX_BLOCKS)
        Constellation(self.levels, self.digits).check(nodes)


@dataclass(frozen=True)
class Job:
    """A transmission whose symbols the nodes hold."""

    nodes: tuple[int, ...]
    name: JobName
    length: int
    constellation: InstanceOf[Constellation]
    min_nodes: int = 1
    #: The symbols from start up to stop, if not all are wanted.
    window: tuple[int, int] | None = None
    #: Empty, or the ticket from each node's receipt.
    tickets: tuple[int, ...] = ()
    #: What the server takes the radios to run. It decides how their bursts are decoded.
    firmware: str = "oacfl"


STATUS = Method(rpc.FUSION, "Status", Empty, FusionState)
LINKS = Method(rpc.FUSION, "Links", Empty, Links)
RECORDINGS = Method(rpc.FUSION, "Recordings", Empty, Recordings)
LAST_BURST = Method(rpc.FUSION, "LastBurst", Empty, LastBurst)
CALIBRATE = Method(rpc.FUSION, "Calibrate", Recipients, Links)
SOUND = Method(rpc.FUSION, "Sound", Recipients, Links)
FEEDBACK = Method(rpc.FUSION, "Feedback", Recipients, Links)
SYNCHRONISE = Method(rpc.FUSION, "Synchronise", Recipients, Links)
AGGREGATE = Method(rpc.FUSION, "Aggregate", Pattern, Heard)
CAMPAIGN = Method(rpc.FUSION, "Campaign", Pattern, Heard, streams=True)
STOP_CAMPAIGN = Method(rpc.FUSION, "StopCampaign", Empty, Empty)
TRANSMIT = Method(rpc.FUSION, "Transmit", Job, Heard, streams=True)


@dataclass(frozen=True)
class FusionClient:
    """Calls the fusion service. It holds no connection, and any thread may use it.

    Queries never wait for the radio. An operator's command raises BusyError while a Flower round
    has the radio or waits for it. `nodes` are node numbers; None means every node.
    """

    host: Host

    def status(self, timeout_s: float = rpc.QUERY_TIMEOUT_S) -> FusionState:
        return rpc.call(self.host, STATUS, Empty(), timeout_s)

    def links(self) -> tuple[Link, ...]:
        """The last measurement of each node that has been sounded."""
        return rpc.call(self.host, LINKS, Empty(), rpc.QUERY_TIMEOUT_S).links

    def recordings(self) -> Recordings:
        """The last capture, of a sounding or a burst, and what was sent during it."""
        return rpc.call(self.host, RECORDINGS, Empty(), rpc.QUERY_TIMEOUT_S)

    def last_burst(self) -> Heard | None:
        """The last burst of any kind, with its recordings."""
        return rpc.call(self.host, LAST_BURST, Empty(), rpc.QUERY_TIMEOUT_S).heard

    def calibrate(self, nodes: Iterable[int] | None = None) -> tuple[Link, ...]:
        """Have the nodes correct their frequency and RX gain, then sound them."""
        return self._command(CALIBRATE, nodes)

    def sound(self, nodes: Iterable[int] | None = None) -> tuple[Link, ...]:
        return self._command(SOUND, nodes)

    def feedback(self, nodes: Iterable[int] | None = None) -> tuple[Link, ...]:
        """Sound the nodes, correct their power, frequency and timing, and sound them again."""
        return self._command(FEEDBACK, nodes)

    def synchronise(self, nodes: Iterable[int] | None = None) -> tuple[Link, ...]:
        """Calibrate, sound and correct until the nodes are in sync or have failed five times."""
        return self._command(SYNCHRONISE, nodes)

    def aggregate(
        self,
        nodes: Iterable[int] | None = None,
        *,
        seed: int = 0,
        levels: int = 8,
        digits: int = 1,
        blocks: int = 1,
    ) -> Heard:
        """Aggregate one test pattern, after a calibration and power control.

        Without `nodes`, those that cannot be heard are left out.
        """
        request = Pattern(_numbers(nodes), seed, levels, digits, blocks)
        return rpc.call(self.host, AGGREGATE, request, _COMMAND_TIMEOUT_S)

    def campaign(
        self,
        trials: int,
        nodes: Iterable[int] | None = None,
        *,
        seed: int = 0,
        levels: int = 8,
        digits: int = 1,
        blocks: int = 1,
        recordings: bool = False,
    ) -> Generator[Heard, None, None]:
        """Run the paper's measurement loop and yield each trial. It pauses for Flower rounds.

        It starts with the first `next`, and ends early when the generator is closed or anyone
        calls `stop_campaign`. Without `nodes`, those that cannot be heard at first are left out.
        """
        request = Pattern(_numbers(nodes), seed, levels, digits, blocks, trials, recordings)
        # A day more, for the rounds that it has to wait for.
        timeout_s = 86_400 + _TRIAL_TIMEOUT_S * min(max(trials, 0), 10**6)
        return rpc.stream(self.host, CAMPAIGN, request, timeout_s)

    def stop_campaign(self) -> None:
        """End the campaign, if there is one, after its present trial."""
        rpc.call(self.host, STOP_CAMPAIGN, Empty(), rpc.QUERY_TIMEOUT_S)

    def _command(
        self, method: Method[Recipients, Links], nodes: Iterable[int] | None
    ) -> tuple[Link, ...]:
        return rpc.call(self.host, method, Recipients(_numbers(nodes)), _COMMAND_TIMEOUT_S).links


def _numbers(nodes: Iterable[int] | None) -> tuple[int, ...] | None:
    return None if nodes is None else tuple(nodes)

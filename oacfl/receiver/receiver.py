"""From what the server heard to histograms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, starmap, takewhile
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from oacfl.channel.uplink import Block, Transmission, Uplink, scheme_of
from oacfl.core import screening
from oacfl.core.constellation import Constellation
from oacfl.core.joint import check_joint, decode_jointly
from oacfl.options import Arguments
from oacfl.receiver.groups import add_groups, form_groups
from oacfl.receiver.options import JOINT_NODES, ReceiverOptions
from oacfl.schemes import Detected, Scheme, check_uplink
from oacfl.schemes.registry import is_generic, sends_constellation

T = TypeVar("T")


class Receiver(ReceiverOptions, Arguments):
    """Decodes each burst for the number of nodes that sent in it; see `ReceiverOptions`."""

    if TYPE_CHECKING:  # or a checker takes pydantic's signature, of keywords alone

        def __init__(self, *values: Any, **named: Any) -> None: ...

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.joint_nodes is not None and self.decoder != "joint":
            raise ValueError("joint_nodes is for the joint decoder; set decoder to 'joint'")
        return self

    def __str__(self) -> str:
        decoder = f"joint, {self._outliers} nodes" if self.decoder == "joint" else "ml"
        screen = f", screening with up to {self.max_repeats} repeats" * bool(self.screen)
        return decoder + screen + f", groups of up to {self.group_size}" * bool(self.group_size)

    @property
    def _outliers(self) -> int:
        if self.decoder != "joint":
            return 0
        return JOINT_NODES if self.joint_nodes is None else self.joint_nodes

    def check(self, constellation: Constellation, nodes: int, scheme: Scheme | None = None) -> None:
        """Raise ValueError, before any airtime is spent, if this receiver cannot do the job."""
        groups, largest = self.count_groups(nodes), self.at_once(nodes)
        if constellation.function and groups > 1:
            raise ValueError(
                f"this constellation gives {constellation.function} alone, and groups need whole "
                "histograms to add up; leave out group_size, or use a generic constellation"
            )
        if scheme is None or is_generic(scheme):
            constellation.check(largest)
            check_joint(constellation, min(self._outliers, largest))
        elif self.screen and not sends_constellation(scheme):
            raise ValueError(
                f"screening belongs to the scheme generic or simplex; got the scheme {scheme.name}"
            )
        elif self.decoder != "ml":
            raise ValueError(
                f"the joint decoder belongs to the scheme generic; got the scheme {scheme.name}"
            )
        elif groups > 1 and scheme.yields == "sign":
            raise ValueError(
                f"the scheme {scheme.name} gives signs, and those of several groups do not add up "
                f"to the majority; got group_size={self.group_size} for {nodes} nodes"
            )

    def listen(
        self,
        uplink: Uplink,
        transmission: Transmission,
        payloads: Sequence[bytes],
        consume: Callable[[Block, Detected], T],
        *,
        guard: bool = False,
        strict: bool = False,
    ) -> list[T]:
        """Run a transmission and return `consume(block, detected)` for each block.

        `detected` has a row for each of the block's symbols; see `Scheme.yields`. After screening,
        a block holds the blended bursts, and its airtime includes the repeats. With groups, it
        holds the sum of what was received from each.

        With `guard`, and a scheme that `guards` accepts, a block with a burst that lies far from
        every valid sum is not consumed. The receiver then looks for the nodes that are too loud,
        and raises `oacfl.receiver.guard.LoudNodesError`. So it does if it finds some after a slight
        excess in many bursts. If it finds none then, the last block is `doubted`, and has the
        search's airtime.

        With `strict`, bursts are screened in any case, and more of them are repeated.
        """
        scheme = scheme_of(transmission)
        check_uplink(scheme, uplink)
        self.check(scheme.constellation, len(payloads), scheme)
        watch = None
        if guard and self.guards(scheme):
            from oacfl.receiver.guard import Guard

            # Listening again without the loud nodes must not meet the same simulated noise.
            transmission = replace(transmission, part=(*transmission.part, len(payloads)))
            watch = Guard(uplink, transmission, payloads)

        def hear(block: Block, group: list[int]) -> tuple[Block, Detected, bool]:
            verdicts = [not watch or watch.passes(block, group)]
            if (self.screen or strict) and verdicts[0]:
                rows, start = block.rows, block.start

                def judge(again: Block, bursts: NDArray[np.intp]) -> None:
                    verdicts.append(not watch or watch.passes(again, group, start + rows(bursts)))

                block = _screen(block, scheme.constellation, self.max_repeats, strict, judge)
            return block, self._detect(block, scheme, transmission.votes), all(verdicts)

        held: list[tuple[Block, Detected]] = []
        end = (transmission.window or (0, transmission.length))[1]

        def deliver(block: Block, detected: Detected) -> list[T]:
            if watch and block.start + block.length >= end:
                held.append((block, detected))
                return []
            return [consume(block, detected)]

        def hear_all(block: Block) -> list[T]:
            block, detected, passed = hear(block, groups[0])
            return deliver(block, detected) if passed else []

        def hear_group(part: Transmission, group: list[int]) -> list[tuple[Block, Detected]]:
            members = [payloads[node] for node in group]
            return uplink.receive(part, members, lambda block: hear(block, group)[:2])

        groups = form_groups(payloads, self.group_size)
        if len(groups) == 1:
            results = list(chain.from_iterable(uplink.receive(transmission, payloads, hear_all)))
        else:
            sums = add_groups(transmission, groups, hear_group)
            sums = takewhile(lambda _: not (watch and watch.alarmed), sums)
            results = list(chain.from_iterable(starmap(deliver, sums)))
        extra = watch.conclude() if watch else 0
        for block, detected in sorted(held, key=lambda both: both[0].start):
            charged = replace(block, channel_uses=block.channel_uses + extra, doubted=bool(extra))
            results.append(consume(charged, detected))
            extra = 0
        return results

    @staticmethod
    def guards(scheme: Scheme) -> bool:
        """Whether `listen(guard=True)` can tell that a node is too loud under this scheme."""
        from oacfl.receiver.loudness import can_judge

        return can_judge(scheme)

    def _detect(self, block: Block, scheme: Scheme, votes: int) -> Detected:
        if block.counts is not None:
            return block.counts
        if self._outliers:
            if block.gains is None:
                raise ValueError(
                    "the joint decoder needs gains, which this uplink does not measure"
                )
            gains = np.where(block.active, block.gains, 0)
            return decode_jointly(
                scheme.constellation, block.received, gains, block.burst_length, self._outliers
            )
        detected = _detect_rows(block, scheme, slice(None))
        if votes > block.start and scheme.for_votes is not scheme:
            ballots = slice(votes - block.start)
            detected[ballots] = _detect_rows(block, scheme.for_votes, ballots)
        return detected


def _detect_rows(block: Block, scheme: Scheme, rows: slice) -> Detected:
    """Detect each symbol for the number of nodes that sent in its burst."""
    received, senders = block.received[rows], block.senders
    shape = (scheme.levels,) if scheme.yields == "histogram" else ()
    dtype = np.int32 if shape else np.float64

    def detect(samples: NDArray[Any], nodes: int) -> Detected:
        result = np.asarray(scheme.detect(samples, nodes))
        if result.shape != (len(samples), *shape):
            raise ValueError(
                f"the scheme {scheme.name} yields a {scheme.yields}, so detect must return shape "
                f"{(len(samples), *shape)}; got {result.shape}"
            )
        return np.ascontiguousarray(result, dtype)

    if senders.min() == senders.max():
        return detect(received, int(senders[0]))
    detected = np.empty((len(received), *shape), dtype)
    senders = block.per_symbol(senders)[rows]
    for nodes in np.unique(senders):
        chosen = senders == nodes
        detected[chosen] = detect(received[chosen], int(nodes))
    return detected


def _screen(
    block: Block,
    constellation: Constellation,
    max_repeats: int,
    strict: bool,
    judge: Callable[[Block, NDArray[np.intp]], None],
) -> Block:
    """Blend repeats into each doubtful burst until it passes or the limit is reached."""
    if block.repeat is None or block.gains is None:
        return block
    repeat, uses = block.repeat, block.channel_uses
    block = _equalise(block)
    received, gains = block.received, block.gains
    assert gains is not None
    doubtful = np.arange(len(gains))
    for _ in range(max_repeats):
        doubtful = doubtful[~screening.accepted(gains[doubtful], constellation, strict)]
        if not len(doubtful):
            break
        again = repeat(doubtful)
        judge(again, doubtful)
        assert again.gains is not None
        uses, measured = uses + again.channel_uses, np.where(again.active, again.gains, 0)
        old, new, gains[doubtful] = screening.blend(gains[doubtful], measured, constellation)
        rows = block.rows(doubtful)
        received[rows] *= again.per_symbol(old[:, None])
        received[rows] += again.per_symbol(new[:, None]) * again.received
    return replace(block, channel_uses=uses, repeat=None)


def _equalise(block: Block) -> Block:
    """A copy in which each burst is divided by its mean gain."""
    assert block.gains is not None
    gains = np.where(block.active, block.gains, 0)
    factor = 1 / screening.mean_gain(gains)[:, None]
    received = block.received * block.per_symbol(factor.astype(block.received.dtype))
    return replace(block, received=received, gains=gains * factor)

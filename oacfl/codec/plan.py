"""What the server asks of every node in one exchange, and what a node says beside its symbols.

A transmission holds the range vote of every stream, and then the entries of those that are sent.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from oacfl.codec.compression import Basis
from oacfl.codec.layout import Layout, Returns
from oacfl.codec.rules import Rule
from oacfl.codec.votes import Ladder, ladders_for


@dataclass(frozen=True)
class Stream:
    """Entries that share a quantiser range: an array, or one part of its sketch.

    Attributes:
        part: Empty for a whole array.
        limit: The range; 0 if none is known, and then the vote is on the wide ladder.
        send: Whether the entries go on the air, or only the vote.
        copies: How often they do, each time with another rounding; the results are averaged.
    """

    array: str
    part: str
    size: int
    limit: float = 0.0
    send: bool = False
    copies: int = 1

    @property
    def length(self) -> int:
        """The number of symbols that the entries take in this exchange."""
        return self.size * self.copies * self.send

    @property
    def name(self) -> str:
        return f"{self.array} ({self.part})" if self.part else self.array


@dataclass(frozen=True)
class Plan:
    """The settings of one exchange.

    Attributes:
        attempt: Counts the round's exchanges.
        nodes: How many nodes are asked.
        levels: The number of symbols that the link offers.
        vote_levels: How many of them a range vote uses. Two means the lowest and the highest.
        full_weight: A node scales its update by its example count over this; 0 for no weighting.
        crest: If set, the range is this multiple of the update's RMS, for an analog link.
        bases: For each compressed array.
        warm_up: The bases are still forming, so what a sketch misses is dropped.
        error_feedback: Whether rounding errors are fed back. None means those of whole arrays, but
            not those of sketches.
        serial: Counts this model's rounds, so that a node can tell how old a residual is.
        returns: What the replies hold, if the user has said so.
        settled: The layout's references rest on an earlier round in which the nodes had no doubt.
        repeats_model: The app has not built on the last aggregate, nor asked for feedback.
        uploads: The arrays whose values a node attaches to its answer, unrounded.
        alphabet: If set, the replies hold these values and are sent as they are, with no votes.
    """

    round: int
    attempt: int
    nodes: int
    levels: int
    vote_levels: int
    rule: Rule
    layout: Layout
    streams: tuple[Stream, ...]
    full_weight: float = 0.0
    crest: float | None = None
    error_feedback: bool | None = False
    seed: int = 0
    compression: str | None = None
    bases: Mapping[str, Basis] = field(default_factory=dict)
    warm_up: bool = False
    serial: int = 0
    returns: Returns | None = None
    settled: bool = False
    repeats_model: bool = False
    uploads: tuple[str, ...] = ()
    alphabet: tuple[float, ...] = ()

    @cached_property
    def ladders(self) -> list[Ladder]:
        streams = [(stream.size, stream.limit) for stream in self.streams if not self.alphabet]
        return ladders_for(streams, self.vote_levels, self.nodes)

    @cached_property
    def votes(self) -> int:
        """The number of symbols in the votes."""
        return sum(ladder.length for ladder in self.ladders)

    @cached_property
    def length(self) -> int:
        return self.votes + sum(stream.length for stream in self.streams)

    @property
    def basis_bytes(self) -> int:
        return sum(matrix.nbytes for basis in self.bases.values() for matrix in basis)

    def weight(self, examples: float | None) -> float:
        """The factor on the update of a node with this many examples."""
        if not self.full_weight or examples is None:
            return 1.0
        return min(max(examples / self.full_weight, 1e-18), 1e12)


@dataclass(frozen=True)
class Header:
    """The little that a node tells the server outside the air.

    Attributes:
        layout: What it returned. This is the plan's own object if the two agree.
        traits: For each array of that layout, the bits of `Trait`.
        twins: For an array that is equal to an earlier one, as a tied weight is, that one's name.
        partition: The node's partition id, if it has one.
    """

    layout: Layout
    traits: NDArray[np.uint8]
    twins: Mapping[str, str]
    partition: int | None = None

"""The receiver's options. They are flags, and keywords of `OverTheAir` and of `compute`."""

from typing import Any, Literal

from pydantic import Field, field_validator

from oacfl.core.checks import unknown
from oacfl.options import Options

DECODERS = ("ml", "joint")
JOINT_NODES = 4
MAX_REPEATS = 3
_MOST_NODES = 1_000_000


class ReceiverOptions(Options):
    """How the server listens.

    Attributes:
        decoder: "ml" takes every gain to be 1. "joint" is the paper's enhanced decoder, which
            detects the nodes with the worst gains one by one.
        joint_nodes: How many those are; 4 by default, and all of them if fewer sent.
        screen: Divide each burst by its mean gain, and have it repeated while its gains differ
            too much. Repeats count as airtime. The radios always screen, by themselves.
        max_repeats: The most repeats of a burst. After them it is decoded as it is.
        group_size: The most nodes in one burst. More send in groups of about equal size, one
            after another, and the groups' histograms or sums add up.
    """

    decoder: Literal["ml", "joint"] = Field(
        "ml", description="The decoder; joint detects the worst nodes one by one."
    )
    joint_nodes: int | None = Field(
        None,
        ge=0,
        le=_MOST_NODES,
        description=f"Nodes that the joint decoder detects one by one: {JOINT_NODES}.",
    )
    screen: bool = Field(False, description="Repeat the bursts whose gains are doubtful.")
    max_repeats: int = Field(MAX_REPEATS, ge=0, le=100, description="The most repeats of a burst.")
    group_size: int | None = Field(
        None, ge=1, le=_MOST_NODES, description="The most nodes in one burst; else all at once."
    )

    @field_validator("decoder", mode="before")
    @classmethod
    def _known(cls, decoder: Any) -> Any:
        if decoder not in DECODERS:
            raise ValueError(unknown("decoder", decoder, DECODERS))
        return decoder

    def count_groups(self, nodes: int) -> int:
        return count_groups(nodes, self.group_size)

    def at_once(self, nodes: int) -> int:
        """The size of the largest group of `nodes` nodes."""
        return -(-nodes // self.count_groups(nodes))


def count_groups(nodes: int, size: int | None) -> int:
    return max(-(-nodes // size), 1) if size else 1

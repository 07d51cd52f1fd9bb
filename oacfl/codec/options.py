"""The options that say how updates become symbols, and what is computed from them."""

from pydantic import Field

from oacfl.options import Options


class CodecOptions(Options):
    aggregator: str = Field(
        "mean",
        description="The function: mean, clipped-mean, median, trimmed-mean:0.2, majority, ...",
    )
    airtime: float | None = Field(
        None,
        ge=1e-6,
        le=1e6,
        description="A budget of channel uses per parameter and round, such as 0.1. It chooses the "
        "scheme, the levels and the compression, unless they are set.",
    )
    compression: str | None = Field(
        None, description="Send a sketch of each large matrix: low-rank:8, or another rank."
    )
    error_feedback: bool = Field(False, description="Carry quantisation errors to the next round.")

"""Spends a little of what compression saves on finer steps for the arrays that go whole.

Two or three levels suit a sketch, but are coarse for a first layer or a running variance. Such an
array is sent several times, each time with another rounding.
"""

from collections.abc import Sequence

from oacfl.codec.plan import Stream
from oacfl.codec.rules import Rule

_SHARE = 1 / 12  # of the sketches' symbols
_MOST = 4


def share_copies(streams: Sequence[Stream], levels: int, rule: Rule) -> dict[str, int]:
    """By stream, its number of copies, if that is over one. The smallest arrays come first."""
    if levels > 3 or rule.dither == "independent":
        return {}
    budget = _SHARE * sum(s.size for s in streams if s.part and s.limit)
    whole, copies = sorted((s for s in streams if not s.part), key=lambda s: s.size), {}
    for count in range(2, _MOST + 1):
        for stream in whole:
            if stream.size <= budget:
                budget -= stream.size
                copies[stream.name] = count
    return copies

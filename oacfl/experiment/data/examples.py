"""Labelled examples, as a file gives them."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

MAX_CLASSES = 1000
CLIENT = "client"  # the column or array that says whose row it is, unless another is named


@dataclass(frozen=True)
class Examples:
    """Inputs (rows, features) or (rows, channels, height, width), and a label and client a row.

    Attributes:
        inputs: NaN marks a gap in a table.
        classes: The names of the labels 0, 1, ..., if the labels are not their own names.
    """

    inputs: NDArray[Any]
    labels: NDArray[Any]
    clients: NDArray[Any] | None
    features: list[str] | None = None
    notes: tuple[str, ...] = ()
    classes: list[str] | None = None

"""Labelled examples, as a file gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

FOR_REGRESSION = "If the label is a number to predict, add --task regression"
MAX_CLASSES = 1000
CLIENT = "client"  # the column or array that says whose row it is, unless another is named


@dataclass(frozen=True)
class Examples:
    """Inputs (rows, features) or (rows, channels, height, width), and a label and client per row.

    Attributes:
        inputs: NaN marks a gap in a table.
        classes: The names of the labels 0, 1, ..., if the labels are not their own names.
        held_out: Which rows are the test set, if the data has one of its own.
        by_channel: Whether these are images to standardise per channel, and not per pixel.
    """

    inputs: NDArray[Any]
    labels: NDArray[Any]
    clients: NDArray[Any] | None
    features: list[str] | None = None
    notes: tuple[str, ...] = ()
    classes: list[str] | None = None
    held_out: NDArray[np.bool_] | None = None
    by_channel: bool = False

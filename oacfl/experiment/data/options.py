"""The options that say which data a run trains on, and how to read it."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from oacfl.experiment.data.kinds import kind_of
from oacfl.tables.options import OptionalText, TableOptions, Text, Texts

BUILT_IN_DATA = ("digits", "fashion-mnist")


class DataOptions(TableOptions):
    data: str = Field(
        default="digits",
        description="digits, fashion-mnist, a .csv or .npz file, CIFAR's archive or folder, or a "
        "folder of IDX files or of images.",
    )
    image_size: int | None = Field(
        default=None,
        ge=1,
        le=4096,
        description="Resize and centre-crop a folder's images to a square of this many pixels.",
    )
    label_column: Text = Field(
        default="label",
        description="The column or array that holds the labels: a name, or a position from 1. "
        "For CIFAR-100, fine or coarse.",
    )
    label_bins: int | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="Cut a numeric label into this many classes of equal size; 0 makes each value "
        "a class. By default, 4 if the label looks like a measurement.",
    )
    client_column: OptionalText = Field(
        default=None, description="The column that says whose row it is; 'client', if there is one."
    )
    category_columns: Texts = Field(
        default=None, description="Use these as categories, with one input for each value."
    )
    task: Literal["classification", "regression"] = Field(
        default="classification", description="Whether the label is a class or a number to predict."
    )
    table_rules: int | None = Field(
        default=None,
        ge=2,
        le=2,
        description="2 reads the table as the second release did. Resuming one of its runs sets "
        "this.",
    )
    legacy_table: bool | None = Field(
        default=None,
        description="Read the table as oacfl 0.1.0 did. Resuming one of its runs sets this.",
    )


def is_table(data: object) -> bool:
    """Whether the option `data`, with its path made absolute, names a table."""
    path = Path(str(data))
    return path.is_absolute() and kind_of(path) == "table"

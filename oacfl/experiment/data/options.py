"""The options that say which data a run trains on, and how to read it."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from oacfl.tables.options import OptionalText, TableOptions, Text, Texts

BUILT_IN_DATA = ("digits", "fashion-mnist")


class DataOptions(TableOptions):
    data: str = Field(
        default="digits",
        description="digits, fashion-mnist, a folder of IDX files, or a .csv or .npz file.",
    )
    label_column: Text = Field(
        default="label",
        description="The column that holds the classes: a name, or a position from 1.",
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
    return path.is_absolute() and not path.is_dir() and path.suffix.lower() not in (".npz", ".npy")

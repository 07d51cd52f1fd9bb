"""The link of `oacfl cer` and `oacfl compute`, from the same flags as that of a run."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from oacfl.cli import shared
from oacfl.cli.flags import given
from oacfl.experiment.config import RunConfig
from oacfl.experiment.unused import unused_notes
from oacfl.link import UNFADED, LinkOptions, uplink_names
from oacfl.options import describe_errors, typed

FLAGS = LinkOptions.model_fields.keys() - {"uploads"}
Channel = Annotated[
    str | None,
    typer.Option(
        help="awgn, measured, rayleigh, rician:6, cell, sionna, or your file.py:Model.  "
        "[default: awgn; measured with --impairment]"
    ),
]


def read_link(
    channel: str | None, flags: dict[str, Any], spell: Any = typed, *, radios: bool = False
) -> RunConfig:
    """Check the flags, and name those that the channel ignores. `radios` admits plug-ins."""
    if flags.get("impairment") and channel == "awgn":
        raise ValueError("the channel awgn has no impairments; leave out --channel or --impairment")
    channel = channel or ("measured" if flags.get("impairment") else "awgn")
    try:
        link = RunConfig(**given(flags), channel=channel)
    except ValidationError as failure:
        raise ValueError(describe_errors(failure, spell)) from None
    is_known = link.has_model or channel in UNFADED or (radios and channel in uplink_names())
    if not is_known or channel == "analog":
        raise ValueError(
            f"unknown channel {channel!r}: it is for oacfl run. Choose awgn, measured, rayleigh, "
            "cell or another channel model"
        )
    shared.print_notes(unused_notes(link))
    return link


@contextmanager
def warnings_as_notes() -> Iterator[list[str]]:
    """Print the link's warnings when the work is done, and leave them in the list."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        yield notes
    notes += dict.fromkeys(str(warning.message) for warning in caught)
    shared.print_notes(notes)

"""Self-contained HTML pages, from the files in templates/. They hold no script and load nothing.

Jinja escapes whatever a template is given, so users' text stays text.
"""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

TITLE = "oacfl report: "


class Table(NamedTuple):
    header: Sequence[object]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Figure:
    """`files` are further forms of it, as paths from the page's folder."""

    title: str
    subtitle: str
    how_to_read: str
    svg: bytes
    files: Sequence[str] = ()

    @property
    def source(self) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"


def render(template: str, title: str, **parts: Any) -> str:
    return _environment().get_template(f"{template}.html").render(title=TITLE + title, **parts)


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("oacfl.experiment.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )

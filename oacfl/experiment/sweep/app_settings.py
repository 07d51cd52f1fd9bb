"""An app's own settings among the options of a sweep. The setting KEY is named run-config.KEY."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from oacfl.core.checks import unknown
from oacfl.experiment.app.project import IMPOSABLE, OUR_OPTIONS, Settings, read_app, setting_for
from oacfl.experiment.config import RunConfig, named_options
from oacfl.options import typed

PREFIX = "run-config."


def settings_of(apps: Iterable[object]) -> Settings | None:
    """The defaults of these apps' settings; None if there is no app among them."""
    folders = [Path(app) for app in apps if isinstance(app, str) and Path(app).is_absolute()]
    settings = [read_app(folder).settings for folder in folders]
    return {key: value for own in settings for key, value in own.items()} if folders else None


def named(entries: Mapping[str, Any], where: str, settings: Settings | None) -> dict[str, Any]:
    """As `named_options`. A key that is not the link's may also be one of the app's `settings`."""
    options: dict[str, Any] = {}
    for key, value in _flat(entries, settings or {}).items():
        if settings and key in settings and key.replace("-", "_") not in IMPOSABLE | OUR_OPTIONS:
            key = PREFIX + key
        if not key.startswith(PREFIX):
            try:
                (key,) = named_options({key: value}, where)
            except ValueError:
                known = [*map(typed, RunConfig.model_fields), *(settings or ())]
                raise ValueError(f"{where}: {unknown('key', key, known)}") from None
        elif settings is not None and key.removeprefix(PREFIX) not in settings:
            raise ValueError(f"{where}: {unknown('key', key.removeprefix(PREFIX), settings)}")
        if key in options:
            raise ValueError(f"{where}: {label_of(key)} is set twice")
        options[key] = value
    return options


def spelt_out(options: Mapping[str, Any]) -> dict[str, Any]:
    """With an entry for each setting that the text of run-config holds."""
    if not isinstance(text := options.get("run_config"), str):
        return dict(options)
    from oacfl.flower.internals import parse_overrides

    own = {PREFIX + key: value for key, value in parse_overrides(text).items()}
    return own | {name: value for name, value in options.items() if name != "run_config"}


def for_a_run(options: Mapping[str, Any]) -> dict[str, Any]:
    """With the settings as the text of run-config."""
    entries = spelt_out(options)
    own = {n.removeprefix(PREFIX): entries.pop(n) for n in sorted(entries) if n.startswith(PREFIX)}
    for option in sorted(entries.keys() - IMPOSABLE - OUR_OPTIONS):
        if key := setting_for(option, own):  # one of them would lose, and still label a figure
            raise ValueError(f"{typed(option)} and {PREFIX}{key} set the same; keep one of them")
    return entries | ({"run_config": as_run_config(own)} if own else {})


def as_run_config(settings: Mapping[str, Any]) -> str:
    """Flower ends a text at the next quote, so quotes within it go by their code.

    >>> print(as_run_config({"rate": 0.5, "name": 'a "b"', "on": True}))
    rate=0.5 name="a \\u0022b\\u0022" on=true
    """
    pairs = []
    for key, value in settings.items():
        if not isinstance(value, str | int | float):
            raise ValueError(f"{key} must be a number, a text, true or false; got {value!r}")
        text = str(value).lower()
        if isinstance(value, str):
            parts = (json.dumps(part, ensure_ascii=False)[1:-1] for part in value.split('"'))
            text = '"' + "\\u0022".join(parts) + '"'
        pairs.append(f"{key}={text}")
    return " ".join(pairs)


def parse_setting(key: str, word: str, default: object) -> Any:
    """A value from the command line, as the kind that the setting has in the app."""
    if isinstance(default, str):
        return word
    if word in ("true", "false") and (default is None or isinstance(default, bool)):
        return word == "true"
    kinds = (float,) if isinstance(default, float) else (int, float)
    for kind in () if isinstance(default, bool) else kinds:
        with suppress(ValueError):
            return kind(word)
    if default is None:
        return word
    wanted = "true or false" if isinstance(default, bool) else "a number"
    raise ValueError(f"grid: {key} must be {wanted}; got {word!r}")


def label_of(option: str) -> str:
    """As users type it.

    >>> label_of("run-config.local_epochs"), label_of("run-config.snr"), label_of("group_size")
    ('local_epochs', 'run-config.snr', 'group-size')
    """
    if not option.startswith(PREFIX):
        return typed(option)
    key = option.removeprefix(PREFIX)
    return option if key.replace("-", "_") in IMPOSABLE | OUR_OPTIONS else key


def _flat(entries: Mapping[str, Any], settings: Settings, start: str = "") -> dict[str, Any]:
    """TOML reads a key with dots as a table within the table."""
    flat: dict[str, Any] = {}
    for key, value in entries.items():
        key = PREFIX[:-1] if not start and key == "run_config" else start + key
        is_group = any(known.startswith(f"{key}.") for known in (PREFIX, *settings))
        if isinstance(value, dict) and (start or is_group):
            flat |= _flat(value, settings, f"{key}.")
        else:
            flat[key] = value
    return flat

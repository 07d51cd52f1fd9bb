"""A Flower app as its pyproject.toml describes it, and which options of a run go where."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oacfl.codec.options import CodecOptions
from oacfl.core.checks import unknown
from oacfl.experiment.config import RunConfig
from oacfl.files import read_toml
from oacfl.link import LinkOptions
from oacfl.options import typed

Settings = dict[str, Any]
ATTACK_OPTIONS = ("attackers", "attack", "attack_strength", "attack_power_db", "attack_power_on")
#: The options that oacfl can apply to any app.
IMPOSABLE = frozenset(
    {
        *LinkOptions.model_fields,
        *CodecOptions.model_fields,
        *ATTACK_OPTIONS,
        "testbed",
        "firmware",
        "seed",
    }
)
#: The options that say how an app is run, and never reach its settings.
OUR_OPTIONS = frozenset({"app", "run_config", "clients", "out", "resume", "with_wired"})
_ALSO_OURS = ("threads", "tensorboard")
_FLOWERS_NAMES = {"rounds": "num-server-rounds"}


@dataclass(frozen=True)
class App:
    """An app with the options of one run.

    Attributes:
        references: Those of the ServerApp and the ClientApp, as module:attribute.
        settings: Its run config.
        changed: The settings that the user has set for this run.
        imposed: The options that oacfl applies, since the app has no setting for them.
    """

    folder: Path
    references: tuple[object, object]
    settings: Settings
    changed: frozenset[str] = frozenset()
    imposed: frozenset[str] = frozenset()


def read_app(folder: Path) -> App:
    """With the settings that it has by default."""
    from oacfl.flower.internals import flatten_config

    project = folder / "pyproject.toml"
    if not project.is_file():
        raise ValueError(f"{folder} is not a Flower app: it has no pyproject.toml")
    try:
        table = read_toml(project)["tool"]["flwr"]["app"]
        references = table["components"]["serverapp"], table["components"]["clientapp"]
    except (KeyError, TypeError):
        raise ValueError(
            f"{project} needs a table [tool.flwr.app.components] with serverapp and clientapp"
        ) from None
    return App(folder, references, flatten_config(table.get("config")))


def configure_app(config: RunConfig) -> App:
    """An option sets the app's setting of its name, unless there is none or run-config sets it."""
    from oacfl.flower.internals import parse_overrides

    app = read_app(Path(config.app or "."))
    own, overrides, imposed = parse_overrides(config.run_config or ""), {}, set()
    if mistyped := [name for name in own if name not in app.settings]:
        raise ValueError(f"run-config: {unknown('key', mistyped[0], app.settings)}")
    for option in sorted(config.model_fields_set - OUR_OPTIONS):
        key, value = setting_for(option, app.settings), getattr(config, option)
        if option in IMPOSABLE and (key is None or key in own or value is None):
            imposed.add(option)
        elif key is not None and value is not None:
            overrides[key] = value
        elif option not in _ALSO_OURS and value is not None:
            raise ValueError(
                f"{typed(option)} is an option of the built-in job, and this app has no such "
                f"setting. Use --run-config for its own: {', '.join(app.settings) or 'it has none'}"
            )
    overrides |= own
    settings = app.settings | overrides
    return App(app.folder, app.references, settings, frozenset(overrides), frozenset(imposed))


def setting_for(option: str, settings: Settings) -> str | None:
    """The one among these settings that an option sets."""
    flag = typed(option)
    return next((key for key in (flag, _FLOWERS_NAMES.get(flag)) if key in settings), None)

"""`oacfl run --app`: run the Flower app in a folder, in this process."""

import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import reduce
from importlib import import_module
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

import oacfl
from oacfl.core.checks import unknown
from oacfl.experiment.app.model_file import MODEL_KEY, keep_models
from oacfl.experiment.app.rerun import Workspace, fresh_start
from oacfl.experiment.config import DEFAULT_CLIENTS, RunConfig
from oacfl.experiment.folder import (
    CONFIG,
    MODEL,
    REPORT,
    WIRED,
    Summary,
    claim_folder,
    write_rounds,
)
from oacfl.experiment.history import partition_of
from oacfl.experiment.report import markup, write_report
from oacfl.experiment.report.strategy import RESULTS, save_results, summarise
from oacfl.experiment.watcher import Watcher
from oacfl.experiment.wired_check import Recording, Verdict, compare
from oacfl.files import read_toml, write_atomically
from oacfl.flower.internals import flatten_config, parse_overrides
from oacfl.flower.local import run_local
from oacfl.flower.observers import by_wire, observe_arrays, observe_rounds
from oacfl.flower.report import RoundReport
from oacfl.flower.strategy import OverTheAir

Settings = dict[str, Any]
_OUR_OPTIONS = {"app", "run_config", "clients", "out", "resume", "with_wired"}
_NOT_OF_THE_AIR = ("app", "clients", "strategy")
_FLOWERS_NAMES = {"rounds": "num-server-rounds"}
_NO_AIR = (
    "nothing went over the air, because no round of the app was aggregated by OverTheAir. Wrap its "
    "strategy in OverTheAir(...), and add over_the_air_mod to its ClientApp's mods"
)


class AppError(Exception):
    """The app's own code raised. Its author needs the traceback, so this is not bad input."""


@dataclass(frozen=True)
class AppRun:
    """What came of an app.

    Attributes:
        folder: Where the report is.
        summary: None if no round went over the air.
        succeeded: False if no round trained or, in an app that does not train, no client answered.
        verdict: How the run compares with a wired one, if that was asked for.
    """

    folder: Path
    summary: Summary | None
    succeeded: bool
    verdict: Verdict | None = None


@dataclass(frozen=True)
class _App:
    folder: Path
    references: tuple[object, object]  # of the ServerApp and the ClientApp
    settings: Settings
    names_model: bool  # whether the user named the model's file for this run


class _CountingClient(ClientApp):
    """Another ClientApp, and for each kind of message, how many it has answered."""

    def __init__(self, app: ClientApp) -> None:
        super().__init__()
        self._app = app
        self.answers: dict[str, int] = {}

    def __call__(self, message: Message, context: Context) -> Message:
        kind = message.metadata.message_type.partition(".")[0]
        self.answers.setdefault(kind, 0)
        reply = self._app(message, context)
        self.answers[kind] += isinstance(reply, Message) and reply.has_content()
        return reply


def run_app(config: RunConfig, watcher: Watcher | None = None) -> AppRun:
    """With `config.out`, the app works in that new folder, so that its files land there.

    Otherwise it works in the current one, and the results go to the next free runs/NNN.
    """
    folder = Path(config.app or ".")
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
    defaults = flatten_config(table.get("config"))
    overrides = _overrides(defaults, config)
    app = _App(folder, references, defaults | overrides, MODEL_KEY in overrides)
    with claim_folder(config) as place:
        try:
            return _run(config, app, place, watcher or Watcher())
        finally:
            if config.out is None:
                with suppress(OSError):  # an app that was refused leaves no empty folder
                    place.rmdir()
                    place.parent.rmdir()


def _run(config: RunConfig, app: _App, folder: Path, watcher: Watcher) -> AppRun:
    work, air = folder if config.out else Path.cwd(), Recording()
    with TemporaryDirectory() if config.with_wired else nullcontext() as scratch:
        copy = Workspace(Path(scratch), work, app.folder, app.settings) if scratch else None
        failure: BaseException | None = None
        try:
            with (
                _loaded(config, app) as (server, client),
                chdir(work),
                nullcontext(app.settings)
                if config.out
                else keep_models(folder, app.settings, app.names_model, watcher.note) as settings,
            ):
                _play(config, server, client, settings, air)
        except BaseException as cause:
            if not air.rounds:
                raise
            failure = cause
            ending = f"the app did not finish: {type(cause).__name__} came after this round"
            air.rounds[-1][1].warnings.insert(0, ending)
        place, summary = _save(config, app.settings, air.rounds, folder)
        if failure:
            watcher.note(f"the report of the rounds so far is {place / REPORT}")
        verdict = None
        if copy and summary and isinstance(failure, Exception | None):
            watcher.note("running the app again, by wire")
            wired = _run_by_wire(config, app, copy, place / WIRED)
            verdict = compare(air, wired, app.settings)
            other = _save_wired(summary, wired, place / WIRED)
            write_report(place, summary, air.rounds[-1][1].samples, wired=other, verdict=verdict)
    if failure:
        for line in verdict.lines() if verdict else ():
            watcher.note(line)
        raise failure
    if summary:
        return AppRun(place, summary, any(record.clients for record in summary.history), verdict)
    watcher.note(_NO_AIR)
    return AppRun(place, None, client.answers.get("train", sum(client.answers.values())) > 0)


def _run_by_wire(config: RunConfig, app: _App, copy: Workspace, folder: Path) -> Recording:
    """The second run. Its failure is only recorded."""
    wired, folder = Recording(), folder.resolve()
    folder.mkdir()
    settings = copy.settings | (
        {MODEL_KEY: str(folder / MODEL)} if MODEL_KEY in app.settings else {}
    )
    copy.unlink_written()
    try:
        with (
            by_wire(),
            chdir(copy.cwd),
            _loaded(config, replace(app, folder=copy.app)) as (server, client),
            chdir(copy.work),
        ):
            _play(config, server, client, settings, wired)
    except (Exception, SystemExit) as cause:
        traceback.print_exc()
        wired.failure = wired.failure or f"{type(cause).__name__}: {cause}"
    copy.move_written(folder)
    return wired


@contextmanager
def _loaded(config: RunConfig, app: _App) -> Iterator[tuple[ServerApp, _CountingClient]]:
    packages = {re.split("[.:]", str(reference))[0] for reference in app.references}
    sys.path.insert(0, str(app.folder))
    try:
        with fresh_start(config.seed, packages) if config.with_wired else nullcontext():
            server, client = map(_load, app.references, (ServerApp, ClientApp))
            yield server, _CountingClient(client)
    finally:
        sys.path.remove(str(app.folder))


def _play(
    config: RunConfig, server: ServerApp, client: ClientApp, settings: Settings, run: Recording
) -> None:
    arrays = observe_arrays(run.note_arrays) if config.with_wired else nullcontext()
    with observe_rounds(run.note_round), arrays, _app_code():
        try:
            run_local(server, client, config.clients or DEFAULT_CLIENTS, settings)
        except Exception as cause:
            run.failure = f"{type(cause).__name__}: {cause}"
            raise


def _save_wired(air: Summary, wired: Recording, folder: Path) -> Summary | None:
    if not wired.rounds:
        return None
    summary = summarise(wired.rounds, partition_of)
    kept = {k: v for k, v in air.config.items() if k in _NOT_OF_THE_AIR or k.startswith("run-")}
    kept |= {"aggregator": summary.config["aggregator"], "channel": "wired"}
    summary, folder = replace(summary, config=kept, air="wired"), _free(folder, RESULTS)
    write_rounds(folder, summary.history)
    summary.save(folder)
    return summary


def _free(folder: Path, names: Iterable[str]) -> Path:
    """Results go into a subfolder if the app has used one of their names."""
    if any((folder / name).exists() for name in names):
        folder = next(p for n in count(1) if not (p := folder / f"oacfl-{n}").exists())
        folder.mkdir()
    return folder


def _save(
    config: RunConfig,
    run_config: dict[str, Any],
    rounds: list[tuple[OverTheAir, RoundReport]],
    folder: Path,
) -> tuple[Path, Summary | None]:
    folder = _free(folder, (CONFIG, *RESULTS, *[WIRED] * config.with_wired))
    write_atomically(folder / CONFIG, config.to_toml(only=config.model_fields_set))
    own = {f"run-config: {key}": value for key, value in run_config.items()}
    if not rounds:
        parts = [
            markup.lead(f"In this run, {_NO_AIR}."),
            markup.heading("Configuration"),
            markup.table(("option", "value"), {"app": config.app, **own}.items()),
        ]
        title = f"{Path(config.app or '').name}, with nothing over the air"
        write_atomically(folder / REPORT, markup.page(title, parts))
        return folder, None
    summary = summarise(rounds, partition_of)
    ours = {"app": config.app, "clients": config.clients or DEFAULT_CLIENTS}
    summary = replace(summary, config=ours | summary.config | own)
    save_results(folder, summary, rounds[-1][1])
    return folder, summary


def _overrides(defaults: dict[str, Any], config: RunConfig) -> dict[str, Any]:
    """What the user changes. An option of `oacfl run` sets the app's key of the same name."""
    overrides = {}
    for option in config.model_fields_set - _OUR_OPTIONS:
        flag = option.replace("_", "-")
        key = next((k for k in (flag, _FLOWERS_NAMES.get(flag)) if k in defaults), None)
        if key is None:
            raise ValueError(
                f"{flag} is an option of the built-in job, and this app has no such setting. "
                f"Use --run-config for its own: {', '.join(defaults) or 'it has none'}"
            )
        overrides[key] = getattr(config, option)
    for key, value in parse_overrides(config.run_config or "").items():
        if key not in defaults:
            raise ValueError(f"run-config: {unknown('key', key, defaults)}")
        overrides[key] = value
    return overrides


def _load(reference: object, kind: type) -> Any:
    module, _, attribute = str(reference).partition(":")
    with _app_code():
        try:
            found = import_module(module) if module and attribute else None
        except ModuleNotFoundError as missing:
            raise ValueError(
                f"{reference} needs the module {missing.name}, which is missing"
            ) from None
    app = reduce(lambda owner, name: getattr(owner, name, None), attribute.split("."), found)
    if not isinstance(app, kind):
        raise ValueError(f"{reference!r} does not name a {kind.__name__} as module:attribute")
    return app


@contextmanager
def _app_code() -> Iterator[None]:
    """Let oacfl's own refusals stay one message, and give everything else its traceback."""
    try:
        yield
    except (ValueError, OSError) as cause:
        origin = Path(traceback.extract_tb(cause.__traceback__)[-1].filename)
        if origin.is_relative_to(Path(oacfl.__file__).parent):
            raise
        raise AppError(f"the app raised {type(cause).__name__}: {cause}") from cause

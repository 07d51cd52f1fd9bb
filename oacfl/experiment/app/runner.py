"""`oacfl run --app`: run the Flower app in a folder, in this process."""

import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import reduce
from importlib import import_module
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

import oacfl
from oacfl.experiment import board
from oacfl.experiment.app.clients import Attackers, Clients
from oacfl.experiment.app.link import Link, as_wired
from oacfl.experiment.app.model_file import keep_models
from oacfl.experiment.app.project import App, Settings, configure_app
from oacfl.experiment.app.rerun import Workspace, fresh_start
from oacfl.experiment.attacks import with_attack_power
from oacfl.experiment.config import DEFAULT_CLIENTS, RunConfig
from oacfl.experiment.folder import (
    CONFIG,
    MODEL,
    MODEL_KEY,
    REPORT,
    WIRED,
    Summary,
    claim_folder,
    write_rounds,
)
from oacfl.experiment.history import partition_of
from oacfl.experiment.report import markup, write_report
from oacfl.experiment.report.describe import round_remarks
from oacfl.experiment.report.strategy import RESULTS, save_results, summarise
from oacfl.experiment.watcher import Watcher
from oacfl.experiment.wired_check import Recording, Verdict, compare
from oacfl.files import write_atomically
from oacfl.flower.local import run_local
from oacfl.flower.observers import observe_arrays, observe_rounds, train_through

#: In the folder of a sweep's run, the files that the app has written.
APP_FILES = "app"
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


def run_app(config: RunConfig, watcher: Watcher | None = None) -> AppRun:
    """With `config.out`, the app works in that new folder, so that its files land there.

    Otherwise it works in the current one, and the results go to the next free runs/NNN.
    """
    app, link = check_app(config)
    with claim_folder(config) as place:
        try:
            return _run(config, app, link, place, watcher or Watcher())
        finally:
            if config.out is None:
                with suppress(OSError):  # an app that was refused leaves no empty folder
                    place.rmdir()
                    place.parent.rmdir()


def check_app(config: RunConfig) -> tuple[App, Link]:
    """Refuse the options that cannot work, as far as that shows without running the app."""
    app = configure_app(config)
    if config.tensorboard:
        board.check_installed()
    return app, Link(config, app, config.clients or DEFAULT_CLIENTS)


def run_app_apart(config: RunConfig, folder: Path) -> Summary:
    """Run in a copy of this folder, as one of many. A run that fails leaves no summary."""
    (app, link), air = check_app(config), Recording()
    with TemporaryDirectory() as scratch:
        copy = Workspace(Path(scratch), Path.cwd(), app.folder, app.settings)
        settings = _saving_to(folder, copy.settings)
        try:
            with chdir(copy.work):
                _play(config, replace(app, folder=copy.app), link, settings, air)
        finally:
            copy.move_written(folder / APP_FILES)
    if not air.rounds:
        raise ValueError(_NO_AIR)
    summary = _summarise(config, app, link, air)
    if not any(record.clients for record in summary.history):
        raise ValueError(round_remarks(summary)[0])
    write_atomically(folder / CONFIG, config.to_toml(only=config.model_fields_set))
    write_rounds(folder, summary.history)
    if config.tensorboard:
        board.write_board(folder, summary.history)
    summary.save(folder)
    return summary


def _run(config: RunConfig, app: App, link: Link, folder: Path, watcher: Watcher) -> AppRun:
    work, air = folder if config.out else Path.cwd(), Recording()
    with TemporaryDirectory() if config.with_wired else nullcontext() as scratch:
        copy = Workspace(Path(scratch), work, app.folder, app.settings) if scratch else None
        failure: BaseException | None = None
        try:
            with (
                nullcontext(app.settings)
                if config.out
                else keep_models(folder, app.settings, MODEL_KEY in app.changed, watcher.note)
            ) as settings:
                answers = _play(config, app, link, settings, air, work)
        except BaseException as cause:
            if not air.rounds:
                raise
            failure = cause
            ending = f"the app did not finish: {type(cause).__name__} came after this round"
            air.rounds[-1][1].warnings.insert(0, ending)
        place, summary = _save(config, app, link, air, folder)
        for note in link.notes:
            watcher.note(note)
        if failure:
            watcher.note(f"the report of the rounds so far is {place / REPORT}")
        verdict = None
        if copy and summary and not link.is_wired and isinstance(failure, Exception | None):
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
    return AppRun(place, None, answers.get("train", sum(answers.values())) > 0)


def _run_by_wire(config: RunConfig, app: App, copy: Workspace, folder: Path) -> Recording:
    """The second run. Its failure is only recorded."""
    wired, folder = Recording(), folder.resolve()
    folder.mkdir()
    settings = _saving_to(folder, copy.settings)
    copy.unlink_written()
    app = replace(app, folder=copy.app, imposed=app.imposed | {"channel"})
    config = config.model_copy(update={"channel": "wired"})
    try:
        with chdir(copy.cwd):
            link = Link(config, app, config.clients or DEFAULT_CLIENTS)
            _play(config, app, link, settings, wired, copy.work)
    except (Exception, SystemExit) as cause:
        traceback.print_exc()
        wired.failure = wired.failure or f"{type(cause).__name__}: {cause}"
    copy.move_written(folder)
    return wired


def _saving_to(folder: Path, settings: Settings) -> Settings:
    return settings | ({MODEL_KEY: str(folder / MODEL)} if MODEL_KEY in settings else {})


def _play(
    config: RunConfig,
    app: App,
    link: Link,
    settings: Settings,
    run: Recording,
    work: Path = Path(),
) -> dict[str, int]:
    """Import the app here, run it in `work`, and give how many messages its clients answered."""
    packages = {re.split("[.:]", str(reference))[0] for reference in app.references}
    seed = config.seed if config.with_wired or "seed" in config.model_fields_set else None
    count, attack = config.clients or DEFAULT_CLIENTS, "attackers" in app.imposed
    with ExitStack() as stack:
        stack.enter_context(link.imposed())
        if config.threads:
            stack.enter_context(_limit_threads(config.threads))
        sys.path.insert(0, str(app.folder))
        stack.callback(sys.path.remove, str(app.folder))
        stack.enter_context(fresh_start(seed, packages))
        server, client = map(_load, app.references, (ServerApp, ClientApp))
        clients, node_configs = Clients(client, seed), link.node_configs
        if attack and config.attackers:
            stack.enter_context(train_through(Attackers(config, clients, count).train))
            node_configs = with_attack_power(config, node_configs, count)
        if config.with_wired:
            stack.enter_context(observe_arrays(run.note_arrays))
        with chdir(work), observe_rounds(run.note_round), _app_code():
            try:
                run_local(server, clients, count, settings, node_configs=node_configs)
            except Exception as cause:
                run.failure = f"{type(cause).__name__}: {cause}"
                raise
    return clients.answers


@contextmanager
def _limit_threads(threads: int) -> Iterator[None]:
    """Of torch and of NumPy's libraries. Their number shows in the last bits of a sum."""
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with threadpool_limits(threads, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def _save_wired(air: Summary, wired: Recording, folder: Path) -> Summary | None:
    if not wired.rounds:
        return None
    summary = summarise(wired.rounds, partition_of)
    settings = air.config | {"aggregator": summary.config["aggregator"]}
    summary, folder = as_wired(replace(summary, config=settings)), _free(folder, RESULTS)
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
    config: RunConfig, app: App, link: Link, air: Recording, folder: Path
) -> tuple[Path, Summary | None]:
    folder = _free(folder, (CONFIG, *RESULTS, *[WIRED] * config.with_wired))
    write_atomically(folder / CONFIG, config.to_toml(only=config.model_fields_set))
    if not air.rounds:
        title = f"{Path(config.app or '').name}, with nothing over the air"
        options = markup.Table(("option", "value"), [("app", config.app), *_own(app).items()])
        page = markup.render("no_air", title, lead=f"In this run, {_NO_AIR}.", options=options)
        write_atomically(folder / REPORT, page)
        return folder, None
    summary = _summarise(config, app, link, air)
    if config.tensorboard:
        board.write_board(folder, summary.history)
    save_results(folder, summary, air.rounds[-1][1])
    return folder, summary


def _summarise(config: RunConfig, app: App, link: Link, air: Recording) -> Summary:
    summary = summarise(air.rounds, partition_of)
    ours = {"app": config.app, "clients": config.clients or DEFAULT_CLIENTS}
    summary = link.describe(replace(summary, config=ours | summary.config | _own(app)))
    return as_wired(summary) if link.is_wired else summary


def _own(app: App) -> dict[str, Any]:
    return {f"run-config: {key}": value for key, value in app.settings.items()}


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

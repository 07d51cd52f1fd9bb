"""From a sweep's plan to its finished runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

from oacfl.channel.threads import count_cores
from oacfl.experiment import board
from oacfl.experiment import folder as files
from oacfl.experiment.config import RunConfig, build_config
from oacfl.experiment.folder import PLAN, Summary
from oacfl.experiment.report.metrics import headline, show_metric, title_of
from oacfl.experiment.sweep import inputs, tasks
from oacfl.experiment.sweep.app_settings import for_a_run
from oacfl.experiment.sweep.pages import write_results
from oacfl.experiment.sweep.plan import Case, Sweep
from oacfl.experiment.sweep.remarks import fold
from oacfl.experiment.sweep.results import CaseResult
from oacfl.experiment.sweep.workers import Workers, open_workers
from oacfl.files import resolve, write_atomically

__all__ = ["PLAN", "SweepWatcher", "check_folder", "run_sweep"]


class SweepWatcher(Protocol):
    def note(self, text: str) -> None: ...

    def begin(self, folder: Path, runs: int, done: int, jobs: int) -> None: ...

    def advance(self, status: str) -> None:
        """Called when a run has ended."""


def check_folder(out: Path | None, resume: bool) -> None:
    if out is None:
        if resume:
            raise ValueError("resume needs out, the folder of the sweep to continue")
    elif not (out / PLAN).is_file():
        files.check_unused(out)
    elif not resume:
        raise ValueError(
            f"{out} holds a sweep; add --resume to continue it, or choose another --out"
        )


def run_sweep(
    sweep: Sweep,
    out: Path | None,
    jobs: int | None,
    watcher: SweepWatcher,
    scheduler: str | None = None,
) -> list[CaseResult]:
    """Do the runs that the folder lacks. It is not created until every case has been checked.

    Args:
        scheduler: The address of a Dask scheduler, whose workers do them in this machine's place.
    """
    results = [CaseResult(case) for case in sweep.expand()]
    digest, more = cache(inputs.digest_of), list(map(Path, sweep.inputs))
    configs: dict[str, RunConfig] = {}  # by the name of the run's folder, as are its cases
    cases: dict[str, list[CaseResult]] = {}
    for seed in sweep.seeds:
        for result in results:
            try:
                config = _config(result.case, seed)
            except ValueError as cause:
                result.refusal = str(cause)
                continue
            result.folders[seed] = name = inputs.folder_name(config, digest, more)
            configs.setdefault(name, config)
            cases.setdefault(name, []).append(result)
    done = {name for name in configs if out and (out / "runs" / name / files.SUMMARY).exists()}
    if out:
        configs = _as_stored(configs, out / "runs")
        for note in _stale_notes(configs, more, [out / "runs" / name for name in done]):
            watcher.note(note)
    missing = {name: config for name, config in configs.items() if name not in done}

    with _open(list(missing.values()), more, jobs, scheduler, watcher) as workers:
        _check_cases(sweep, results, missing, workers, watcher)
        accepted = [name for name in configs if cases[name][0].refusal is None]
        names = [name for name in accepted if name in missing]
        with files.lock_folder(out, Path("sweeps")) as folder:
            write_atomically(folder / PLAN, sweep.to_toml())
            (parent := resolve(folder / "runs")).mkdir(exist_ok=True)
            watcher.begin(folder, len(accepted), len(accepted) - len(names), workers.jobs)
            placed = [
                configs[name].model_copy(update={"out": str(parent / name), "resume": True})
                for name in names
            ]
            for at, (failure, _) in workers.run(tasks.train, placed):
                seed, owners = placed[at].seed, cases[names[at]]
                for result in owners if failure is not None else ():
                    result.failures[seed] = failure or ""
                status = _headline(parent / names[at]) if failure is None else f"failed: {failure}"
                watcher.advance(f"{owners[0].case.name}, seed {seed}: {status}")
            for name in done:
                if configs[name].tensorboard and not (parent / name / board.FOLDER).exists():
                    board.check_installed()
                    board.write_board(parent / name, Summary.load(parent / name).history)
            for result in results:
                result.load(parent)
            write_results(folder, sweep, results)
    return results


def _open(
    configs: Sequence[RunConfig],
    more: Sequence[Path],
    jobs: int | None,
    scheduler: str | None,
    watcher: SweepWatcher,
) -> AbstractContextManager[Workers]:
    has_radios = any(config.channel == "radio" for config in configs)  # there is one testbed
    if scheduler is None or not configs:
        return open_workers(1 if has_radios else max(1, min(jobs or count_cores(), len(configs))))
    if has_radios:
        raise ValueError("the channel radio uses your one testbed; leave out --scheduler")
    if find_spec("distributed") is None:
        raise ValueError("scheduler needs Dask; in oacfl's folder, run: pip install '.[dask]'")
    from oacfl.experiment.sweep.cluster import open_cluster

    paths = {path for config in configs for path in inputs.input_paths(config)}
    return open_cluster(scheduler, [*paths, *more], jobs, watcher.note)


def _check_cases(
    sweep: Sweep,
    results: list[CaseResult],
    missing: Mapping[str, RunConfig],
    workers: Workers,
    watcher: SweepWatcher,
) -> None:
    """Record each case's refusal and notes, and say them before the long wait."""
    open_runs = (
        [missing[n] for n in result.folders.values() if n in missing] for result in results
    )
    unchecked = [(result, runs[0]) for result, runs in zip(results, open_runs, strict=True) if runs]
    notes: dict[str, None] = {}
    for at, (refusal, about) in sorted(workers.run(tasks.check, [run for _, run in unchecked])):
        unchecked[at][0].refusal = refusal
        notes |= dict.fromkeys(about)
    if all(result.refusal for result in results):
        which = f"every case is refused; {results[0].case.name}: " if len(results) > 1 else ""
        raise ValueError(f"{which}{results[0].refusal}")
    refusals = fold([(r.case.name, f"is refused: {r.refusal}") for r in results if r.refusal], " ")
    for note in (*notes, *sweep.unused_notes(), *(refusal.text for refusal in refusals)):
        watcher.note(note)


def _config(case: Case, seed: int) -> RunConfig:
    """One thread per run, so that a result does not depend on the number of jobs."""
    return build_config({"threads": 1, **for_a_run(case.options), "seed": seed})


def _as_stored(configs: Mapping[str, RunConfig], parent: Path) -> dict[str, RunConfig]:
    """Where an earlier release has begun a sweep, all its runs read their table as that one did."""
    rules: dict[str, dict[str, Any]] = {}
    for name, config in configs.items():
        is_open = not (config.app or config.legacy_table or config.table_rules)
        if is_open and not rules.get(config.data) and (parent / name / files.CONFIG).exists():
            rules[config.data] = files.reading_rules(parent / name)
    return {name: c.model_copy(update=rules.get(c.data)) for name, c in configs.items()}


def _stale_notes(
    configs: Mapping[str, RunConfig], more: Sequence[Path], done: Sequence[Path]
) -> Iterable[str]:
    """Which of its other files an app reads is not known."""
    apps = {config.app: config for config in configs.values() if config.app}
    for app, config in apps.items() if done else ():
        oldest = min((folder / files.SUMMARY).stat().st_mtime for folder in done)
        known = [*more, *inputs.input_paths(config)]
        if file := next(inputs.changed_since(Path(app), oldest, known), None):
            yield (
                f"{file} is newer than the finished runs, which still count; if the app reads it, "
                f"name it with --input, and they are done anew"
            )


def _headline(run: Path) -> str:
    name = headline(metrics := Summary.load(run).metrics)
    return f"{title_of(name)} " * (name != "accuracy") + show_metric(name, metrics.get(name))

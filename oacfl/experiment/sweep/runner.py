"""From a sweep's plan to its finished runs."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Protocol

from oacfl.channel.threads import count_cores
from oacfl.experiment import folder as files
from oacfl.experiment.config import RunConfig, build_config
from oacfl.experiment.folder import Summary
from oacfl.experiment.sweep import workers
from oacfl.experiment.sweep.pages import write_results
from oacfl.experiment.sweep.plan import Case, Sweep
from oacfl.experiment.sweep.results import CaseResult
from oacfl.files import write_atomically

PLAN = "sweep.toml"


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
    sweep: Sweep, out: Path | None, jobs: int | None, watcher: SweepWatcher
) -> list[CaseResult]:
    """Do the runs that the folder lacks. It is not created until every case has been checked."""
    results = [CaseResult(case) for case in sweep.expand()]
    digest = cache(_digest)
    runs: dict[str, tuple[RunConfig, list[CaseResult]]] = {}  # by the name of the run's folder
    for seed in sweep.seeds:
        for result in results:
            try:
                config = _config(result.case, seed)
            except ValueError as cause:
                result.refusal = str(cause)
                continue
            result.folders[seed] = name = _folder_name(config, digest)
            runs.setdefault(name, (config, []))[1].append(result)
    if any(config.channel == "radio" for config, _ in runs.values()):
        jobs = 1  # there is one testbed
    missing = [
        name for name in runs if not (out and (out / "runs" / name / files.SUMMARY).exists())
    ]
    jobs = max(1, min(jobs or count_cores(), len(missing)))

    with workers.open_workers(jobs) as run:
        _check_cases(sweep, results, set(missing), run, watcher)
        runs = {name: entry for name, entry in runs.items() if entry[1][0].refusal is None}
        missing = [name for name in missing if name in runs]
        with files.lock_folder(out, Path("sweeps")) as folder:
            write_atomically(folder / PLAN, sweep.to_toml())
            watcher.begin(folder, len(runs), len(runs) - len(missing), jobs)
            configs = [
                runs[name][0].model_copy(
                    update={"out": str(folder / "runs" / name), "resume": True}
                )
                for name in missing
            ]
            for at, (failure, _) in run(workers.train, configs):
                config, owners = runs[missing[at]]
                if failure is None:
                    status = f"{Summary.load(folder / 'runs' / missing[at]).accuracy:.2%}"
                else:
                    status = f"failed: {failure}"
                    for result in owners:
                        result.failures[config.seed] = failure
                watcher.advance(f"{owners[0].case.name}, seed {config.seed}: {status}")
            for result in results:
                result.load(folder / "runs")
            write_results(folder, sweep, results)
    return results


def _check_cases(
    sweep: Sweep,
    results: list[CaseResult],
    missing: set[str],
    run: workers.Runner,
    watcher: SweepWatcher,
) -> None:
    """Record each case's refusal and notes, and say them before the long wait."""
    unchecked = [result for result in results if missing.intersection(result.folders.values())]
    configs = [_config(result.case, sweep.seeds[0]) for result in unchecked]
    notes: dict[str, None] = {}
    for at, (refusal, about_data) in run(workers.check, configs):
        unchecked[at].refusal = refusal
        notes |= dict.fromkeys(about_data)
    if all(result.refusal for result in results):
        which = f"every case is refused; {results[0].case.name}: " if len(results) > 1 else ""
        raise ValueError(f"{which}{results[0].refusal}")
    refusals = [f"{r.case.name} is refused: {r.refusal}" for r in results if r.refusal]
    for note in (*notes, *sweep.unused_notes(), *refusals):
        watcher.note(note)


def _config(case: Case, seed: int) -> RunConfig:
    """One thread a run, so that a result does not depend on the number of jobs."""
    return build_config({"threads": 1, **case.options, "seed": seed})


def _folder_name(config: RunConfig, digest: Callable[[Path], str]) -> str:
    """It changes with the options and with the content of the input files, and with nothing else.

    So a sweep can be edited and resumed, and never takes an old run for one with new inputs.
    """
    identity = config.model_dump(exclude_defaults=True)
    if config.has_budget:
        identity |= config.model_dump(
            include=config.model_fields_set & {"scheme", "levels", "digits"}
        )
    for option in identity.keys() & (paths := {"data": config.data, **config.files()}):
        if (path := Path(paths[option])).is_absolute():
            identity[option] = digest(path) + identity[option].removeprefix(paths[option])
    code = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:12]
    words = re.sub(r"[^a-z0-9.]+", "-", f"{Path(config.channel).name} {config.aggregator}".lower())[
        :60
    ]
    return f"{words}-seed-{config.seed}-{code}"


def _digest(path: Path) -> str:
    """Of a file, or of the files in a folder. A run refuses what cannot be read here."""
    digests = []
    try:
        for member in sorted(filter(Path.is_file, path.iterdir() if path.is_dir() else [path])):
            with member.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    except OSError:
        return str(path)
    return " ".join(digests) or str(path)

"""The built-in job, from options to a finished run folder."""

from __future__ import annotations

import io
import logging
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from flwr.app import ArrayRecord, ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp

from oacfl.codec.options import CodecOptions
from oacfl.experiment import board
from oacfl.experiment import folder as files
from oacfl.experiment.aggregation import (
    Aggregation,
    load_kernels,
    open_aggregation,
)
from oacfl.experiment.attacks import with_attack_power
from oacfl.experiment.checkpoint import Checkpoint
from oacfl.experiment.client import MODEL_FAILED, build_client, repeatable
from oacfl.experiment.config import MODELS, RunConfig
from oacfl.experiment.coverage import coverage
from oacfl.experiment.data import Dataset, load_dataset
from oacfl.experiment.data.partition import Rows, partition
from oacfl.experiment.folder import Summary, air_of
from oacfl.experiment.history import RoundRecord
from oacfl.experiment.models import build_model, choose_device
from oacfl.experiment.models.own import ModelError, blaming, build_own_model, with_its_imports
from oacfl.experiment.report import write_report
from oacfl.experiment.report.describe import classify_air
from oacfl.experiment.sampling import SampledGrid, sample_clients
from oacfl.experiment.training import evaluate, evaluate_regression, try_out
from oacfl.experiment.unused import unused_notes
from oacfl.experiment.watcher import Watcher
from oacfl.files import write_atomically
from oacfl.flower.local import FIRST_NODE_ID, LocalGrid, run_local
from oacfl.flower.report import RoundReport
from oacfl.link import LinkOptions


def check_job(config: RunConfig, dataset: Dataset) -> list[str]:
    """Raise what `run_job` would raise before it creates its folder, and give its notes."""
    if config.tensorboard:
        board.check_installed()
    with (
        _settled(config, dataset) as (config, shares, model, notes),
        open_aggregation(config, len(shares), ArrayRecord(model.state_dict())),
    ):
        return [*dataset.notes, *notes]


def run_job(
    config: RunConfig,
    watcher: Watcher,
    dataset: Dataset | None = None,
    report: bool = True,
    stated: Collection[str] = (),
) -> Summary:
    """Train, or go on training. No folder is created until all the options have been checked.

    Args:
        dataset: The data that `config` names, if it is loaded already.
        report: Whether to draw the page and the plot.
        stated: Options to name if they have no effect, even though they have their default.
    """
    choose_device(config.device)
    if config.tensorboard:
        board.check_installed()
    with ThreadPoolExecutor(1) as meanwhile:
        # Loading the digits imports SciPy, as numba does, and two threads could clash over that.
        if dataset is None and config.data != "digits":
            meanwhile.submit(load_kernels, config)
        data = dataset or load_dataset(config)
        inputs = data.checksum()
    for note in data.notes if dataset is None else ():
        watcher.note(note)
    with ExitStack() as stack:
        config, shares, model, notes = stack.enter_context(_settled(config, data))
        for note in (*notes, *unused_notes(config, stated)) if report else ():
            watcher.note(note)
        first = ArrayRecord(model.state_dict())
        stack.enter_context(_quiet_and_repeatable(config.threads or 1))
        aggregation = stack.enter_context(open_aggregation(config, len(shares), first))
        folder = stack.enter_context(files.claim_folder(config))

        config = aggregation.config
        for note in aggregation.notes:
            watcher.note(note)
        for path in (*map(Path, config.files().values()), *config.model_files()):
            inputs = zlib.crc32(path.read_bytes(), inputs)
        state = _first_state(config, folder, inputs, first)
        write_atomically(folder / files.CONFIG, config.to_toml())
        watcher.begin(config, folder, len(state.history))
        followers: list[Callable[[RoundRecord], None]] = [watcher.advance]
        if config.tensorboard:
            followers.insert(0, stack.enter_context(board.open_board(folder, state.history)))
        test = partial(_test, config, model, data)
        server = _build_server(aggregation, state, folder, test, followers)
        client = build_client(config, data, shares, model)
        node_configs = with_attack_power(config, aggregation.node_configs, len(shares))
        run_local(server, client, len(shares), node_configs=node_configs)

        model.load_state_dict({name: torch.from_numpy(a) for name, a in state.model.items()})
        torch.save(model.cpu().state_dict(), saved := io.BytesIO())
        write_atomically(folder / files.MODEL, saved.getvalue())
        parameters = sum(array.size for array in state.model.values())
        uplink = aggregation.uplink
        air = air_of(config.channel) if uplink is None else classify_air(uplink)
        facts = (config.settings(), state.history, parameters, data.classes, data.scaling)
        heard = coverage(uplink, aggregation.attendance, state.history, len(shares))
        notes = [*data.notes, *notes, *aggregation.notes]
        summary = replace(
            Summary(*facts, air=air, notes=notes, **heard),
            commonest_share=data.commonest_share,
            diverged=["loss"] * (state.history[-1].loss is None),
        )
        files.write_rounds(folder, state.history)
        if report:
            wired = None
            if config.with_wired and air != "wired":
                wired = run_job(_wired(config, folder), watcher.wired(), data, report=False)
            write_report(folder, summary, state.samples, config, wired)
        summary.save(folder)  # last, so that it marks a complete folder
    return summary


@contextmanager
def _settled(
    config: RunConfig, dataset: Dataset
) -> Iterator[tuple[RunConfig, list[Rows], torch.nn.Module, list[str]]]:
    """The options with their defaults filled in, the clients' rows, the first model, and notes."""
    shares = partition(dataset, config)
    for name, count in (("attackers", config.attackers), ("sample", config.sample or 0)):
        if count > len(shares):
            raise ValueError(f"{name} must be at most the {len(shares)} clients; got {count}")
    # The thread count shows in the last bits of a sum, so a resumed run must find it recorded.
    threads = config.threads or (1 if config.model == "mlp" else torch.get_num_threads())
    settled = {"clients": len(shares), "threads": threads}
    if not config.has_budget:
        constellation = config.build_constellation(config.sample or len(shares))
        settled |= {"levels": constellation.levels, "digits": constellation.digits}
    config = config.model_copy(update=settled)
    shape, device = dataset.train_x.shape[1:], choose_device(config.device)
    if config.model in MODELS:
        model = build_model(config.model, shape, dataset.outputs, config.seed)
        yield config, shares, model.to(device), []
        return
    with with_its_imports(config):
        model = build_own_model(config, shape, dataset.outputs).to(device)
        yield config, shares, model, try_out(config, model, dataset, list(map(len, shares)))


def _test(
    config: RunConfig, model: torch.nn.Module, data: Dataset, report: RoundReport, new: ArrayRecord
) -> RoundRecord:
    with blaming(config, f"while testing after round {report.round}"), repeatable(config):
        if not data.is_regression:
            return RoundRecord.of(report, *evaluate(model, new, data))
        metrics = evaluate_regression(model, new, data)
    return replace(RoundRecord.of(report, None, metrics.pop("loss", None)), metrics=metrics)


def _wired(config: RunConfig, folder: Path) -> RunConfig:
    """The same job on Flower's own strategy, or with the mean where Flower lacks the aggregator."""
    air = {
        *LinkOptions.model_fields,
        *CodecOptions.model_fields,
        "testbed",
        "firmware",
        "with_wired",
    }
    place = {"out": str(folder / files.WIRED), "resume": True}
    mean = RunConfig(**config.model_dump(exclude=air) | place, channel="wired")
    same = mean.model_copy(update={"aggregator": config.aggregator})
    try:
        with open_aggregation(same, config.clients or 1):
            return same
    except ValueError:
        return mean


def _first_state(config: RunConfig, folder: Path, inputs: int, model: ArrayRecord) -> Checkpoint:
    if not (folder / files.CHECKPOINT).exists():
        return Checkpoint.start(inputs, model)
    state = Checkpoint.load(folder / files.CHECKPOINT)
    if state.inputs != inputs:
        raise ValueError(f"the input files have changed since the run in {folder} began")
    if {n: a.shape for n, a in state.model.items()} != {n: a.shape for n, a in model.items()}:
        raise ValueError(
            f"the checkpoint in {folder} holds another model than {files.CONFIG} names"
        )
    if len(state.history) > config.rounds:
        raise ValueError(f"the run in {folder} has done {len(state.history)} rounds already")
    return state


def _build_server(
    aggregation: Aggregation,
    state: Checkpoint,
    folder: Path,
    test: Callable[[RoundReport, ArrayRecord], RoundRecord],
    followers: Sequence[Callable[[RoundRecord], None]],
) -> ServerApp:
    """Flower's `Strategy.start` always begins at round 1, so this job has a loop of its own."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        assert isinstance(grid, LocalGrid)
        arrays = state.restore(aggregation, grid)
        for number in range(len(state.history) + 1, aggregation.config.rounds + 1):
            sample = sample_clients(aggregation.config, len(grid.contexts), number)
            shown = SampledGrid(grid, [FIRST_NODE_ID + client for client in sample])
            messages = aggregation.strategy.configure_train(number, arrays, ConfigRecord(), shown)
            # Flower samples in random order, which a user's model could remember.
            replies = grid.send_and_receive(sorted(messages, key=lambda m: m.metadata.dst_node_id))
            for reply in replies:
                if reply.has_error() and reply.error.code == MODEL_FAILED:
                    raise ModelError(reply.error.reason)
            arrays, report = aggregation.aggregate(number, arrays, replies)
            del replies  # by wire, a model from each client
            state.history.append(test(report, arrays))
            state.samples = report.samples
            state.capture(arrays, aggregation, grid)
            state.save(folder / files.CHECKPOINT)
            files.write_rounds(folder, state.history)
            for follow in followers:
                follow(state.history[-1])

    return app


@contextmanager
def _quiet_and_repeatable(threads: int) -> Iterator[None]:
    log, cudnn = logging.getLogger("flwr"), torch.backends.cudnn
    level, threads_before, deterministic = log.level, torch.get_num_threads(), cudnn.deterministic
    log.setLevel(logging.WARNING)
    torch.set_num_threads(threads)
    cudnn.deterministic = True
    try:
        yield
    finally:
        log.setLevel(level)
        torch.set_num_threads(threads_before)
        cudnn.deterministic = deterministic

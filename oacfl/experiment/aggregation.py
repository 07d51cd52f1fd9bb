"""From a run's options to the strategy that aggregates: over the air, or by a baseline."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg, Strategy

from oacfl.channel.baselines import OrthogonalUplink
from oacfl.channel.ledger import Attendance
from oacfl.channel.uplink import Transmission, Uplink, default_scheme
from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function
from oacfl.experiment.config import RunConfig
from oacfl.experiment.plugins import Opened, open_plugin
from oacfl.experiment.unused import unused_options
from oacfl.flower.local import FIRST_NODE_ID
from oacfl.flower.report import RoundReport
from oacfl.flower.strategy import OverTheAir
from oacfl.flower.wire import read_arrays
from oacfl.receiver.options import ReceiverOptions
from oacfl.schemes import Scheme
from oacfl.schemes.base import LINEAR

_EVERYONE: dict[str, Any] = {"min_train_nodes": 1, "min_available_nodes": 1}


@dataclass(frozen=True)
class Aggregation:
    """A run's strategy. `optimiser` is the Flower strategy inside it, or the same object.

    `uplink` is None for a wired run. Floats that are uploaded are only charged to it. `config`
    holds what a budget of airtime has chosen, and `notes` says that in words.
    """

    config: RunConfig
    strategy: Strategy
    optimiser: FedAvg
    node_configs: Sequence[Mapping[str, Any]] | None = None
    uplink: Uplink | None = None
    attendance: Attendance = field(default_factory=Attendance)
    notes: Sequence[str] = ()

    def aggregate(
        self, server_round: int, model: ArrayRecord, replies: list[Message]
    ) -> tuple[ArrayRecord, RoundReport]:
        if isinstance(self.strategy, OverTheAir):
            model = self.strategy.aggregate_train(server_round, replies)[0] or model
            assert self.strategy.last_round is not None
            return model, self.strategy.last_round
        # Flower samples in random order, and the order of a float sum shows in its last bits.
        replies = sorted(replies, key=lambda reply: reply.metadata.src_node_id)
        report = RoundReport(server_round, self.config.aggregator)
        report.left_out = {
            r.metadata.src_node_id: str(r.error.reason) for r in replies if r.has_error()
        }
        replies = [reply for reply in replies if reply.has_content()]
        report.results = report.parameters = sum(math.prod(a.shape) for a in model.values())
        report.downlink_bytes = sum(len(array.data) for array in model.values())
        if isinstance(self.uplink, OrthogonalUplink):
            replies = self._upload(self.uplink, replies, report)
        report.nodes, report.exchanges, report.errors = len(replies), 1, 0
        with np.errstate(all="ignore"):  # under attack, a float mean is expected to overflow
            return self.strategy.aggregate_train(server_round, replies)[0] or model, report

    def _upload(
        self, uplink: OrthogonalUplink, replies: list[Message], report: RoundReport
    ) -> list[Message]:
        """The replies of the clients that are scheduled, each of which pays for its floats."""
        nodes = tuple(reply.metadata.src_node_id - FIRST_NODE_ID for reply in replies)
        asked = Transmission(
            Constellation(), report.results, round=report.round, nodes=nodes, ledger=report.ledger
        )
        chosen = uplink.schedule(asked, len(nodes))
        report.channel_uses = uplink.charge(asked.among(chosen), len(chosen), 32 * report.results)
        report.warnings += self.attendance.add(report.ledger)
        return [replies[at] for at in chosen]


@contextmanager
def open_aggregation(
    config: RunConfig, clients: int, model: ArrayRecord | None = None
) -> Iterator[Aggregation]:
    """Check the options that concern aggregation, and start what the channel needs.

    With the `model`, a budget of airtime is checked and settled now, and else in the first round.
    """
    aggregator = Function.named(config.aggregator)
    senders, stated = config.sample or clients, config.model_fields_set
    constellation = config.build_constellation(senders)
    if _sends_floats(config):
        strategy = _float_strategy(config, aggregator)
        yield Aggregation(config, strategy, strategy, uplink=_uploads(config, clients))
        return
    signal = _signal(config, constellation, senders)
    if config.channel == "analog" and aggregator.kind not in LINEAR:
        raise ValueError(f"analog OAC can compute only the mean; got aggregator {aggregator.name}")
    with open_uplink(config, clients) as (uplink, node_configs):
        if "scheme" not in stated and (own := default_scheme(uplink)):
            config = config.model_copy(update={"scheme": own})
            signal = _signal(config, constellation, senders)
        optimiser = _optimiser(config)
        wrapper = OverTheAir(
            optimiser,
            aggregator,
            channel=uplink,
            error_feedback=config.error_feedback,
            compression=config.compression,
            airtime=config.airtime if config.has_budget else None,
            seed=config.seed,
            returns="model",
            **signal,
            **config.values_of(ReceiverOptions),
        )
        notes = []
        if config.has_budget and model is not None:
            digits = config.digits if "digits" in stated else None
            wrapper.fit_to_airtime(read_arrays(model), senders, config.rounds, digits=digits)
            config, notes = _with_choice(config, wrapper.scheme), [wrapper.describe_choice()]
        yield Aggregation(
            config, wrapper, optimiser, node_configs, uplink, wrapper.attendance, notes
        )


def _signal(config: RunConfig, constellation: Constellation, senders: int) -> dict[str, Any]:
    """The arguments of `OverTheAir` for the scheme, without what a budget is to choose."""
    stated = config.model_fields_set
    scheme, receiver = config.build_scheme(constellation), config.build_receiver()
    signal: dict[str, Any] = {"scheme": scheme}
    if not config.has_budget:
        receiver.check(scheme.constellation, senders, scheme)
    elif config.channel != "analog":
        signal = {"scheme": config.scheme} if "scheme" in stated else {}
        if "levels" in stated or config.constellation:
            signal["constellation"] = constellation
    return signal


def _with_choice(config: RunConfig, scheme: Scheme) -> RunConfig:
    """The ranks change from round to round, so the compression stays open."""
    if "levels" in unused_options(config):  # the scheme was given, and fixes them
        return config
    chosen: dict[str, Any] = {"levels": scheme.levels, "digits": scheme.constellation.digits}
    if "scheme" not in config.model_fields_set:
        chosen["scheme"] = scheme.name
    return config.model_copy(update=chosen)


def load_kernels(config: RunConfig) -> None:
    """Pay now for numba's start, which would otherwise delay the first round by a second."""
    if not _sends_floats(config):
        Constellation().decode(np.zeros((1, 8), np.complex64), nodes=1)


@contextmanager
def open_uplink(config: RunConfig, clients: int) -> Iterator[Opened]:
    if config.is_simulated:
        yield _uploads(config, clients) or config.build_channel(config.seed, clients), None
    else:
        with open_plugin(config, clients) as opened:
            yield opened


def _sends_floats(config: RunConfig) -> bool:
    return config.channel == "wired" or config.uploaded == "float32"


def _uploads(config: RunConfig, clients: int) -> OrthogonalUplink | None:
    if not config.uploaded:
        return None
    return OrthogonalUplink(air=config.build_channel(config.seed, clients))


def _optimiser(config: RunConfig) -> FedAvg:
    rate = config.server_learning_rate
    if config.strategy == "fedavg" and rate is None:
        return FedAvg(**_EVERYONE)
    if config.strategy in ("fedavg", "fedavgm"):
        momentum = 0.9 if config.strategy == "fedavgm" else 0.0
        return flower.FedAvgM(
            server_learning_rate=rate or 1.0, server_momentum=momentum, **_EVERYONE
        )
    kinds: dict[str, Any] = {
        "fedadam": flower.FedAdam,
        "fedadagrad": flower.FedAdagrad,
        "fedyogi": flower.FedYogi,
    }
    optimiser: FedAvg = kinds[config.strategy](eta=rate or 0.01, **_EVERYONE)
    return optimiser


def _float_strategy(config: RunConfig, aggregator: Function) -> FedAvg:
    if aggregator.kind == "mean":
        return _optimiser(config)
    if config.strategy == "fedavg" and config.server_learning_rate is None:
        if aggregator.kind == "median":
            return flower.FedMedian(**_EVERYONE)
        if aggregator.kind == "trimmed-mean":
            trim = {} if aggregator.parameter is None else {"beta": aggregator.parameter}
            return flower.FedTrimmedAvg(**(_EVERYONE | trim))
    subject, remedy = (
        f"the channel {config.channel} runs",
        "The channel orthogonal-quantised offers",
    )
    if config.uploads:
        subject, remedy = "uploads of float32 run", "Uploads that are quantised offer"
    raise ValueError(
        f"{subject} Flower's own strategies, which offer mean with any "
        f"optimiser, and median and trimmed-mean with plain fedavg; got {aggregator.name} with "
        f"{config.strategy}. {remedy} every function without errors"
    )

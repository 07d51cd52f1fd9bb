"""The steps that need the fusion node and one node, and then all of them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from oacfl.core.constellation import Constellation
from oacfl_radio.doctor.services import judge_link
from oacfl_radio.protocol import StockController, run_job
from oacfl_radio.protocol.agent import Agent
from oacfl_radio.protocol.controller import AnyController
from oacfl_radio.selftest.results import Result, judged

# The RMS change of a node's offset in one second. The soundings' own noise gives about 15 Hz.
_MAX_DRIFT_HZ = 50.0
_DRIFT_SECONDS = 8
_PARAMETERS = 5000
_EXACT = 0.99


def check_link(fusion: AnyController, agent: Agent[Any], name: str) -> Iterator[Result]:
    fusion.synchronise([agent.node])
    link, status = fusion.links[agent.node], agent.status
    finding = judge_link(name, link, anyone_heard=True)
    ppm = status.correction_hz / fusion.settings.frequency_hz * 1e6
    measured = finding.detail
    if link.heard:
        measured += (
            f", at a TX gain of {status.tx_gain_db:g} dB; its oscillator is {ppm:+.1f} ppm off"
        )
    texts = measured, "in sync", finding.remedy
    holds = finding.status == "ok"
    yield judged("link", name, holds, texts, tx_gain_db=status.tx_gain_db, offset_ppm=ppm)


def check_drift(fusion: AnyController, agent: Agent[Any], name: str) -> Iterator[Result]:
    offsets_hz = []
    with fusion.operation():
        for _ in range(_DRIFT_SECONDS + 1):
            before = fusion.now()
            if (link := fusion.sound([agent.node])[0]).heard:
                offsets_hz.append(link.cfo_hz - agent.status.correction_hz)
            fusion.sleep_until(before + 1)
    if len(offsets_hz) < 2:
        return
    drift_hz = np.sqrt(np.mean(np.diff(offsets_hz) ** 2))
    texts = (
        f"{drift_hz:.0f} Hz in a second",
        f"under {_MAX_DRIFT_HZ:.0f} Hz, the measurement's noise included",
        "let this radio and the fusion node's warm up for ten minutes, away from draughts",
    )
    yield judged("drift", name, drift_hz < _MAX_DRIFT_HZ, texts, drift_hz=drift_hz)


def check_sum(fusion: AnyController, agents: Sequence[Agent[Any]]) -> Iterator[Result]:
    """Count the ones among random bits, a bit from each node for each parameter."""
    constellation, nodes = Constellation(2), [agent.node for agent in agents]
    bits = np.random.default_rng(0).integers(2, size=(len(nodes), _PARAMETERS))
    for agent, row in zip(agents, bits, strict=True):
        agent.load("self-test", row, constellation)
    errors, seconds = -bits.sum(axis=0), 0.0
    for burst in run_job(
        fusion, nodes, "self-test", _PARAMETERS, constellation, min_nodes=len(nodes)
    ):
        errors[burst.first :][: len(burst.received)] += burst.histograms(constellation)[:, 1]
        seconds += burst.airtime.elapsed_s
    exact, bias = np.mean(errors == 0), errors.mean()
    holds, assumed = exact >= _EXACT, f"{_EXACT:.0%} exact"
    if isinstance(fusion, StockController) and len(nodes) > fusion.spreading:
        holds, assumed = abs(bias) < 0.02 * len(nodes), "no bias, since nodes share codes"
    texts = (
        f"{exact:.2%} of {_PARAMETERS:,} counts from {len(nodes)} node{'s' * (len(nodes) > 1)} are "
        f"exact, with a bias of {bias:+.3f}, in {seconds:.2f} s",
        assumed,
        "look for interference on this carrier, and move the nodes to similar distances",
    )
    yield judged("sum", "fusion", holds, texts, exact=exact, bias=bias, seconds=seconds)

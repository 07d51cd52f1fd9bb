"""A run in words: the sentence that opens its report, and what its reader must not overlook."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any

from oacfl.experiment.config import show
from oacfl.experiment.coverage import simulated_air
from oacfl.experiment.folder import Air, Summary
from oacfl.experiment.report.metrics import headline, show_metric, title_of
from oacfl.link import UNFADED, UPLOADS, usual_impairment

_DATA = {"digits": "scikit-learn's digits", "fashion-mnist": "Fashion-MNIST"}
_NETWORKS = {"mlp": "An MLP", "cnn": "A CNN", "resnet20": "A ResNet-20"}
_MODELS = {"rayleigh": "Rayleigh fading", "cell": "a cell", "sionna": "Sionna's urban microcell"}
_EMULATOR = "ip:127.0.0.1:"  # where `oacfl testbed emulate` puts its radios


def classify_air(uplink: object) -> Air:
    """What carries an uplink's signals. The channel radio reaches emulated radios as well."""
    if simulated_air(uplink):
        return "simulated"
    testbed: Any = getattr(uplink, "testbed", None)
    try:
        uris = [host.radio.uri for host in (testbed.fusion, *testbed.nodes)]
    except AttributeError:
        return "unknown"
    return "emulated" if any(uri.startswith(_EMULATOR) for uri in uris) else "real"


def opening_sentence(summary: Summary) -> str:
    config, rounds = summary.config, count(len(summary.history), "round")
    size = count(summary.parameters, "parameter")
    if summary.kind == "job":
        model, data = config.get("model", "mlp"), name_data(config["data"])
        model = _NETWORKS.get(model, f"The model {Path(model).name}")
        what = f"{model} with {size} was trained on {data} for {rounds} by {_clients(config)}"
    else:
        app = f"The Flower app {Path(config['app']).name}" if "app" in config else "A Flower app"
        clients = count(max(record.clients for record in summary.history), "client")
        what = f"{app} trained {size} on its own data for {rounds}, with up to {clients} per round"
        what += f" ({_attack(config)})" * ("attack" in config)
    result = ""
    if summary.accuracy is not None:
        result = f", and reached {summary.accuracy:.2%} accuracy"
        if summary.commonest_share is not None:
            result += f". The commonest class alone gives {summary.commonest_share:.2%}"
    elif (name := headline(summary.metrics)) in summary.metrics:
        result = f", and ended with {title_of(name)} {show_metric(name, summary.metrics[name])}"
    return f"{what}, using the aggregator {config['aggregator']} {_air(summary)}{result}."


def name_data(data: str) -> str:
    return _DATA.get(data, Path(data).name)


def describe_channel(config: Mapping[str, Any], air: Air, is_cell: bool = False) -> str:
    """Such as "simulated air with noise alone at an SNR of 10 dB"."""
    channel, snr = config["channel"], config.get("snr")
    snr = "at an infinite SNR" if snr == "infinite" else f"at an SNR of {show(snr)} dB"
    if air != "simulated":
        return {
            "wired": "a wired network, with no air",
            "emulated": "emulated radios, not real ones, at the SNR of their emulated room",
            "real": "real radios, at the SNR of their room",
        }.get(air, f"the channel {channel}, of which oacfl cannot tell if it is simulated or real")
    snr, effects = "" if is_cell else f" {snr}", []
    if channel not in (*UNFADED, *UPLOADS):
        name = Path(channel).name
        effects.append(_MODELS.get(name, f"the channel model {name}"))
    control = [
        f"{words} {Path(value).name}"
        for words, key in (("power control", "power-control"), ("scheduling", "scheduling"))
        if (value := config.get(key, "auto")) not in ("auto", "all") and channel not in UPLOADS
    ]
    under = f", under {' and '.join(control)}" * bool(control)
    if uploads := _uploads(config):
        values = "floats" if uploads == "float32" else "quantised values"
        through = "".join(f", through {effect}" for effect in effects)
        through += f",{snr}" * bool(snr)
        return f"simulated uploads of {values}, in turn and without error{through}{under}"
    impairment = config.get("impairment", usual_impairment(channel, is_cell))
    if impairment == "measured":
        effects.append("the paper's measured impairments")
    elif impairment != "ideal":
        effects.append(f"the impairments of {Path(impairment).name}")
    return f"simulated air with {' and '.join(effects) or 'noise alone'}{snr}{under}"


def link_lines(summary: Summary) -> dict[str, str]:
    """By label, what a channel that treats its clients differently has done to them."""
    lines = {}
    if summary.participation and summary.upload_uses_per_bit is not None:
        shares = summary.participation
        lines["heard"] = (
            f"{fmean(shares):.0%} of the clients' values, from {min(shares):.0%} to "
            f"{max(shares):.0%} per client"
        )
        if summary.receive_snr_db is not None:
            lines["heard"] += f", at an SNR of {summary.receive_snr_db:.1f} dB"
    if summary.joules:
        lines["energy"] = (
            f"{sum(summary.joules):.3g} J radiated in {summary.seconds_on_air:.3g} s on the air, "
            f"from {min(summary.joules):.3g} to {max(summary.joules):.3g} J per client"
        )
    return lines


def round_remarks(summary: Summary) -> list[str]:
    """Rounds that did not go as planned, in a sentence for each kind."""
    history, remarks = summary.history, []
    rounds = f"of {len(history)} rounds"
    if idle := [record for record in history if not record.clients]:
        cause = next(iter((*idle[-1].left_out.values(), *idle[-1].warnings)), "none was asked")
        remarks.append(
            f"untrained: {len(idle)} {rounds}, in which every client was left out; "
            f"one cause: {cause}"
        )
    if short := [record for record in history if record.clients and record.left_out]:
        names = list(dict.fromkeys(client for record in short for client in record.left_out))
        more = f" and {len(names) - 10} more" * (len(names) > 10)
        remarks.append(
            f"left out: client{'s' * (len(names) > 1)} {', '.join(names[:10])}{more}, in "
            f"{len(short)} {rounds}; one cause: {next(iter(short[-1].left_out.values()))}"
        )
    # The run's own warnings outdate those of the same kind that its rounds gave.
    kinds = tuple(text.partition(":")[0] for text in summary.warnings)
    others = ([w for w in record.warnings if not w.startswith(kinds)] for record in history)
    if warned := [warnings for warnings in others if warnings]:
        remarks.append(f"warnings: in {len(warned)} {rounds}; the last: {warned[-1][0]}")
    remarks += [f"warning: {text}" for text in summary.warnings]
    if summary.diverged:
        remarks.append(f"diverged: {describe_divergence(summary)}")
    return remarks


def describe_divergence(summary: Summary) -> str:
    remedy = "; try a lower --learning-rate" * (summary.kind == "job")
    return f"the last test gave no finite {', '.join(summary.diverged)}{remedy}"


def spans(numbers: Iterable[int]) -> str:
    """Rising numbers, with each unbroken stretch as its ends.

    >>> spans([1, 2, 3, 7])
    '1 to 3, 7'
    """
    groups = groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    stretches = [[number for _, number in pairs] for _, pairs in groups]
    return ", ".join(f"{s[0]} to {s[-1]}" if len(s) > 1 else str(s[0]) for s in stretches)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _clients(config: Mapping[str, Any]) -> str:
    details = []
    if config.get("partition") == "dirichlet":
        details.append(f"Dirichlet {show(config['alpha'])} shares")
    elif config.get("partition") == "shards":
        details.append(f"{count(config['shards-per-client'], 'shard')} per client")
    elif config.get("partition") == "classes":
        classes = config["classes-per-client"]
        details.append(f"{classes} class{'es' * (classes > 1)} per client")
    if "sample" in config:
        details.append(f"{config['sample']} sampled in each round")
    return f"{count(config['clients'], 'client')} ({', '.join([*details, _attack(config)])})"


def _attack(config: Mapping[str, Any]) -> str:
    if not config.get("attackers"):
        return "no attackers"
    attack = f"{count(config['attackers'], 'attacker')} using {config['attack']}"
    if (power := config.get("attack-power-db")) and not _without_superposition(config):
        votes = " on the range votes" * (config.get("attack-power-on") == "votes")
        attack += f" at {power:+g} dB{votes}"
    return attack


def _air(summary: Summary) -> str:
    config, means = summary.config, []
    if not _without_superposition(config):
        scheme = "analog" if config["channel"] == "analog" else config.get("scheme", "generic")
        means += [f"the scheme {scheme}"] * (scheme != "generic")
    if config.get("compression", "none") != "none" and not _sends_floats(config):
        means.append(f"the compression {config['compression']}")
    if "airtime" in config and not _without_superposition(config):
        means.append(f"an airtime of {config['airtime']:g} per parameter")
    return (
        "".join(f"and {text} " for text in means)
        + f"over {describe_channel(config, summary.air, summary.in_cell)}"
    )


def _uploads(config: Mapping[str, Any]) -> str | None:
    return UPLOADS.get(config["channel"]) or config.get("uploads")


def _sends_floats(config: Mapping[str, Any]) -> bool:
    return config["channel"] == "wired" or _uploads(config) == "float32"


def _without_superposition(config: Mapping[str, Any]) -> bool:
    return bool(config["channel"] == "wired" or _uploads(config))

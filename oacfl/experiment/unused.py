"""Which options have no effect in a run, and why.

They are named and not refused, so that one file can serve a comparison of channels.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from oacfl.channel.models.cell_options import CellOptions
from oacfl.codec.options import CodecOptions
from oacfl.experiment.config import ATTACK_STRENGTHS, RunConfig, show
from oacfl.experiment.data.kinds import kind_of
from oacfl.experiment.data.options import BUILT_IN_DATA, DataOptions
from oacfl.link import UNFADED, UPLOADS, AirOptions, LinkOptions
from oacfl.options import typed
from oacfl.receiver.options import ReceiverOptions

Rules = Iterator[tuple[Iterable[str], str]]

_POWER = ("attack_power_db", "attack_power_on")
_QUANTISER = ("levels", "digits", "constellation")
_RECEIVER = ("decoder", "joint_nodes", "screen", "max_repeats")
_COLUMN_LISTS = ("columns", "skip_columns", "keep_columns", "category_columns")
_SIMULATED = AirOptions.model_fields.keys() - {"channel"} | CellOptions.model_fields.keys()
#: The options that decide which clients upload, and how fast.
_UPLOADING = {"snr", "scheduling", "antennas", "csi_snr", "uploads", *CellOptions.model_fields}


def unused_options(config: RunConfig) -> dict[str, str]:
    """The reason for each option that could take another value with the same result."""
    reasons: dict[str, str] = {}
    for rules in (_air, _training, _data):
        for names, reason in rules(config):
            reasons = dict.fromkeys(names, reason) | reasons
    return reasons


def unused_notes(config: RunConfig, stated: Collection[str] = ()) -> list[str]:
    """A sentence for each unused option that is not at its default, or that was `stated`."""
    chosen = {*config.model_dump(exclude_defaults=True), *stated}
    if config.constellation is not None:
        chosen -= {"levels", "digits"}  # the file has set them
    reasons = unused_options(config)
    return [
        f"{typed(name)} = {show(getattr(config, name))} has no effect: {reasons[name]}"
        for name in RunConfig.model_fields
        if name in chosen and name in reasons
    ]


def _air(config: RunConfig) -> Rules:
    channel, link = config.channel, LinkOptions.model_fields.keys() - {"channel"}
    codec = CodecOptions.model_fields.keys() - {"aggregator"}
    if channel not in ("radio", "virtual"):  # the virtual channel refuses a testbed file
        air = "uses no air" if channel == "wired" else "is simulated"
        yield (
            ["testbed"],
            f"no radio takes part, since the channel {channel} {air}. To use the testbed, add "
            "--channel radio",
        )
        yield ["firmware"], "no radio takes part; add --channel virtual, or --channel radio"
    if channel == "wired":
        yield [*link, *codec, *_POWER], "the channel wired sends floats over the network"
        yield ["with_wired"], "this run is wired already"
    elif config.uploaded:
        yield from _uploads(config)
    elif channel in ("virtual", "radio"):
        yield _SIMULATED, f"it sets the simulated air, and the channel {channel} has radios"
        yield ["screen", "max_repeats"], "the radios always screen their bursts, by their own rule"
    yield from _cell(config)
    yield from _scheme(config)
    if config.aggregator.partition(":")[0].strip() == "majority":
        yield ["error_feedback"], "the aggregator majority uses only signs"


def _uploads(config: RunConfig) -> Rules:
    channel, used = config.channel, _UPLOADING
    subject = "the clients upload"
    if channel in UPLOADS:
        subject, used = f"the channel {channel} uploads", {"snr"}
        yield (
            _UPLOADING - used,
            f"{subject} at one SNR for all; for a cell, choose the channel cell, with uploads = "
            f"{config.uploaded}",
        )
    if config.uploaded == "float32":
        options = LinkOptions.model_fields.keys() | CodecOptions.model_fields.keys()
        yield [*options - {"channel", "aggregator", *used}, *_POWER], f"{subject} exact floats"
    else:
        yield (
            ["airtime", "digits", *ReceiverOptions.model_fields, *_SIMULATED - used, *_POWER],
            f"on the channel {channel}, the clients upload in turn and without error",
        )


def _cell(config: RunConfig) -> Rules:
    if not config.is_cell:
        yield CellOptions.model_fields, "it belongs to the channels cell and sionna"
        return
    yield ["snr"], "in a cell, max-power-dbm, noise-dbm and the path loss set the SNR"
    yield config.ignored_by_cell, f"the channel {config.channel} does not model it"
    if config.distances:
        yield ["radius"], "the distances place the clients"
    if config.channel == "cell" and config.fading == "none":
        yield ["doppler_hz", "delay_spread_ns", "round_seconds", "csi_age_ms"], "nothing fades"
    elif config.channel == "cell" and config.doppler_hz is None:
        yield ["round_seconds"], "without doppler-hz, each round fades anew"


def _scheme(config: RunConfig) -> Rules:
    scheme = "analog" if config.channel == "analog" else config.scheme
    if scheme in ("analog", "obda"):
        sends = "signs" if scheme == "obda" else "the values themselves"
        yield _QUANTISER, f"the scheme {scheme} sends {sends}"
    if config.channel != "rayleigh":
        yield ["power_limit_db"], "it belongs to the channel rayleigh; elsewhere, set power-control"
    elif scheme == "non-coherent":
        yield ["power_limit_db"], "the scheme non-coherent inverts no fading"
    elif config.power_control != "auto":
        yield ["power_limit_db"], f"the power-control {config.power_control} takes its place"
    is_unfaded = config.channel in UNFADED
    blind = config.power_control == "none" or (is_unfaded and config.power_control == "auto")
    if (blind or scheme == "non-coherent") and not config.scheduling.startswith("strongest"):
        yield ["csi_snr", "csi_age_ms"], "no client adapts to its fading"
    if is_unfaded and config.csi_snr is None and config.power_control.startswith("truncated"):
        yield ["power_control"], f"the channel {config.channel} has no fading to invert"
    exact_gains = config.channel in ("awgn", "rayleigh") and config.impairment in (None, "ideal")
    exact_gains &= config.power_control == "auto" and config.csi_snr is None
    if exact_gains and config.sounding_snr is None:
        yield _RECEIVER, f"the channel {config.channel} has no gain errors"
    if not config.screen:
        yield ["max_repeats"], "only screen repeats bursts"
        if config.decoder == "ml" and config.aggregator in ("mean", "sum"):
            yield (
                ["sounding_snr"],
                "only screen, the joint decoder and the robust aggregators use the gain estimates",
            )
    senders = config.sample or config.clients
    if senders and config.group_size and config.group_size >= senders:
        yield ["group_size"], f"all {senders} clients of a round fit in one group"


def _training(config: RunConfig) -> Rules:
    if config.partition != "dirichlet":
        yield ["alpha"], "it belongs to the partition dirichlet"
    if config.partition != "shards":
        yield ["shards_per_client"], "it belongs to the partition shards"
    if config.partition != "classes":
        yield ["classes_per_client"], "it belongs to the partition classes"
    if config.sample is not None and config.sample == config.clients:
        yield ["sample"], "that is every client"
    if not config.attackers:
        yield ["attack", "attack_strength", *_POWER], "there are no attackers; add --attackers"
    if config.attack not in ATTACK_STRENGTHS:
        yield ["attack_strength"], f"the attack {config.attack} has no factor"
    if not config.attack_power_db:
        yield ["attack_power_on"], "the attackers send at normal power; add --attack-power-db"


def _data(config: RunConfig) -> Rules:
    path = Path(config.data)
    kind = "built-in" if config.data in BUILT_IN_DATA else kind_of(path)
    if kind != "images":
        yield ["image_size"], f"{path.name} is not a folder of images"
    if kind != "table":
        # Data that cannot serve the task, or has no such labels, is refused when it is read.
        used = {"npz": ["label_column", "client_column"], "cifar": ["label_column"]}.get(kind, [])
        reading = DataOptions.model_fields.keys() - {"data", "task", "image_size", *used}
        yield reading, f"{path.name} is not a table"
    if config.task == "regression":
        yield ["label_bins"], "a regression predicts the label itself"
    if config.legacy_table:
        # There, a list of columns can only keep the column "client" from being the clients'.
        lists = [
            name
            for name in _COLUMN_LISTS
            if config.client_column or not re.search(r"(?i)client|\d", show(getattr(config, name)))
        ]
        yield (
            ["label_bins", "table_rules", *lists],
            "legacy-table reads the table as oacfl 0.1.0 did",
        )

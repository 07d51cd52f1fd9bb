"""The link and codec options of a run, applied to each `OverTheAir` that an app builds.

An option replaces what it names. The rest stays as the app has it.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from oacfl.channel.baselines import OrthogonalUplink
from oacfl.channel.models.cell_options import CellOptions
from oacfl.channel.simulated import SimulatedChannel, default_channel
from oacfl.channel.uplink import Uplink
from oacfl.codec.compression import as_compression
from oacfl.codec.options import CodecOptions
from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function
from oacfl.core.simplex import SimplexConstellation
from oacfl.experiment.aggregation import open_uplink
from oacfl.experiment.app.project import ATTACK_OPTIONS, IMPOSABLE, App
from oacfl.experiment.config import RunConfig, show
from oacfl.experiment.coverage import simulated_air
from oacfl.experiment.folder import Summary
from oacfl.experiment.report.strategy import link_settings
from oacfl.experiment.unused import unused_options
from oacfl.flower import observers
from oacfl.flower.report import RoundReport
from oacfl.flower.strategy import OverTheAir
from oacfl.link import AirOptions
from oacfl.options import typed
from oacfl.receiver.options import ReceiverOptions
from oacfl.schemes import Scheme, as_scheme

_QUANTISER = frozenset({"levels", "digits", "constellation"})
_AIR = frozenset({*AirOptions.model_fields, *CellOptions.model_fields, "seed"})
#: What can be read off a strategy under the option's own name, and how to compare it.
_SPELLINGS: dict[str, Any] = {
    "aggregator": lambda name: Function.named(name).name,
    "compression": lambda name: getattr(as_compression(name), "name", None),
    "scheme": lambda name: as_scheme(name).name,
    **dict.fromkeys(("levels", "digits", "airtime", "snr"), lambda value: value),
}


class Link:
    """Builds the app's strategies, and watches whether they stay as the options say."""

    def __init__(self, config: RunConfig, app: App, clients: int) -> None:
        self._config, self._imposed, self._clients = config, app.imposed, clients
        self._uplink: Uplink | None = None  # if it is not simulated
        self._channels: list[tuple[object, Uplink]] = []  # the app's, and what takes its place
        self._strays: dict[str, Any] = {}
        self.node_configs: Sequence[Mapping[str, Any]] | None = None
        self.notes: list[str] = []  # on the options without effect, once the run is described
        self.is_wired = "channel" in app.imposed and config.channel == "wired"
        self._check()

    @contextmanager
    def imposed(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.is_wired:
                stack.enter_context(observers.by_wire())
            elif "channel" in self._imposed and not self._config.is_simulated:
                opened = open_uplink(self._config, self._clients)
                self._uplink, self.node_configs = stack.enter_context(opened)
            if self._imposed:
                stack.enter_context(observers.override_arguments(self.arguments))
            stack.enter_context(observers.observe_rounds(self._watch))
            yield

    def arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        config, imposed = self._config, self._imposed
        plain = imposed & {*CodecOptions.model_fields, *ReceiverOptions.model_fields}
        if self.is_wired:
            return given | {name: getattr(config, name) for name in plain & {"aggregator"}}
        arguments = given | {name: getattr(config, name) for name in plain}
        if "seed" in imposed:
            arguments["seed"] = self._seed(given.get("seed", 0))
        if imposed & _AIR:
            arguments["channel"] = self._channel(given.get("channel"))
        if imposed & {"scheme", *_QUANTISER}:
            arguments |= self._signal(given.get("scheme"), given.get("constellation"))
        if "channel" in imposed and config.channel == "analog":
            arguments["scheme"] = config.build_scheme(Constellation())
        if imposed & {"channel", "uploads"} and config.uploaded:
            arguments["airtime"] = None
            if "scheme" not in imposed or config.uploaded == "float32":
                signal = self._signal(arguments.get("scheme"), arguments.get("constellation"))
                arguments |= signal | {"scheme": None}
            if config.uploaded == "float32":
                arguments |= {"exact": "*", "compression": None}
        return arguments

    def describe(self, summary: Summary) -> Summary:
        """With the options in its settings, and with what has become of them."""
        config, stated = self._config, self._config.settings()
        settings = summary.config | {
            key: stated[key]
            for key in map(typed, sorted(self._imposed - {*_SPELLINGS}))
            if key in stated
        }
        if config.attackers and "attackers" in self._imposed:
            settings["attack"] = config.attack
        found = {n: settings[typed(n)] for n in IMPOSABLE - self._imposed if typed(n) in settings}
        found |= {"clients": self._clients, "attackers": settings.get("attackers", 0)}
        unused = unused_options(config.model_copy(update=found))
        if "screen" not in self._imposed:  # the app, or the strategy itself, may screen
            unused = {name: why for name, why in unused.items() if not why.startswith("only scr")}
        self.notes = [
            f"{typed(name)} = {show(getattr(config, name))} has no effect: {unused[name]}"
            for name in sorted(self._imposed & unused.keys())
        ]
        warnings = [
            self._describe_stray(name, value)
            for name, value in self._strays.items()
            if name not in unused
        ]
        summary = replace(summary, config=settings, notes=[*summary.notes, *self.notes])
        return replace(summary, warnings=[*summary.warnings, *warnings])

    def _check(self) -> None:
        """Refuse now what would otherwise be refused inside the app."""
        config, imposed = self._config, self._imposed
        if "aggregator" in imposed:
            Function.named(config.aggregator)
        if "compression" in imposed:
            as_compression(config.compression)
        if imposed & {"scheme", *_QUANTISER}:
            scheme = config.build_scheme(config.build_constellation(self._clients))
            if {"scheme", "aggregator"} <= config.model_fields_set and not self.is_wired:
                scheme.check(Function.named(config.aggregator))
        if "channel" in imposed and config.is_simulated:
            config.build_channel(config.seed, self._clients)
        if "attackers" in imposed and config.attackers > self._clients:
            raise ValueError(
                f"attackers must be at most the {self._clients} clients; got {config.attackers}"
            )
        if "attackers" in imposed and config.attackers and config.attack == "label-flip":
            raise ValueError(
                "the attack label-flip changes a client's data, which only the app can do; "
                "choose another attack"
            )
        if "attackers" in config.model_fields_set - imposed and imposed & {*ATTACK_OPTIONS}:
            raise ValueError(
                "this app has its own setting attackers, and so its own attack; for oacfl's, set "
                "the app's to none with --run-config attackers=0"
            )

    def _seed(self, own: int) -> int:
        """The seed 0 changes nothing, and seeds that the app keeps apart stay apart."""
        return (own + self._config.seed * ("seed" in self._imposed)) % 2**63

    def _signal(self, scheme: Any, own: Constellation | None) -> dict[str, Any]:
        config, imposed = self._config, self._imposed
        if isinstance(scheme, Scheme):
            scheme, own = type(scheme), scheme.constellation
        if isinstance(own, SimplexConstellation):
            scheme, own = scheme or "simplex", Constellation(own.levels)
        if config.constellation is not None and "constellation" in imposed:
            own = config.build_constellation(self._clients)
        elif chosen := {name: getattr(config, name) for name in imposed & {"levels", "digits"}}:
            sizes = {"levels": (own or config).levels, "digits": (own or config).digits} | chosen
            own = Constellation(**sizes, nodes=config.at_once(self._clients))
        return {"scheme": config.scheme if "scheme" in imposed else scheme, "constellation": own}

    def _channel(self, own: Any) -> Uplink:
        """Strategies that share a channel go on sharing one."""
        for before, after in self._channels:
            if own is not None and own in (before, after):
                return after
        self._channels.append((own, self._uplink or self._simulated(own or default_channel())))
        return self._channels[-1][1]

    def _simulated(self, own: Uplink) -> Uplink:
        config, imposed, air = self._config, self._imposed, simulated_air(own)
        if "channel" in imposed:
            keeps_snr = air is not None and air.cell is None and "snr" not in imposed
            snr_db = air.snr_db if air and keeps_snr else config.snr
            arguments = config.air_arguments(self._clients)
            arguments |= {"snr_db": None if config.is_cell else snr_db}
            arguments |= {"seed": self._seed(air.seed if air else 0)}
            own = air = air if type(air) is SimulatedChannel else SimulatedChannel()
        elif air is not None:
            arguments = self._changed(air)
        elif unusable := sorted(imposed & _AIR - {"seed"}):
            raise ValueError(
                f"{typed(unusable[0])} sets the simulated air, but the app's channel is a "
                f"{type(own).__name__}; add --channel to replace it"
            )
        else:
            return own
        # In place, since the app may go on to read its channel's counters.
        SimulatedChannel.__init__(air, **arguments)
        if "uploads" in imposed or "channel" in imposed:
            return OrthogonalUplink(air=air) if config.uploaded else air
        return own

    def _changed(self, air: SimulatedChannel) -> dict[str, Any]:
        """The arguments of this channel, with the options in place of theirs."""
        config, imposed = self._config, self._imposed
        arguments = {n: getattr(air, n) for n in inspect.signature(SimulatedChannel).parameters}
        stated = config.model_copy(update={"channel": "measured"}).air_arguments()
        stated |= {"snr_db": config.snr, "antennas": config.antennas}
        arguments |= {n: v for n, v in stated.items() if {n, n.removesuffix("_db")} & imposed}
        arguments["seed"] = self._seed(air.seed)
        if (cell := air.cell) is not None:
            changes = {
                name: getattr(config, name) for name in imposed & {*CellOptions.model_fields}
            }
            fields = dict(cell) | changes | {"seed": self._seed(cell.seed)}
            kept = cell.model_fields_set | changes.keys()
            model = type(cell)(**{name: fields[name] for name in kept})
            arguments |= {"snr_db": None, "model": model}
        return arguments

    def _watch(self, strategy: OverTheAir, report: RoundReport) -> None:
        """An app may assign to its strategy, or have a setting that does not reach the link."""
        config = self._config
        actual = link_settings(strategy) | {"aggregator": report.aggregator}
        for name in config.model_fields_set & _SPELLINGS.keys():
            with suppress(ValueError):  # a value that means something to the app alone
                if _SPELLINGS[name](getattr(config, name)) != actual.get(name):
                    self._strays.setdefault(name, actual.get(name))
        if config.channel == "analog":  # it stands for that scheme
            self._strays.pop("scheme", None)
        ours = [after for _, after in self._channels]
        if ours and not any(strategy.channel is channel for channel in ours):
            self._strays.setdefault("channel", actual["channel"])

    def _describe_stray(self, name: str, value: Any) -> str:
        start = f"not as asked: the app ran with {name} = {show(value)}"
        if name in self._imposed or name == "channel":
            return f"{start}, which it assigns to its strategy after building it"
        return (
            f"{start}, since --{name} has set only the app's own setting {name}. Give that one "
            "with --run-config too, and the option goes to the link"
        )


def as_wired(summary: Summary) -> Summary:
    """Without the settings of an air that took no part."""
    kept = ("app", "clients", "strategy", "aggregator", "seed", "attack", "run-")
    settings = {key: value for key, value in summary.config.items() if key.startswith(kept)}
    return replace(summary, config=settings | {"channel": "wired"}, air="wired")

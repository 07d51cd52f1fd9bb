"""The options of the link: the constellation, the channel and the receiver.

Each is declared once, and is a flag of `run`, `sweep`, `cer` and `compute`.
"""

from __future__ import annotations

import inspect
import math
import sys
from functools import lru_cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from oacfl import loading
from oacfl.channel.models.cell_options import CellOptions
from oacfl.options import Options
from oacfl.receiver.options import ReceiverOptions

# The command line imports this module for its help, so the methods import what they build.
if TYPE_CHECKING:
    from oacfl.channel.simulated import SimulatedChannel
    from oacfl.core.constellation import Constellation
    from oacfl.receiver.receiver import Receiver
    from oacfl.schemes import Scheme

UPLINK_GROUP = "oacfl.channels"
#: The simulated channels on which every gain is 1 but for the radios' errors.
UNFADED = ("measured", "awgn", "analog")
#: Channels that stand for uploads of this kind on the channel awgn.
UPLOADS = {"orthogonal": "float32", "orthogonal-quantised": "quantised"}
#: The values of `impairment` that are not files.
IMPAIRMENTS = {"measured": "measured", "ideal": None}


class SignalOptions(Options):
    scheme: str = Field(
        "generic",
        description="generic, simplex, non-coherent, obda, sumcomp, analog, or a plug-in's.",
    )
    levels: int = Field(8, description="Quantiser levels.")
    digits: int = Field(1, description="Levels that share a complex dimension.")
    constellation: str | None = Field(
        None, description="A file from oacfl design; it sets levels and digits."
    )


class AirOptions(Options):
    channel: str = Field(
        "measured",
        description="measured, awgn, rayleigh, rician:6, cell, sionna, or your file.py:Model; the "
        "baselines wired, analog, orthogonal and orthogonal-quantised; with the radio extra, "
        "virtual and radio.",
    )
    snr: float = Field(10.0, ge=-100, le=300, description="The SNR of one client, in dB.")
    power_control: str = Field(
        "auto",
        description="none, full, truncated:0.1, optimal, or your file.py:Policy. Under the "
        "built-in fading, auto is truncated.",
    )
    scheduling: str = Field(
        "all",
        description="Who sends in a round: all, random:N, nearest:N, strongest:N, within:METRES, "
        "or above:DB for a mean SNR.",
    )
    csi_snr: float | None = Field(
        None, ge=-100, le=300, description="The SNR of the channel estimates, in dB; else exact."
    )
    power_limit_db: float = Field(
        10.0,
        ge=-100,
        description="On rayleigh, a client is silent where inversion needs this much more power.",
    )
    antennas: int = Field(1, ge=1, le=256, description="Receive antennas.")
    adc_limit: float | None = Field(
        None, ge=1e-6, description="Clip I and Q at this multiple of one client's RMS amplitude."
    )
    impairment: str | None = Field(
        None, description="The radios' errors: measured, ideal, or a model from oacfl fit."
    )
    sounding_snr: float | None = Field(
        None, ge=-100, le=300, description="The SNR of the gain estimates, in dB; else exact."
    )
    uploads: Literal["float32", "quantised"] | None = Field(
        None, description="As a baseline, upload in turn through the simulated channel."
    )


class LinkOptions(CellOptions, ReceiverOptions, AirOptions, SignalOptions):
    @property
    def has_model(self) -> bool:
        """Whether `channel` names a `ChannelModel`, or else nothing that oacfl knows."""
        others = *UNFADED, *UPLOADS, "wired"
        return self.channel not in others and self.channel not in uplink_names()

    @property
    def is_simulated(self) -> bool:
        return self.channel in (*UNFADED, *UPLOADS) or self.has_model

    @property
    def uploaded(self) -> str | None:
        """What the clients upload in turn; None if they do not."""
        return UPLOADS.get(self.channel) or (self.uploads if self.is_simulated else None)

    @property
    def model_class(self) -> Any:
        """What builds the channel's model; None if it has none, or if the name is wrong."""
        try:
            return self._find_model()[0] if self.has_model else None
        except ValueError:
            return None

    @property
    def is_cell(self) -> bool:
        return _is_cell(self.model_class)

    @property
    def ignored_by_cell(self) -> tuple[str, ...]:
        """The options of a cell that this channel's kind of cell does not read."""
        return self.model_class.replaced if self.is_cell else ()

    def files(self) -> dict[str, str]:
        """The input files that these options name, by option."""
        paths = {
            "constellation": self.constellation,
            "impairment": None if self.impairment in IMPAIRMENTS else self.impairment,
            "channel": loading.file_of(self.channel),
            "power_control": loading.file_of(self.power_control),
        }
        return {name: path for name, path in paths.items() if path}

    def build_constellation(self, nodes: int) -> Constellation:
        """The constellation for `nodes` nodes, or for their largest group."""
        from oacfl.core.constellation import Constellation

        if self.constellation is None:
            return Constellation(self.levels, self.digits, nodes=self.at_once(nodes))
        constellation = Constellation.load(self.constellation)
        for name in self.model_fields_set & {"levels", "digits"}:
            if getattr(self, name) != getattr(constellation, name):
                raise ValueError(
                    f"{self.constellation} has {name} = {getattr(constellation, name)}, "
                    f"not {getattr(self, name)}; leave the option {name} out"
                )
        return constellation

    def build_scheme(self, constellation: Constellation) -> Scheme:
        """The channel "analog" stands for that scheme on the channel "measured"."""
        from oacfl.schemes import as_scheme

        if self.channel != "analog":
            return as_scheme(self.scheme, constellation)
        if self.scheme not in ("generic", "analog"):
            raise ValueError(
                f"the channel analog stands for the scheme analog; for the scheme {self.scheme}, "
                "choose the channel measured, awgn or rayleigh"
            )
        return as_scheme("analog")

    def build_receiver(self) -> Receiver:
        from oacfl.receiver.receiver import Receiver

        return Receiver(**self.values_of(ReceiverOptions))

    def build_channel(self, seed: int, nodes: int | None = None, **more: Any) -> SimulatedChannel:
        """The simulated air, checked for `nodes` nodes. `more` are further arguments for it."""
        from oacfl.channel.simulated import SimulatedChannel

        snr_db = None if self.is_cell else self.snr
        return SimulatedChannel(snr_db, seed=seed, **self.air_arguments(nodes), **more)

    def air_arguments(self, nodes: int | None = None) -> dict[str, Any]:
        """The arguments of `SimulatedChannel`, other than the SNR and the seed."""
        if self.channel in UPLOADS:
            return {}
        model = self._build_model(nodes) if self.has_model else None
        impairment = self.impairment or usual_impairment(self.channel, self.is_cell)
        return {
            "impairment": IMPAIRMENTS.get(impairment, Path(impairment)),
            "model": model,
            "power_control": self.power_control,
            "scheduling": self.scheduling,
            "csi_snr_db": math.inf if self.csi_snr is None else self.csi_snr,
            "power_limit_db": self.power_limit_db,
            "antennas": self.antennas if self.antennas > 1 else None,
            "adc_limit": self.adc_limit,
            "sounding_snr_db": math.inf if self.sounding_snr is None else self.sounding_snr,
        }

    def _find_model(self) -> tuple[loading.Factory, tuple[Any, ...]]:
        from oacfl.channel.models.registry import find_model

        return find_model(self.channel, *UNFADED, *UPLOADS, "wired", *uplink_names())

    def _build_model(self, nodes: int | None) -> Any:
        from oacfl.channel.models.base import ChannelModel
        from oacfl.channel.models.cell import Cell

        factory, arguments = self._find_model()
        named: dict[str, Any] = {}
        if _is_cell(factory):
            if nodes and self.distances and len(self.distances) not in (1, nodes):
                raise ValueError(
                    f"distances has {len(self.distances)} entries for {nodes} clients; give one "
                    "for each, or one for all"
                )
            if arguments and factory is Cell:
                raise ValueError(
                    f"the channel cell takes its settings as options; got {self.channel}"
                )
            chosen = self.model_dump(include=set(CellOptions.model_fields), exclude_defaults=True)
            named = {name: v for name, v in chosen.items() if name not in self.ignored_by_cell}
        elif self.antennas > 1 and "antennas" in inspect.signature(factory).parameters:
            named = {"antennas": self.antennas}
        model = loading.build("channel", self.channel, factory, arguments, **named)
        if not isinstance(model, ChannelModel):
            raise ValueError(f"the channel {self.channel} has no method gains(nodes, bursts, rng)")
        return model


def usual_impairment(channel: str, is_cell: bool) -> str:
    """What a simulated channel has unless the option `impairment` says otherwise."""
    return "measured" if is_cell or channel in ("measured", "analog") else "ideal"


def uplink_names() -> list[str]:
    """The channels that other packages add, such as the radios."""
    return _uplink_names(*sys.path)


@lru_cache(maxsize=1)  # reading every package's metadata is slow, and a sweep asks for each case
def _uplink_names(*path: str) -> list[str]:
    return sorted(entry_points(group=UPLINK_GROUP).names)


def _is_cell(factory: object) -> bool:
    return isinstance(factory, type) and issubclass(factory, CellOptions)

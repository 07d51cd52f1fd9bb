"""The options of a cell. They are the arguments of `Cell`, and flags of the commands."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from oacfl.options import Options


def _as_numbers(value: Any) -> Any:
    """One number, a list, or text with commas between the numbers."""
    if value is None:
        return None
    numbers: list[Any] = []
    for entry in value if isinstance(value, list | tuple | range) else [value]:
        try:
            numbers += map(float, entry.split(",")) if isinstance(entry, str) else [entry]
        except ValueError:
            raise ValueError(
                f"distances must be metres with commas between them, as in 20,50; got {entry!r}"
            ) from None
    return [float(n) if hasattr(n, "dtype") else n for n in numbers]


Metres = Annotated[float, Field(ge=1, le=1e6)]


class CellOptions(Options):
    radius: Metres = Field(
        default=100.0, description="In a cell, clients stand at random within this many metres."
    )
    distances: Annotated[list[Metres] | None, BeforeValidator(_as_numbers)] = Field(
        default=None,
        min_length=1,
        description="Or at these: one for all, or one each, as in 20,50,80.",
    )
    path_loss_exponent: float = Field(
        default=3.5,
        ge=0,
        le=10,
        description="The power gain falls with this power of the distance.",
    )
    reference_loss_db: float = Field(
        default=40.0, ge=-100, le=200, description="The path loss at 1 m."
    )
    shadowing_db: float = Field(
        default=0.0, ge=0, le=30, description="The deviation of each client's log-normal shadowing."
    )
    fading: str = Field(
        default="rayleigh", description="In a cell: rayleigh, rician:6 (the factor in dB) or none."
    )
    max_power_dbm: float = Field(
        default=23.0,
        ge=-150,
        le=100,
        description="A client's mean transmit power limit, per channel use.",
    )
    noise_dbm: float = Field(
        default=-100.0,
        ge=-300,
        le=100,
        description="The noise power at an antenna, per channel use.",
    )
    bandwidth_hz: float = Field(
        default=7.68e6, ge=1, le=1e9, description="Channel uses per second, for seconds and joules."
    )
    doppler_hz: float | None = Field(
        default=None,
        ge=0,
        le=1e5,
        description="The largest Doppler shift; else fading has no memory.",
    )
    delay_spread_ns: float | None = Field(
        default=None,
        ge=0,
        le=1e6,
        description="The RMS delay spread; else subbands fade independently.",
    )
    round_seconds: float = Field(
        default=1.0, gt=0, le=1e5, description="The time from one round's start to the next."
    )
    csi_age_ms: float = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="How old the channel estimates are when they are used.",
    )
    carrier_hz: float = Field(
        default=3.5e9, ge=5e8, le=1e11, description="The carrier frequency, for the channel sionna."
    )

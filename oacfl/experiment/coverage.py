"""Whom a run's simulated channel has heard, and what that cost: the link's part of a summary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from oacfl.channel.baselines import OrthogonalUplink
from oacfl.channel.ledger import Attendance, Ledger
from oacfl.channel.simulated import SimulatedChannel
from oacfl.experiment.history import RoundRecord


def simulated_air(uplink: object) -> SimulatedChannel | None:
    """The channel that an uplink is, or that its uploads go through."""
    air = uplink.air if isinstance(uplink, OrthogonalUplink) else uplink
    return air if isinstance(air, SimulatedChannel) else None


def coverage(
    uplink: object, attendance: Attendance, history: Sequence[RoundRecord], clients: int = 0
) -> dict[str, Any]:
    """Fields of `Summary`. The lists go by the clients' indices, and have at least `clients`."""
    if not (known := attendance.asked | attendance.joules):
        return {}
    nodes = np.arange(max(max(known) + 1, clients))
    noises = [10 ** (-r.receive_snr_db / 10) for r in history if r.receive_snr_db is not None]
    facts: dict[str, Any] = {
        "receive_snr_db": -10 * math.log10(np.mean(noises)) if noises else None,
        "participation": [attendance.heard.get(k, 0.0) / attendance.rounds for k in nodes.tolist()],
    }
    air = simulated_air(uplink)
    if air is None or air.is_uniform:
        return facts
    facts["warnings"] = Ledger(remedies=air.remedies).unheard_warning(attendance.shares())
    each = OrthogonalUplink(air=air).uses_per_bit(np.array(list(attendance.present), np.intp))
    facts["upload_uses_per_bit"] = float(each @ list(attendance.present.values()))
    if air.cell:
        places = air.cell.positions(nodes)
        facts["positions"] = np.column_stack([places.real, places.imag]).tolist()
        facts["joules"] = [attendance.joules.get(k, 0.0) for k in nodes.tolist()]
        facts["seconds_on_air"] = sum(record.seconds_on_air or 0.0 for record in history)
    return facts

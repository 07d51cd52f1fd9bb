"""The advice in a simulated channel's warnings, which must suit how that channel is set up."""

from oacfl.channel.control.controller import Controller
from oacfl.channel.control.power import TruncatedInversion
from oacfl.channel.control.scheduling import Scheduling
from oacfl.channel.ledger import Remedies
from oacfl.channel.models.cell import Cell


def remedies_for(controller: Controller, scheduling: Scheduling) -> Remedies:
    estimator, policy = controller.estimator, controller.policy
    cell = estimator.model if isinstance(estimator.model, Cell) else None
    noise = "Raise the SNR"
    if cell and scheduling.kind in ("all", "random"):
        noise = "Leave the weakest clients out with the scheduling above:10, raise max_power_dbm"
    elif cell:
        noise = "Narrow the scheduling, raise max_power_dbm"
    if not isinstance(policy, TruncatedInversion):
        unequal = unheard = "Set power_control to truncated, under which all who send count alike"
    else:
        causes = ["raise csi_snr"] * bool(estimator.csi_error)
        causes += ["lower csi_age_ms"] * bool(cell and cell.csi_age_ms)
        unequal = f"The channel estimates are too poor: {' or '.join(causes)}" * bool(causes)
        unheard = "Their channel is blocked, or stays in a fade that power_control cuts off"
    if scheduling.kind not in ("all", "random"):
        unheard = "To hear them, widen the scheduling, or set it to random:N"
    return Remedies(noise, unequal, unheard)

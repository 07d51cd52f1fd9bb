"""The large parts of the page's data, ready to be drawn. Each is sent only when it has changed."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oacfl.core.functions import Function
from oacfl_radio.console.monitor import Capture, Seen
from oacfl_radio.console.trials import Trials
from oacfl_radio.phy.ofdm import Complex
from oacfl_radio.protocol import Link, Recording
from oacfl_radio.protocol.burst import is_valid
from oacfl_radio.protocol.records import TARGET_LEVEL
from oacfl_radio.service.fusion_client import Heard

View = dict[str, Any]

#: The page gets a burst's first parameters, up to this many histogram bins.
_BINS = 4096
_PAST_GAINS = 2000
_CER_POINTS = 200
_FUNCTIONS = ("sum", "max", "threshold")


def responses(links: dict[int, Seen[Link]]) -> View:
    """Each heard node's level against the target, and its phase against the band's centre."""
    views = {}
    for node, seen in links.items():
        link = seen.value
        if link.heard:
            phase = np.unwrap(np.angle(link.response))
            views[str(node)] = {
                "mhz": _rounded(link.frequencies_hz / 1e6, 4),
                "db": _rounded(20 * np.log10(np.abs(link.response) / TARGET_LEVEL + 1e-6), 2),
                "rad": _rounded(phase - np.interp(0, link.frequencies_hz, phase), 3),
            }
    return views


def capture(shown: Capture) -> View:
    recordings = shown.recordings
    return {
        "burst": shown.burst,
        "received": _recording(recordings.received) if recordings.received else None,
        "sent": _recording(recordings.sent) if recordings.sent else None,
    }


def burst(heard: Heard) -> View:
    """What was received and decoded and, for a test pattern, what the nodes really sent."""
    result, constellation = heard.burst, heard.constellation
    levels, nodes = constellation.levels, len(result.nodes)
    received = result.received[: _BINS // levels]
    histograms = replace(result, received=received).histograms(constellation)
    valid = is_valid(result.sounded_gains)
    if result.coherent:
        if constellation.paired:  # the last quadrature belongs to the neighbour
            received = np.column_stack([received[:, :-1], received[:, -1].real])
        ideal = np.unique(np.round(histograms @ constellation.matrix.T, 4))
        distance = constellation.min_distance(nodes)
    else:  # each level's energy, in nodes, over the level
        received = np.abs(received) ** 2 / levels + 1j * np.arange(levels)
        ideal, distance = np.unique(histograms + 1j * np.arange(levels)), 1.0
        valid = ~np.isin(result.nodes, result.suspects)
    threshold = nodes * (levels - 1) / 2
    view = {
        "number": heard.number,
        "round": heard.progress.round if heard.progress else None,
        "first": result.first,
        "parameters": len(result.received),
        "nodes": result.nodes,
        "levels": levels,
        "digits": constellation.digits,
        "fault": result.fault,
        "suspects": result.suspects,
        "gains": _points(result.sounded_gains),
        "valid": valid.tolist(),
        "coherent": result.coherent,
        "received": [_points(row) for row in received],
        "ideal": _points(ideal),
        "min_distance": distance,
        "histograms": histograms.tolist(),
        "threshold": threshold,
        "decoded": {
            name: Function.named(name)(histograms, np.arange(levels)).tolist()
            for name in _FUNCTIONS
        },
        "truth": None,
    }
    if heard.symbols is not None and heard.measurement is not None:
        values = heard.symbols[:, : len(received)].astype(np.int64)
        view["truth"] = {
            "values": values.T.tolist(),
            "sum": values.sum(axis=0).tolist(),
            "max": values.max(axis=0).tolist(),
            "threshold": (values.sum(axis=0) > threshold).astype(int).tolist(),
            "wrong_sums": int(heard.measurement.errors[0]),
        }
    return view


def trials(kept: Trials) -> View:
    """The totals, the latest gains, and the errors in runs of `group` trials."""
    group = -(-len(kept) // _CER_POINTS)
    starts = np.arange(0, len(kept), group)
    ends = np.minimum(starts + group, len(kept))
    phases = np.angle(kept.valid_gains)
    recent = np.concatenate([part.gains.ravel() for part in kept.parts[-_PAST_GAINS:]])
    recent = recent[-_PAST_GAINS:]
    return {
        "trials": len(kept),
        "valid": int(kept.valid.sum()),
        "accepted": sum(int(part.accepted.sum()) for part in kept.parts),
        "sums": int(kept.sums.sum()),
        "errors": int(kept.errors.sum()),
        "phase_scale": float(np.abs(phases - phases.mean()).mean()) if phases.size else None,
        "gains": _points(recent),
        "group": group,
        "history": {
            "at": [kept.times[end - 1] for end in ends],
            "sums": np.add.reduceat(kept.sums, starts).tolist(),
            "errors": np.add.reduceat(kept.errors, starts).tolist(),
            "invalid": np.add.reduceat(~kept.valid, starts, dtype=int).tolist(),
        },
    }


def _recording(recording: Recording) -> View:
    return {
        "i": _rounded(recording.samples.real, 4),
        "q": _rounded(recording.samples.imag, 4),
        "sample_rate_hz": recording.sample_rate_hz,
        "segments": [asdict(segment) for segment in recording.segments],
    }


def _points(values: Complex) -> Any:
    return _rounded(np.stack([values.real, values.imag], axis=-1), 4)


def _rounded(values: ArrayLike, decimals: int) -> Any:
    return np.round(np.asarray(values, float), decimals).tolist()

"""The small part of the page's data that is sent with every poll, and each node's verdict."""

import shlex
from dataclasses import asdict
from typing import Any

import oacfl
from oacfl_radio.console.monitor import Contact, Monitor, Seen
from oacfl_radio.protocol import Link
from oacfl_radio.protocol.burst import MIN_GAIN, MIN_REAL_TO_IMAGINARY, TARGET_GAIN
from oacfl_radio.protocol.records import DEAD_BAND_DB, MAX_AGE_S, MAX_CFO_HZ
from oacfl_radio.service import Host
from oacfl_radio.service.node_client import NodeState

#: Oscillators drift, so a measurement older than this no longer shows that a node is in sync.
FRESH_S = MAX_AGE_S

_RUN = ("oacfl", "run", "--channel", "radio", "--testbed")


def status(monitor: Monitor, now: float) -> dict[str, Any]:
    testbed, fusion, links = monitor.testbed, monitor.fusion, monitor.links.value
    state, progress = fusion.state, monitor.round
    return {
        "now": now,
        "version": oacfl.__version__,
        "testbed": str(testbed.path),
        "frequency_hz": testbed.fusion.radio.frequency_hz,
        "sample_rate_hz": testbed.fusion.radio.sample_rate_hz,
        "limits": {
            "level_db": DEAD_BAND_DB,
            "cfo_hz": MAX_CFO_HZ,
            "target_gain": TARGET_GAIN,
            "min_gain": MIN_GAIN,
            "min_real_to_imaginary": MIN_REAL_TO_IMAGINARY,
            "fresh_s": FRESH_S,
        },
        "fusion": {
            **_service(testbed.fusion, fusion),
            "activity": state.activity if state else None,
            "campaign": asdict(state.campaign) if state and state.campaign else None,
        },
        "round": {**asdict(progress.value), "at": progress.at} if progress.value else None,
        "round_command": shlex.join(
            [*_RUN, str(testbed.path), "--clients", str(len(testbed.nodes))]
        ),
        "nodes": [
            _node(host, contact, links.get(number), now, watched=fusion.health == "up")
            for number, (host, contact) in enumerate(zip(testbed.nodes, monitor.nodes, strict=True))
        ],
        "events": [asdict(event) for event in monitor.events],
    }


def verdict(
    contact: Contact[NodeState], link: Seen[Link] | None, now: float, *, watched: bool = True
) -> str:
    """A node's state in a word. `watched` is whether the fusion node can still be asked."""
    if contact.health not in ("up", "unwatched"):
        return contact.health
    if link is None or _is_obsolete(contact, link):
        return "unmeasured"
    if not link.value.heard:
        return "silent"
    if not link.value.on_target:
        return "out-of-sync"
    fresh = watched and link.value.in_sync and link.at is not None and now - link.at <= FRESH_S
    return "in-sync" if fresh else "was-in-sync"


def _advice(word: str, contact: Contact[NodeState], link: Link | None) -> str:
    """What is wrong with a node and what to do about it, or nothing."""
    if word == "silent":
        return "not heard over the air; calibrate, then check the antennas and tx-gain-db"
    if word != "out-of-sync" or link is None:
        return "" if contact.health == "unwatched" else contact.problem
    if abs(link.cfo_hz) >= MAX_CFO_HZ:
        return "off frequency; calibrate"
    if link.level_error_db < 0 and contact.state and contact.state.tx_gain_db >= 0:
        return "too weak even at full TX gain; check the antennas, or move them closer"
    return "off the target level; give power feedback"


def _is_obsolete(contact: Contact[NodeState], link: Seen[Link]) -> bool:
    """Whether the node has been away since it was measured."""
    if contact.last_away is None:
        return False
    # It came back between two polls. If it was heard then, it was back; silence proves nothing.
    back = contact.last_away if link.value.heard else max(contact.last_away, contact.since)
    return link.at is None or link.at < back


def _service(host: Host, contact: Contact[Any]) -> dict[str, Any]:
    return {
        "name": host.name,
        "machine": host.machine,
        "address": str(host.address),
        "radio": host.radio.uri,
        "health": contact.health,
        "since": contact.since,
        "problem": contact.problem,
        "firmware": host.radio.firmware,
        "core_version": contact.state.core_version if contact.state else None,
    }


def _node(
    host: Host, contact: Contact[NodeState], link: Seen[Link] | None, now: float, *, watched: bool
) -> dict[str, Any]:
    state = contact.state if contact.health == "up" else None
    # What was measured before a node went away says nothing about it now.
    usable = link if link and not _is_obsolete(contact, link) else None
    heard = usable.value if usable and usable.value.heard else None
    word = verdict(contact, link, now, watched=watched)
    return {
        **_service(host, contact),
        "number": host.number,
        "verdict": word,
        "advice": _advice(word, contact, heard),
        "tx_gain_db": state.tx_gain_db if state else None,
        "rx_gain_db": state.rx_gain_db if state else None,
        "correction_hz": state.correction_hz if state else None,
        "measured": usable is not None,
        "measured_at": usable.at if usable else None,
        "level_error_db": heard.level_error_db if heard else None,
        "cfo_hz": heard.cfo_hz if heard else None,
        "delay_samples": heard.shape.delay if heard else None,
    }

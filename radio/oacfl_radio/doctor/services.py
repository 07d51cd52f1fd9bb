"""Each service of a testbed, the radio behind it, and whether the nodes are heard."""

import socket
from collections.abc import Iterator

import oacfl
from oacfl_radio.doctor import radios
from oacfl_radio.doctor.credentials import check_credentials, file_remedy
from oacfl_radio.doctor.findings import Finding, failure
from oacfl_radio.doctor.place import Place
from oacfl_radio.protocol import Link
from oacfl_radio.service.errors import AccessError, BusyError, ServiceError, UnreachableError
from oacfl_radio.service.fusion_client import FusionClient, FusionState
from oacfl_radio.service.node_client import NodeClient, NodeState
from oacfl_radio.service.testbed import Host, Testbed

_CONNECT_S = 3.0


def check_host(testbed: Testbed, host: Host, place: Place) -> list[Finding]:
    if place.holds(host):
        credentials = check_credentials(host)
        return [*([credentials] if credentials else []), *_check_service(testbed, host, place)]
    if host.address.is_loopback:
        why = f"it listens only on {host.machine}"
    elif host.token_file and not host.token_file.exists():
        why = f"it is on {host.machine}, and its token is not on this machine"
    else:
        return _check_service(testbed, host, place)
    remedy = f"run the doctor there; if this is that machine, add --machine {host.machine}"
    return [Finding("service", "skipped", why, remedy, host.name)]


def _check_service(testbed: Testbed, host: Host, place: Place) -> list[Finding]:
    state: FusionState | NodeState
    try:
        state = (FusionClient if host.number is None else NodeClient)(host).status()
    except UnreachableError as cause:
        return _unreachable(host, place, cause)
    except AccessError as cause:
        remedy = (
            f"check the clocks, give this machine and {host.machine} the files of one deployment, "
            "and restart the service"
        )
        return [Finding("service", "failed", str(cause), remedy, host.name)]
    except ServiceError as cause:
        return [failure("service", cause, place.log_advice(host), host.name)]
    except (ValueError, OSError) as cause:
        return [failure("service", cause, file_remedy(cause), host.name)]
    return [_compare(testbed, host, state, place), _radio(host, state, place)]


def _unreachable(host: Host, place: Place, cause: UnreachableError) -> list[Finding]:
    """A plain socket tells a wrong name from a dead machine and a stopped service."""
    stopped = False
    try:
        socket.create_connection((host.address.host, host.address.port), _CONNECT_S).close()
        why = f"it takes connections, but {str(cause).removeprefix(host.label).strip()}"
        why = why.partition("; ")[0]
        remedy = f"it hangs, or it has other TLS settings; {place.start_advice(host)}"
    except socket.gaierror:
        why = f"the name {host.address.host} is unknown here"
        remedy = "correct it, add it to /etc/hosts, or use the machine's IP address"
    except ConnectionRefusedError:
        why, remedy, stopped = "nothing listens on that port", place.start_advice(host), True
    except OSError as error:
        why = f"its machine does not answer ({error.strerror or error})"
        remedy = f"check that {host.machine} is on and connected, and admits that port"
    detail = f"{host.address} is unreachable: {why}"
    found = [Finding("service", "failed", detail, remedy, host.name)]
    # A running service owns its radio, and a second user would disturb it.
    if stopped and place.holds(host):
        found.append(radios.open_radio(host.radio.uri, host.name, host.radio.firmware))
    return found


def _compare(testbed: Testbed, host: Host, state: FusionState | NodeState, place: Place) -> Finding:
    facts: dict[str, tuple[object, object]] = {
        "name": (state.name, host.name),
        "frequency-hz": (state.frequency_hz, host.radio.frequency_hz),
        "radio": (state.radio, host.radio.uri),
        "firmware": (state.firmware, host.radio.firmware),
    }
    if isinstance(state, NodeState):
        facts["number"] = state.number, host.number
    else:
        facts["sample-rate-hz"] = state.sample_rate_hz, host.radio.sample_rate_hz
        facts["nodes"] = list(state.nodes), [node.name for node in testbed.nodes]
    if wrong := [f"{key} {got!r}, not {due!r}" for key, (got, due) in facts.items() if got != due]:
        detail = f"{host.address} was started from another testbed file: it has {'; '.join(wrong)}"
        remedy = f"give every machine the same file, and {place.start_advice(host)}"
        return Finding("service", "failed", detail, remedy, host.name)
    if state.version != oacfl.__version__:
        detail = f"{host.address} runs oacfl {state.version}, and this is {oacfl.__version__}"
        remedy = f"install the same version everywhere, and {place.start_advice(host)}"
        return Finding("service", "warning", detail, remedy, host.name)
    protection = " with TLS" if host.certificate else ""
    return Finding("service", "ok", f"{host.address}{protection}", host=host.name)


def _radio(host: Host, state: FusionState | NodeState, place: Place) -> Finding:
    if not state.connected or state.core_version is None:
        return radios.radio_fault(state.radio, state.error or "it is not connected", host.name)
    if state.error:
        return Finding("radio", "warning", state.error, place.log_advice(host), host.name)
    return radios.working_radio(state.radio, state.core_version, host.name, state.firmware)


def check_air(testbed: Testbed) -> Iterator[Finding]:
    """Transmit: have the fusion node synchronise every node, and judge the last sounding."""
    try:
        links = {link.node: link for link in FusionClient(testbed.fusion).synchronise()}
    except BusyError:
        yield Finding("air", "skipped", "the radios are in use", "try again when the round is over")
        return
    except (ValueError, OSError) as cause:
        remedy = "run this where the fusion node's service and radio pass their checks"
        yield Finding("air", "failed", f"nothing was sent: {cause}", remedy)
        return
    anyone = any(link.heard for link in links.values())
    for number, node in enumerate(testbed.nodes):
        yield judge_link(node.name, links.get(number), anyone, testbed.firmware)


def judge_link(
    name: str, link: Link | None, anyone_heard: bool, firmware: str = "oacfl"
) -> Finding:
    if link is None or not link.heard:
        remedy = (
            "check its service, radio and both antennas; move it closer, or raise its tx-gain-db"
        )
        if not anyone_heard:
            commands = (
                "the fusion service's log shows no order that was not taken"
                if firmware == "stock"
                else "every machine has the same command key"
            )
            remedy = (
                "no node is heard, so check the fusion node's antennas and gains first, then that "
                f"{commands}, then try a longer turnaround-s"
            )
        return Finding("air", "failed", "the fusion node does not hear it", remedy, name)
    detail = f"level {link.level_error_db:+.2f} dB from its target, offset {link.cfo_hz:+.1f} Hz"
    if link.in_sync:
        return Finding("air", "ok", detail, host=name)
    if link.level_error_db < -1:
        remedy = "it cannot send louder: move it closer, or raise the fusion node's rx-gain-db"
    elif link.level_error_db > 1:
        remedy = "move it further away, or lower the fusion node's rx-gain-db"
    else:
        remedy = "let the radio warm up for some minutes, and shield it from draughts"
    return Finding("air", "failed", f"heard, but not in sync: {detail}", remedy, name)

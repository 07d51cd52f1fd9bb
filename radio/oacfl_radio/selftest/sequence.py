"""The steps in order. A radio that fails one is spared those that rest on it."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from oacfl_radio.deploy.plan import stem
from oacfl_radio.device import Pluto, RadioError, StockPluto
from oacfl_radio.doctor.radios import radio_fault
from oacfl_radio.protocol import SyncError
from oacfl_radio.protocol.hosts import run_hosts
from oacfl_radio.selftest import alone, together
from oacfl_radio.selftest.pacing import measured_pace
from oacfl_radio.selftest.results import Result
from oacfl_radio.service.testbed import Host, Testbed

Steps = Generator[Result, None, bool]


def self_test(testbed: Testbed, hosts: Sequence[Host]) -> Iterator[Result]:
    """Test the radios of these hosts, which are attached to this computer and not in use."""
    results: list[Result] = []
    for result in _sequence(testbed, hosts, results):
        texts = {name: getattr(result, name) for name in ("measured", "remedy")}
        # The longest first, since one address may begin with another.
        for host in sorted(hosts, key=lambda host: -len(host.radio.uri)):
            uri, radio = host.radio.uri, f"<{stem(host)}>"
            texts = {name: text.replace(uri, radio) for name, text in texts.items()}
        results.append(replace(result, **texts))
        yield results[-1]


def _sequence(testbed: Testbed, hosts: Sequence[Host], so_far: list[Result]) -> Iterator[Result]:
    sound = []
    for host in hosts:
        if (yield from _alone(host)):
            sound.append(host)
    if len(sound) < 2 or sound[0].number is not None:
        why = "it needs the fusion node's radio and a node's, on this computer and without a fault"
        yield Result("sum", "fusion", "skipped", why)
        return
    yield from _attempt("sum", sound[0], _together(testbed, sound[1:], so_far))


def _alone(host: Host) -> Steps:
    name, stock = stem(host), host.radio.firmware == "stock"
    with closing(StockPluto(host.radio) if stock else Pluto(host.radio)) as radio:
        if not (yield from _attempt("firmware", host, _identify(radio, name))):
            return False
        radio.attend(True)
        steps = (
            {} if isinstance(radio, StockPluto) else {"mailbox": alone.check_mailbox(radio, name)}
        )
        steps |= {"upload": alone.check_times(radio, name)}
        steps |= {"loopback": alone.check_loopback(radio, name)}
        for step, results in steps.items():
            if not (yield from _attempt(step, host, results)):
                return False
    return True


def _identify(radio: Pluto | StockPluto, name: str) -> Iterator[Result]:
    kind = "stock firmware v" if isinstance(radio, StockPluto) else "FPGA core "
    yield Result("firmware", name, "ok", kind + "{}.{}".format(*radio.firmware_version))


def _together(testbed: Testbed, nodes: Sequence[Host], so_far: list[Result]) -> Iterator[Result]:
    turnaround_s, times = measured_pace(so_far, testbed) or (testbed.turnaround_s, testbed.times)
    options = {"turnaround_s": turnaround_s, "times": times, "spreading": testbed.spreading}
    radios = [host.radio for host in nodes]
    with run_hosts(testbed.fusion.radio, radios, **options) as (fusion, agents):
        linked = []
        for host, agent in zip(nodes, agents, strict=True):
            heard = yield from _attempt(
                "link", host, together.check_link(fusion, agent, stem(host))
            )
            # A radio that drifts is hard to bring into sync, so that is asked in any case.
            drift = together.check_drift(fusion, agent, stem(host))
            if (yield from _attempt("drift", host, drift)) and heard:
                linked.append(agent)
        if linked:
            yield from together.check_sum(fusion, linked)


def _attempt(step: str, host: Host, results: Iterable[Result]) -> Steps:
    """Yield a step's results, or what stopped it. Returns whether nothing failed."""
    passed = True
    try:
        for result in results:
            passed &= result.status != "failed"
            yield result
    except (RadioError, SyncError) as cause:
        fault = radio_fault(host.radio.uri, str(cause), None)
        remedy = (
            "run it again, and report it if it stays"
            if isinstance(cause, SyncError)
            else fault.remedy
        )
        yield Result(step, stem(host), "failed", fault.detail, remedy=remedy)
        return False
    return passed

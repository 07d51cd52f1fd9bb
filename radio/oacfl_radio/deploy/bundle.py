"""The files that one machine gets."""

import json
import shlex
from importlib.resources import files

import tomli_w

from oacfl_radio.deploy import certificates, manifest, units
from oacfl_radio.deploy.plan import CA_FILE, COMMAND_KEY_FILE, Plan, stem
from oacfl_radio.deploy.units import Layout, Unit
from oacfl_radio.deploy.vault import Vault
from oacfl_radio.service.sender import TESTBED_KEY
from oacfl_radio.service.testbed import ENVIRONMENT_VARIABLE

#: The SuperLink's name in `flwr run APP NAME`.
CONNECTION = "testbed"
SECRET_SUFFIXES = (".key", ".token", ".secret")

_NOTICE = "# Written by `oacfl testbed deploy`, which overwrites changes made here.\n"


def bundle(plan: Plan, machine: str, layout: Layout, vault: Vault) -> dict[str, bytes]:
    """Every file by its path in the machine's folder."""
    testbed, own = plan.testbed, units.units_of(plan, machine, layout)
    texts = {"testbed.toml": plan.text, "activate": _activate(layout)}
    texts[f"systemd/{units.TARGET}"] = units.render_target(own)
    texts |= {f"systemd/{unit.name}.service": units.render(unit, layout) for unit in own}
    for node in testbed.nodes:
        if node.machine == machine:
            node_config = {
                "partition-id": node.partition_id,
                "num-partitions": 1 + max(other.partition_id or 0 for other in testbed.nodes),
                TESTBED_KEY: str(layout.config / "testbed.toml"),
            }
            texts[f"supernode-{node.number}.toml"] = tomli_w.dumps(node_config)
    # With a default of its own, `flwr run` does not fall back on Flower's simulation runtime.
    connection = {"address": str(plan.superlink), "root-certificates": str(layout.config / CA_FILE)}
    texts["flower.toml"] = tomli_w.dumps(
        {"superlink": {"default": CONNECTION, CONNECTION: connection}}
    )
    content = {name: (_NOTICE + text).encode() for name, text in texts.items()}
    if layout.installed:
        content["install.sh"] = _script("install.sh", machine=shlex.quote(machine))
    else:
        starts = "\n".join(_start(unit, layout) for unit in own)
        content["run.sh"] = _script("run.sh", starts=starts)
    keys = {
        number: certificates.public_key(
            vault.supernode_key(node.machine, f"supernode-{number}.key")
        )
        for number, node in enumerate(testbed.nodes)
        if machine in (node.machine, testbed.fusion.machine)
    }
    admitted = plan.admitted if machine == testbed.fusion.machine else ()
    known = manifest.Manifest(machine, plan.superlink, keys, admitted)
    content[manifest.FILE] = (json.dumps(known.document(), indent=2) + "\n").encode()
    return content | _credentials(plan, machine, vault)


def _credentials(plan: Plan, machine: str, vault: Vault) -> dict[str, bytes]:
    content = {CA_FILE: vault.authority, COMMAND_KEY_FILE: vault.command_key}
    fusion = plan.testbed.fusion
    for host in plan.machines[machine]:
        name = stem(host)
        content[f"{name}.pem"], content[f"{name}.key"] = vault.identity(
            machine, name, [host.address.host]
        )
        if host.number is not None:
            key = f"supernode-{host.number}.key"
            content[key] = vault.supernode_key(machine, key)
    operator = machine == fusion.machine
    if operator:
        # The SuperLink's own helper processes reach it on loopback.
        names = [plan.superlink.host, "127.0.0.1"]
        content["superlink.pem"], content["superlink.key"] = vault.identity(
            machine, "superlink", names
        )
    # The console and the doctor run on the fusion node's machine, and call the nodes' services.
    # With stock firmware the fusion service does so too, and must reach them all.
    stock = plan.testbed.firmware == "stock"
    for host in (fusion, *plan.testbed.nodes):
        if host.machine == machine or (operator and (stock or not host.address.is_loopback)):
            content[f"{stem(host)}.token"] = vault.token(host.machine, f"{stem(host)}.token")
    return content


def _activate(layout: Layout) -> str:
    home = '"$HOME/.flwr/oacfl"' if layout.installed else shlex.quote(str(layout.state / "flwr"))
    lines = [
        "# Source this file to point oacfl and flwr at the testbed.",
        f'export PATH={shlex.quote(str(layout.programs))}:"$PATH"',
        f"export {ENVIRONMENT_VARIABLE}={shlex.quote(str(layout.config / 'testbed.toml'))}",
        *(f"export {name}={value}" for name, value in units.OFFLINE.items()),
        f"export FLWR_HOME={home}",
        'mkdir -p "$FLWR_HOME"',
        f'cp {shlex.quote(str(layout.config / "flower.toml"))} "$FLWR_HOME/config.toml"',
    ]
    return "\n".join([*lines, ""])


def _start(unit: Unit, layout: Layout) -> str:
    settings = [f"{name}={value}" for name, value in unit.environment(layout).items()]
    folder = str(unit.folder(layout))
    lines = [shlex.join(["start", folder, *settings, *unit.command])]
    if unit.then:
        lines.append(shlex.join(["env", *settings, *unit.then]))
    return "\n".join(lines)


def _script(name: str, **values: str) -> bytes:
    text = (files("oacfl_radio.deploy") / f"{name}.in").read_text(encoding="utf-8")
    for key, value in values.items():
        text = text.replace(f"@{key.upper()}@", value)
    return text.encode()

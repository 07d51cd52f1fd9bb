"""`oacfl testbed deploy`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from oacfl_radio.cli.serving import FirmwareOption, TestbedOption


def command(
    testbed: TestbedOption,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder, or one that this command wrote.")
    ] = Path("deployment"),
    superlink: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where nodes find the SuperLink; the fusion node's machine, port 18400.",
        ),
    ] = None,
    venv: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="oacfl's environment on the machines; /opt/oacfl/venv."),
    ] = None,
    in_place: Annotated[
        bool, typer.Option("--in-place", help="Run on this computer, from DIR, without root.")
    ] = False,
    renew: Annotated[
        list[str] | None,
        typer.Option(metavar="MACHINE", help="Replace this machine's keys and tokens."),
    ] = None,
    renew_all: Annotated[
        bool, typer.Option("--renew-all", help="Replace all of them, and the authority.")
    ] = False,
    admit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST", help="Let this host or network, too, run code through the SuperLink."
        ),
    ] = None,
    firmware: FirmwareOption = None,
) -> None:
    """Write each machine's settings, credentials and systemd units.

    Run it again after a change to the testbed file: keys and tokens stay as they are.
    """
    from oacfl_radio.deploy.folder import write_deployment
    from oacfl_radio.deploy.plan import make_plan

    plan = make_plan(testbed, superlink, in_place, admit or (), firmware)
    outcome = write_deployment(
        plan, out, venv=venv, in_place=in_place, renew=renew or (), renew_all=renew_all
    )
    folders = {machine: shlex.quote(str(out / "machines" / machine)) for machine in plan.machines}
    width = max(map(len, folders.values()))
    for machine, hosts in plan.machines.items():
        names = ", ".join(host.name for host in hosts)
        print(f"{folders[machine]:<{width}}  {outcome.machines[machine]:<9}  {names}")
    print(f"\nNew keys and tokens: {outcome.new_secrets}. Keep {out} private, and back it up.")
    for folder in outcome.retired:
        print(f"What is no longer in use was moved to {folder}")
    if plan.replaced:
        print(f"The machines get these credentials, not those that {testbed} names.")
    if not plan.superlink.is_loopback:
        guests = f", and {', '.join(plan.guests)}" if plan.guests else ""
        print(
            f"Flower lets whoever reaches {plan.superlink} run code on every machine, so these "
            f"units admit only the testbed to that port{guests}."
        )
    if in_place:
        print("Start the services with:", *(f"  {f}/run.sh" for f in folders.values()), sep="\n")
    elif set(outcome.machines.values()) != {"unchanged"}:
        print("Copy each new or changed folder to its machine, and run its install.sh with sudo.")

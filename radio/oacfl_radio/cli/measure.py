"""`oacfl testbed measure`."""

import json
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import typer

from oacfl_radio.cli.serving import FirmwareOption, RoomOption, choose_nodes, room_named


def command(
    testbed: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The file of a testbed whose services are running."),
    ] = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Measure emulated radios instead.")
    ] = False,
    nodes: Annotated[
        int | None,
        typer.Option(help="How many nodes: 10 virtual ones, or all that are heard in a testbed."),
    ] = None,
    trials: Annotated[int, typer.Option(help="Aggregations.")] = 200,
    levels: Annotated[int, typer.Option(help="Levels of the test symbols.")] = 8,
    digits: Annotated[int, typer.Option(help="Levels that share a complex dimension.")] = 1,
    precoders: Annotated[int, typer.Option(help="Stacked precoders, from 1 to 6.")] = 1,
    seed: Annotated[int, typer.Option(help="Fixes the symbols and the virtual room.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The gains' CSV file; the next free gains[-N].csv."),
    ] = None,
    captures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save each trial's IQ samples as SigMF.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    room: RoomOption = None,
    firmware: FirmwareOption = None,
) -> None:
    """Measure the nodes' gains, and save them for `oacfl fit`."""
    from rich.console import Console
    from rich.progress import Progress

    from oacfl_radio import service
    from oacfl_radio.protocol import Measurement
    from oacfl_radio.service.fusion_client import Pattern
    from oacfl_radio.service.results import figures
    from oacfl_radio.service.survey import Survey

    environment = room_named(room, virtual=virtual)
    described, asked = choose_nodes(testbed, virtual, nodes, firmware)
    Pattern(None, seed, levels, digits, precoders, trials).check(asked)
    survey, ending = Survey.prepare(out, captures), None
    with ExitStack() as stack:
        if described is None:
            emulated = service.VirtualServices(
                asked, seed=seed, environment=environment, firmware=firmware
            )
            described = stack.enter_context(emulated).testbed
        campaign = service.FusionClient(described.fusion).campaign(
            trials,
            range(nodes) if nodes else None,
            seed=seed,
            levels=levels,
            digits=digits,
            blocks=precoders,
            recordings=captures is not None,
        )
        console = Console(stderr=True)
        bar = Progress(console=console, transient=True, disable=not console.is_terminal)
        task = bar.add_task("measuring", total=trials)
        source = "an emulated Pluto" if virtual else described.fusion.radio.uri
        try:
            with bar, closing(campaign):
                survey.collect(campaign, source, lambda: bar.advance(task))
        except (KeyboardInterrupt, service.ServiceError) as cause:
            ending = cause
    if not survey.trials:
        raise ending or ValueError("the campaign was stopped before its first trial")
    saved = f"The gains of {len(survey.trials)} of {trials} trials are in {survey.gains}"
    if isinstance(ending, service.ServiceError):
        raise service.ServiceError(f"{ending}. {saved}")
    if len(survey.trials) < trials:
        print(f"Stopped early. {saved}", file=sys.stderr)
    measurement = Measurement.join(survey.trials)
    silent = [node.name for node in described.nodes[:asked] if node.number not in measurement.nodes]
    if silent:
        print(f"Left out, because they were not heard: {', '.join(silent)}", file=sys.stderr)
    if described.firmware == "stock":
        print(
            "Stock radios share no phase, so a trial is valid if it is accepted, and the gains' "
            "phases are random. A model fitted to them suits only the scheme non-coherent.",
            file=sys.stderr,
        )
    result = figures(measurement) | {"left_out": silent, "gains": str(survey.gains)}
    print(json.dumps(result, indent=2) if as_json else _table(result, described.firmware))
    if ending:
        raise typer.Exit(130)


def _table(result: dict[str, Any], firmware: str) -> str:
    def show(key: str, form: str) -> str:
        return "unknown" if result[key] is None else form.format(result[key])

    rows = {
        "trials": f"{result['trials']}, with {result['nodes']} node{'s' * (result['nodes'] > 1)}",
        "valid": show("valid_fraction", "{:.1%}") + " by the paper's rule" * (firmware != "stock"),
        "accepted": show("accepted_fraction", "{:.1%}") + " without a repeat",
        "sum CER": show("cer", "{:.2g}") + f" ({result['errors']} in {result['sums']:,} sums)",
        "phase scale": show("phase_scale", "{:.3f} rad"),
        "largest offset": show("max_cfo_hz", "{:.1f} Hz"),
        "largest level error": show("max_level_error_db", "{:.2f} dB"),
        "gains": result["gains"],
    }
    return "\n".join(f"{name:<21}{value}" for name, value in rows.items())

"""`oacfl cer`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from oacfl.cli import link as links
from oacfl.cli import shared
from oacfl.cli.flags import with_run_options


@with_run_options(only=links.FLAGS)
def command(
    nodes: Annotated[
        int | None,
        typer.Option(help="K.  [default: 10, or that of the constellation or distances]"),
    ] = None,
    levels: Annotated[
        int | None, typer.Option(help="Q, the values of a node.  [default: 8]")
    ] = None,
    snr: Annotated[
        list[str] | None,
        typer.Option(help="Of one node, in dB: 5, 0,10,20 or START:STOP:STEP.  [default: 0:10:2]"),
    ] = None,
    functions: shared.Functions = None,
    channel: links.Channel = None,
    trials: shared.Trials = 100_000,
    until_errors: Annotated[
        int | None, typer.Option(help="Leave an SNR once every function has this many errors.")
    ] = None,
    seed: shared.Seed = 0,
    csv: shared.Csv = None,
    plot: shared.Plot = None,
    json: shared.Json = False,
    **flags: Any,
) -> None:
    """Measure computation error rates by Monte-Carlo."""
    from oacfl.analysis.cer import parse_snrs, sweep
    from oacfl.analysis.designs import load_design
    from oacfl.tables import write_csv

    link = links.read_link(channel, flags | {"levels": levels}, spell=str)
    shared.check_outputs(csv, plot=plot, read=link.files().values())
    receiver, usual_nodes = link.build_receiver(), 10
    if link.is_cell and link.distances and len(link.distances) > 1:
        usual_nodes = len(link.distances)
    if link.constellation:
        design = load_design(Path(link.constellation))
        constellation, nodes = design.constellation, design.nodes if nodes is None else nodes
        shared.check_agrees(
            link.constellation, constellation, levels=levels, digits=flags["digits"]
        )
    else:
        nodes = usual_nodes if nodes is None else nodes
        constellation = link.build_constellation(nodes)
    chosen = link.build_scheme(constellation)
    if levels not in (None, chosen.levels):
        raise ValueError(f"the scheme {link.scheme} has {chosen.levels} levels; leave --levels out")
    if snr and link.is_cell:
        shared.print_notes(["snr has no effect: the cell's powers set it; change --max-power-dbm"])
    constellation = chosen.constellation
    usual = "majority" if chosen.yields == "sign" else "sum"
    with links.warnings_as_notes(), shared.progress("simulating") as report:
        points = sweep(
            constellation,
            nodes,
            [None] if link.is_cell else parse_snrs(snr or ["0:10:2"]),
            shared.listed(functions) or constellation.function or usual,
            trials=shared.whole_trials(trials),
            until_errors=until_errors,
            receiver=receiver,
            scheme=chosen,
            seed=seed,
            progress=report,
            **link.air_arguments(nodes),
        )

    documents = [point.document() for point in points]
    air = channel or ("fitted impairments" if "impairment" in link.files() else link.channel)
    title = (
        f"K = {nodes}, Q = {constellation.levels}, D = {constellation.digits}, {air}, {receiver}"
    )
    if link.scheme != "generic":
        title += f", {link.scheme} at {chosen.uses:g} channel uses per value"
    if link.antennas > 1:
        title += f", {link.antennas} antennas"
    if link.power_control != "auto":
        title += f", power control {link.power_control}"
    if link.scheduling != "all":
        title += f", scheduling {link.scheduling}"
    if json:
        shared.print_json(documents)
    else:
        print(f"{title}\n")
        header = ["SNR dB", "function", "CER", "95 % interval", "errors", "trials", "airtime"]
        header += ["union bound"] * (points[0].union_bound is not None)
        rows = (
            [
                *(f"{p.snr_db:g}", p.function, str(p), f"{p.cer_low:.1e} to {p.cer_high:.1e}"),
                *(f"{p.errors:,}", f"{p.trials:,}", f"x{p.airtime_factor:.3f}"),
                *([] if p.union_bound is None else [f"{p.union_bound:.2e}"]),
            ]
            for p in points
        )
        shared.print_table(header, rows)
    if csv:
        write_csv(csv, list(documents[0]), (list(row.values()) for row in documents))
    if plot:
        from oacfl.analysis.figures import plot_sweep

        plot_sweep(plot, points, title)

"""`oacfl compute`."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from oacfl.cli import link as links
from oacfl.cli import shared
from oacfl.cli.flags import with_run_options
from oacfl.experiment.config import RunConfig
from oacfl.receiver.options import ReceiverOptions
from oacfl.tables.options import TableOptions


@with_run_options(only=links.FLAGS | TableOptions.model_fields.keys() | {"testbed", "firmware"})
def command(
    file: Annotated[
        Path,
        typer.Argument(help="A CSV file with one column per node, or one row per node and time."),
    ],
    functions: shared.Functions = None,
    alphabet: Annotated[
        str | None, typer.Option(help="What a node can send: 0:7 or 1,2,4.  [default: the file's]")
    ] = None,
    clip: Annotated[
        bool, typer.Option("--clip", help="Clip readings to --alphabet, instead of refusing them.")
    ] = False,
    levels: Annotated[int | None, typer.Option(help="Round to this many levels.")] = None,
    channel: Annotated[
        str | None,
        typer.Option(
            help="awgn, measured, rayleigh, rician:6, cell, sionna, or your file.py:Model; with "
            "the radio extra, virtual and radio.  [default: awgn; measured with --impairment]"
        ),
    ] = None,
    seed: shared.Seed = 0,
    rows: Annotated[int, typer.Option(min=0, help="The rows to print.")] = 20,
    csv: shared.Csv = None,
    json: shared.Json = False,
    node_column: Annotated[
        str | None, typer.Option(help="In a long table, the column that names each row's node.")
    ] = None,
    value_column: Annotated[
        str | None, typer.Option(help="In a long table, the column of the readings.")
    ] = None,
    time_column: Annotated[
        list[str] | None,
        typer.Option(help="In a long table, the column or columns of the time, or none."),
    ] = None,
    time_step: Annotated[
        str | None,
        typer.Option(help="In a long table, average each node's readings in steps such as 15min."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Use only these rows. It can be repeated."),
    ] = None,
    **flags: Any,
) -> None:
    """Compute functions of a CSV file's rows over the air."""
    from oacfl import Constellation, compute
    from oacfl.analysis.long_shape import LongOptions
    from oacfl.analysis.readings import read_readings
    from oacfl.core.functions import as_functions
    from oacfl.tables import write_csv

    link = links.read_link(channel, flags, radios=True)
    shared.check_outputs(csv, read=(file, *link.files().values()))
    constellation, digits = None, link.digits
    if link.constellation:
        constellation = Constellation.load(link.constellation)
        shared.check_agrees(
            link.constellation, constellation, levels=levels, digits=flags["digits"]
        )
        levels, digits = constellation.levels, constellation.digits
    wanted = as_functions(
        shared.listed(functions) or (constellation and constellation.function) or "sum"
    )
    long = LongOptions(node_column, value_column, tuple(time_column or ()), time_step)
    readings = read_readings(
        file, (), alphabet, levels, digits, clip=clip, options=link, long=long, where=where or ()
    )
    shared.print_notes(readings.notes)
    (nodes, count), members = readings.values.shape, readings.alphabet
    constellation = constellation or Constellation(len(members), digits, nodes=link.at_once(nodes))
    send = partial(compute, readings.sent, members, wanted, constellation=constellation)
    options = link.values_of(ReceiverOptions)
    if "scheme" in link.model_fields_set:
        options["scheme"] = link.scheme
    air = None
    counted: Mapping[str, int] | None
    with links.warnings_as_notes() as warned:
        if link.is_simulated:
            air = link.build_channel(seed, nodes, burst_length=1)  # readings come one by one
            results, uses = send(air, **options), air.channel_uses
            # A scheme that does not round has no errors to count.
            counted = air.diagnostics.errors if air.diagnostics.trials else None
        else:
            results, uses, counted = _on_radios(send, options, link, seed, nodes)

    pairs = {f.name: (results[f.name].tolist(), readings.exact(f).tolist()) for f in wanted}
    errors = {name: None if counted is None else counted[name] for name in pairs}
    header = ["row", *(title for name in pairs for title in (name, f"exact {name}"))]
    table: list[Sequence[Any]] = [
        range(1, count + 1),
        *(column for pair in pairs.values() for column in pair),
    ]
    if readings.times:
        header.append("time")
        table.append(readings.times)
    if json:
        each = {
            name: {"over_the_air": _finite(got), "exact": _finite(exact), "errors": errors[name]}
            for name, (got, exact) in pairs.items()
        }
        sizes = {"nodes": nodes, "readings": count, "channel_uses": uses}
        about: dict[str, Any] = {
            "columns": readings.names,
            "senders": readings.senders.tolist(),
            "clipped": readings.clipped,
            "notes": readings.notes + warned,
        }
        if readings.times:
            about["times"] = readings.times
        if air and not air.is_uniform:
            about |= {
                "receive_snr_db": air.ledger.receive_snr_db,
                "seconds_on_air": air.ledger.seconds,
                "participation": [air.ledger.participation.get(k, 0.0) for k in range(nodes)],
                "joules": air.cell and [air.ledger.joules.get(k, 0.0) for k in range(nodes)],
            }
        shared.print_json(sizes | about | {"alphabet": members.tolist(), "functions": each})
    else:
        shown = zip(*(column[:rows] for column in table), strict=True)
        shared.print_table(header, (list(map(_cell, row)) for row in shown))
        if count > rows:
            print(f"... and {count - rows:,} more rows; see --rows, --csv and --json")
        print(
            f"\n{nodes} node{'s' * (nodes != 1)}, {len(members)} levels from {members[0]:g} to "
            f"{members[-1]:g}, {uses:,} channel uses"
        )
        if air and not air.is_uniform and (shares := air.ledger.participation.values()):
            print(
                f"heard: {sum(shares) / len(shares):.0%} of the readings, which the results cover"
            )
        if counted is not None:
            wrong = ", ".join(f"{name} {errors[name]:,}" for name in pairs)
            print(f"errors in the air, of {count:,} rows: {wrong}")
    if csv:
        write_csv(csv, header, zip(*table, strict=True))


def _on_radios(
    send: Callable[..., dict[str, Any]],
    options: dict[str, Any],
    link: RunConfig,
    seed: int,
    nodes: int,
) -> tuple[dict[str, Any], int, Mapping[str, int]]:
    """The results, their airtime, and how many differ from those of a perfect channel."""
    import numpy as np

    from oacfl.channel.simulated import SimulatedChannel
    from oacfl.channel.uplink import UplinkError
    from oacfl.experiment.plugins import open_plugin

    due = send(SimulatedChannel(math.inf))
    with open_plugin(link.model_copy(update={"seed": seed}), nodes) as (uplink, _):
        try:
            results = send(uplink, **options)
        except UplinkError as cause:
            raise OSError(str(cause)) from None
    same = {name: np.isclose(results[name], due[name], equal_nan=True) for name in due}
    errors = {name: int((~rows).sum()) for name, rows in same.items()}
    return results, getattr(uplink, "channel_uses", 0), errors


def _cell(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def _finite(values: list[float]) -> list[float | None]:
    """JSON has no NaN, which a row gives when no node was heard."""
    return [value if math.isfinite(value) else None for value in values]

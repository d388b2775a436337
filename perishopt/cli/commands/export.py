"""`perishopt export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import NO_OPTIMUM, JsonOption, SetOption, SourceArgument, note, print_json, say
from perishopt.cli.forecasts import NO_FORECAST, ForecastFile, takes_forecast
from perishopt.results.words import number, objective_name

if TYPE_CHECKING:
    from perishopt.engine.standalone.exporting import Export
    from perishopt.instances.schema import Instance


def export(
    source: SourceArgument,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="OUTPUT...", help="Files to write: .nl (AMPL, with .row and .col) or .gms (GAMS)."),
    ],
    case: Annotated[
        str | None,
        typer.Option(help="A case by its number, from 1, or its name in the table of `solve`. By default, the best."),
    ] = None,
    bigm: Annotated[bool, typer.Option("--bigm", help="Write all cases as one big-M MINLP.")] = False,
    settings: SetOption = None,
    as_json: JsonOption = False,
    forecast: ForecastFile = NO_FORECAST,
) -> None:
    """Write the model of an instance for an outside solver."""
    instance = forecast.load(source, settings)
    from perishopt import solving
    from perishopt.engine.standalone import exporting

    exporting.check_paths(files, [*filter(None, (source, forecast.forecast))])
    try:
        written = solving.export(instance, files, case=case, bigm=bigm)
    except exporting.NothingToExport as error:
        note(str(error))
        raise typer.Exit(NO_OPTIMUM) from None
    if as_json:
        print_json(written.to_dict())
    else:
        say(_describe(instance, written))


def _describe(instance: "Instance", written: "Export") -> str:
    kind = "NLP" if written.case else "MINLP"
    integers = f" ({written.integers} integer)" if written.integers else ""
    covered = "It holds each delivery and stockout between the breakpoints where our schedule has it."
    if written.region:
        shortest, longest, *latest = (number(bound, 4) for bound in written.region.values())
        covered = (
            f"It covers cycles from {shortest} to {longest}{''.join(f' and stockouts up to {t}' for t in latest)}."
        )
    lines = [
        f"{written.name}: wrote {', '.join(written.files)}",
        f"  Case: {written.case or 'all, by big-M'}",
        f"  An {kind} of {written.variables} variables{integers} and {written.constraints} constraints.",
        f"  {covered}",
        f"  It starts at our solution, with {objective_name(instance)} {number(written.objective, 8)}.",
    ]
    if written.at_edge:
        lines.append("  That lies at the edge of what it covers: the case may do better outside.")
    return "\n".join(lines)


def register(app: typer.Typer) -> None:
    app.command()(takes_forecast(export))

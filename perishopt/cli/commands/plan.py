"""`perishopt plan`."""

from pathlib import Path
from typing import Annotated

import typer

from perishopt.cli.common import (
    NO_OPTIMUM,
    DecimalOption,
    EncodingOption,
    JsonOption,
    ScreenOption,
    SetOption,
    SheetOption,
    note,
    print_json,
    say,
)
from perishopt.cli.forecasts import NO_ITEM_FORECAST, ItemForecastFile, takes_forecast
from perishopt.cli.outputs import ReportOption
from perishopt.cli.workers import JobsOption, SchedulerOption
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.text import check_output


def plan(
    items: Annotated[str, typer.Argument(metavar="TABLE", help="A CSV, TSV or xlsx file, or a bundled table.")],
    base: Annotated[
        str | None,
        typer.Option(metavar="NAME_OR_FILE", help="An instance for empty cells. Its formulas may name columns."),
    ] = None,
    settings: SetOption = None,
    join: Annotated[
        list[str] | None,
        typer.Option("--with", metavar="TABLE", help="Join a table by name, such as `fit demand` writes. Repeatable."),
    ] = None,
    starter: Annotated[
        bool, typer.Option("--starter", help="Print a base file for the table's own headers, and stop.")
    ] = False,
    capacity: Annotated[
        str | None, typer.Option(metavar="NUMBER", help="The limit on the sum of volume times peak stock.")
    ] = None,
    budget: Annotated[
        str | None, typer.Option(metavar="NUMBER", help="The limit on the summed price of one order of each.")
    ] = None,
    current: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A column of today's order sizes, to price beside the plan.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the plan as .csv or .tsv, or .xlsx with an order sheet.")
    ] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the total cost against a limit, as .png, .svg or .pdf.")
    ] = None,
    screen: ScreenOption = True,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
    forecast: ItemForecastFile = NO_ITEM_FORECAST,
) -> None:
    """Plan a table of items under a shared capacity and budget, or schedule their deliveries for a forecast."""
    from perishopt.instances.tables import SUFFIXES, read_items, write_table
    from perishopt.rendering import canvas

    forecasts, inputs = forecast.read(decimal, encoding, bool(join)), [items, base, *(join or ()), forecast.forecast]
    if starter:
        from perishopt.instances.tables.items.starter import starter_file

        if out or report or plot or as_json:
            raise InstanceError("--starter: prints a base file and plans nothing. Save it with > base.toml.")
        return say(
            starter_file(items, base, decimal, encoding, sheet, settings=settings or (), join=join, forecasts=forecasts)
        )
    if out:
        check_output(out, inputs, SUFFIXES)
    if plot:
        canvas.image_format(plot)
        check_output(plot, inputs)
    if report:
        from perishopt.rendering.page import PAGE_ENDINGS

        check_output(report, inputs, PAGE_ENDINGS)
    read = read_items(
        items,
        base,
        decimal,
        encoding,
        sheet,
        settings=settings or (),
        join=join,
        forecasts=forecasts,
        current=current,
        dates=forecast.dates,
    )
    if any(item.instance.on_calendar for item in read.items):
        from perishopt.cli.deliveries import run_deliveries

        unavailable = {"capacity": capacity, "budget": budget, "current": current, "plot": plot, "report": report}
        return run_deliveries(read, unavailable, out, as_json, screen, jobs, scheduler)
    space, spend = read.read_limit(capacity, "--capacity"), read.read_limit(budget, "--budget")
    from perishopt import planning
    from perishopt.cli.plans import describe_plan

    result = planning.plan(
        read, capacity=space, budget=spend, jobs=jobs, scheduler=scheduler, progress=True, screen=screen
    )
    print_json(result.to_dict()) if as_json else say(describe_plan(result, read.source))
    curve = None
    if result.objective is None:
        for path in filter(None, (out, plot)):
            note(f"warning: {path} is not written, since there is no plan.")
    else:
        if out:
            write_table(result.table, out, {"Orders": result.orders}, read.dialect, opens_on="Orders")
        if plot:
            canvas.save(curve := canvas.figure_of(result.plot(canvas.blank())), plot)
    if report:
        from perishopt.reporting.plans import write_plan_report

        write_plan_report(result, read.source, report, curve)
    if result.objective is None:
        raise typer.Exit(NO_OPTIMUM)


def register(app: typer.Typer) -> None:
    app.command()(takes_forecast(plan))

"""`perishopt order` and `perishopt replay`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import typer

from perishopt.cli.common import (
    DatesOption,
    DecimalOption,
    EncodingOption,
    JsonOption,
    SetOption,
    print_json,
    say,
    short,
    table,
)
from perishopt.cli.forecasts import takes_options
from perishopt.cli.outputs import ReportOption
from perishopt.cli.workers import JobsOption, SchedulerOption
from perishopt.instances.files.text import check_output

ItemsArgument = Annotated[
    str, typer.Argument(metavar="TABLE", help="An item table as for `plan`, with time in days. It needs no demand.")
]
SalesOption = Annotated[str, typer.Option(metavar="FILE", help="Till lines or daily sales, as `fit demand` reads.")]
BaseOption = Annotated[
    str | None, typer.Option(metavar="NAME_OR_FILE", help="An instance for empty cells. Its formulas may name columns.")
]
JoinOption = Annotated[
    list[str] | None, typer.Option("--with", metavar="TABLE", help="Join a table by name. Repeatable.")
]
_LONG_SHEET = 60


def _column(what: str) -> object:
    return typer.Option(metavar="COLUMN", help=f"The column of {what}.")


def _sheet(file: str) -> object:
    return typer.Option(metavar="NAME", help=f"The sheet of the {file}, by name or number.")


@dataclass(frozen=True)
class SalesReading:
    """Each field is an option that says how to read the item table or the sales."""

    date: Annotated[str | None, _column("dates in the sales")] = None
    item: Annotated[str | None, _column("items in the sales")] = None
    quantity: Annotated[str | None, _column("quantities in the sales")] = None
    dates: DatesOption = None
    decimal: DecimalOption = None
    encoding: EncodingOption = None
    sheet: Annotated[str | None, _sheet("item table")] = None
    sales_sheet: Annotated[str | None, _sheet("sales")] = None


@dataclass(frozen=True)
class StockReading(SalesReading):
    """The same, with the options for the stock list and the forecast."""

    stock_item: Annotated[str | None, _column("items in the stock list")] = None
    stock_quantity: Annotated[str | None, _column("quantities in the stock list")] = None
    stock_expiry: Annotated[str | None, _column("last days of sale in the stock list")] = None
    stock_delivery: Annotated[str | None, _column("delivery dates in the stock list")] = None
    stock_sheet: Annotated[str | None, _sheet("stock list")] = None
    forecast_date: Annotated[str | None, _column("dates in the forecast")] = None
    forecast_item: Annotated[str | None, _column("items in the forecast")] = None
    forecast_quantity: Annotated[str | None, _column("amounts in the forecast")] = None
    forecast_sheet: Annotated[str | None, _sheet("forecast")] = None


_PLAIN_SALES, _PLAIN_STOCK = SalesReading(), StockReading()


def order(
    items: ItemsArgument,
    sales: SalesOption,
    stock: Annotated[
        str | None, typer.Option(metavar="FILE", help="The lots on hand and on order, by expiry or delivery date.")
    ] = None,
    forecast: Annotated[
        str | None, typer.Option(metavar="FILE", help="The expected demand on some days, such as a promotion's.")
    ] = None,
    today: Annotated[str | None, typer.Option(metavar="DATE", help="Default: the day after the last sale.")] = None,
    base: BaseOption = None,
    settings: SetOption = None,
    join: JoinOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the orders as .xlsx, .csv or .tsv.")] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    reading: StockReading = _PLAIN_STOCK,
) -> None:
    """Say what to order today, from the sales so far and the stock by expiry date."""
    from perishopt import ordering
    from perishopt.instances.tables import write_table
    from perishopt.ordering.words import order_cells

    _check_outputs(out, report, [items, sales, stock, forecast, base, *(join or ())])
    found = ordering.order(
        items,
        sales,
        stock,
        forecast=forecast,
        today=today,
        base=base,
        settings=settings or (),
        join=join,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
        **asdict(reading),
    )
    if as_json:
        print_json(found.to_dict())
    else:
        header, rows, align = order_cells(found)
        say(f"{found.summary}\n")
        if len(rows) > _LONG_SHEET:
            rows = [row for row in rows if row[header.index("Units")] != "0"][:_LONG_SHEET]
            say(f"The first {len(rows)} items to order (--out or --report gives all)")
        say("\n".join(table([header, *(list(map(short, row)) for row in rows)], align)))
    if out:
        write_table(found.table, out, {"Orders": found.sheet}, found.dialect, opens_on="Orders")
    if report:
        from perishopt.reporting.daily import write_order_report

        write_order_report(found, report)


def replay(
    items: ItemsArgument,
    sales: SalesOption,
    start: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="Default: the start of the history's last third.")
    ] = None,
    current: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A column of today's order sizes, to replay too.")
    ] = None,
    base: BaseOption = None,
    settings: SetOption = None,
    join: JoinOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every day as .csv, .tsv or .xlsx.")] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    reading: SalesReading = _PLAIN_SALES,
) -> None:
    """Show what `order`, a base stock and `plan` would have cost on your own sales."""
    from perishopt import ordering
    from perishopt.instances.tables import write_table
    from perishopt.ordering.words import replay_sentences, score_cells

    _check_outputs(out, report, [items, sales, base, *(join or ())])
    found = ordering.replay(
        items,
        sales,
        start=start,
        current=current,
        base=base,
        settings=settings or (),
        join=join,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
        **asdict(reading),
    )
    if as_json:
        print_json(found.to_dict())
    else:
        (header, rows, align), (span, *remarks) = score_cells(found.rules), replay_sentences(found)
        say("\n".join([span, "", *table([header, *rows], align), "", *remarks]))
    if out:
        write_table(found.days, out, dialect=found.dialect)
    if report:
        from perishopt.reporting.daily import write_replay_report

        write_replay_report(found, report)


def _check_outputs(out: Path | None, report: Path | None, inputs: list[str | None]) -> None:
    from perishopt.instances.tables import SUFFIXES

    if out:
        check_output(out, inputs, SUFFIXES)
    if report:
        from perishopt.rendering.page import PAGE_ENDINGS

        check_output(report, inputs, PAGE_ENDINGS)


def register(app: typer.Typer) -> None:
    app.command()(takes_options(order, "reading"))
    app.command()(takes_options(replay, "reading"))

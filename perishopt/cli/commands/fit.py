"""`perishopt fit demand` and `perishopt fit decay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import (
    DateOption,
    DatesOption,
    DecimalOption,
    EncodingOption,
    JsonOption,
    SheetOption,
    print_json,
    say,
    short,
    table,
)
from perishopt.cli.outputs import PlotOption, check_outputs
from perishopt.instances.errors import brief
from perishopt.instances.files.text import check_output
from perishopt.results.words import number

if TYPE_CHECKING:
    from perishopt.fitting import DecayFit, DemandFit

MOST_ITEMS_SHOWN = 30

RecordsArgument = Annotated[str, typer.Argument(metavar="FILE", help="A CSV, TSV or xlsx file.")]
ItemOption = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of items; `none` pools all rows.")]


def demand(
    records: RecordsArgument,
    date: DateOption = None,
    item: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The column of items; `none` pools all rows; `columns` if each is an item."
        ),
    ] = None,
    quantity: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of units sold; `none` counts a unit a line.")
    ] = None,
    price: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of unit prices; `none` ignores prices.")
    ] = None,
    returned: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of units returned.")] = None,
    since: Annotated[str | None, typer.Option(metavar="DATE", help="Fit only the sales from this day on.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table as .csv, .tsv or .xlsx.")] = None,
    as_json: JsonOption = False,
    dates: DatesOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
) -> None:
    """Turn sales lines into an item table with each item's demand a day."""
    from perishopt.fitting import fit_demand
    from perishopt.instances.tables import SUFFIXES

    if out:
        check_output(out, [records], SUFFIXES)
    fit = fit_demand(
        records,
        date=date,
        item=item,
        quantity=quantity,
        price=price,
        returned=returned,
        since=since,
        dates=dates,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    print_json(fit.to_dict()) if as_json else say(describe_demand(fit))
    if out:
        fit.save(out)


def decay(
    records: RecordsArgument,
    batch: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of batches.")] = None,
    age: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of ages.")] = None,
    date: DateOption = None,
    remaining: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of what remains.")] = None,
    initial: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of sizes at age 0.")] = None,
    item: ItemOption = None,
    only: Annotated[str | None, typer.Option(metavar="NAME", help="The item to fit, if there are several.")] = None,
    missing: Annotated[
        list[str] | None, typer.Option(metavar="VALUE", help="A value, such as 999, that is no reading. Repeatable.")
    ] = None,
    law: Annotated[str | None, typer.Option(metavar="NAME", help="Take this law, whatever its score.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Write the [decay] table.")] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
    dates: DatesOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
) -> None:
    """Find the decay law that best explains what remains of batches."""
    from perishopt.fitting import fit_decay
    from perishopt.plotting import plot_decay
    from perishopt.rendering.canvas import blank, figure_of, save

    if out:
        check_output(out, [records], (".toml",))
    check_outputs([records], plot)
    fit = fit_decay(
        records,
        batch=batch,
        age=age,
        date=date,
        remaining=remaining,
        initial=initial,
        item=item,
        only=only,
        missing=missing or (),
        law=law,
        dates=dates,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    print_json(fit.to_dict()) if as_json else say(describe_decay(fit))
    if out:
        fit.save(out)
    if plot:
        save(figure_of(plot_decay(fit, blank())), plot)


def _columns_read(fit: "DemandFit | DecayFit") -> list[str]:
    from perishopt.instances.tables.problems import in_words

    read = ", ".join(f"{role} is {brief(label)}" for role, label in fit.columns.items())
    return [f"  {read}"] * bool(read) + [f"  not used: {in_words(fit.unused)}"] * bool(fit.unused)


def _span(low: float, high: float) -> str:
    return f"{number(low, 4)} to {number(high, 4)}"


def describe_demand(fit: "DemandFit") -> str:
    count, shown = len(fit.table), fit.table.head(MOST_ITEMS_SHOWN)
    columns = {
        "name": list(map(short, shown["name"])),
        "rate": [number(rate, 5) for rate in shown["demand.rate"]],
        "95% interval": [
            "stopped selling" if name in fit.stopped else _span(low, high)
            for name, low, high in zip(shown["name"], shown["rate_low"], shown["rate_high"], strict=True)
        ],
        "deviation": [number(deviation, 5) for deviation in shown["demand.deviation"]],
        "days": list(map(str, shown["days_covered"])),
    }
    if "price_slope_estimate" in shown and (known := shown["price_slope_estimate"].notna()).any():
        spans = map(_span, shown["price_slope_low"], shown["price_slope_high"])
        columns["price slope (95% interval)"] = [
            f"{number(slope, 4)} ({span})" if has else "-"
            for slope, span, has in zip(shown["price_slope_estimate"], spans, known, strict=True)
        ]
    rows = table([list(columns), *zip(*columns.values(), strict=True)], "<" + ">" * (len(columns) - 1))
    more = [f"  and {count - len(shown):,} more (--out or --json gives all)"] * (count > len(shown))
    title = f"{fit.source}: demand a day of {count:,} item{'s' * (count > 1)}"
    return "\n".join([title, *_columns_read(fit), "", *rows, *more])


def describe_decay(fit: "DecayFit") -> str:
    rows = [("", "law", "AICc", "behind", "parameters")]
    for _, law in fit.laws.iterrows():
        values = ", ".join(f"{key} {number(value, 4)}" for key, value in law.dropna().loc["kind":].iloc[1:].items())
        taken = "*" * (law["law"] == fit.law)
        rows.append((taken, law["law"], f"{law['aicc']:.1f}", f"{law['delta_aicc']:.1f}", values))
    batches = fit.readings["batch"].nunique()
    title = (
        f"{fit.source}: {fit.law} decay, from {len(fit.readings):,} readings of {batches:,} batch{'es' * (batches > 1)}"
    )
    return "\n".join([title, *_columns_read(fit), "", fit.to_toml(), "Laws (* is taken)", *table(rows, "<<>><", 0)])


def register(app: typer.Typer) -> None:
    fit = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Fit demand or decay to your own records.")
    fit.command()(demand)
    fit.command()(decay)
    app.add_typer(fit, name="fit")

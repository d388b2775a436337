"""`perishopt plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import NO_OPTIMUM, JsonOption, note, print_json, say, table
from perishopt.cli.workers import JobsOption, SchedulerOption
from perishopt.instances.files.text import check_output
from perishopt.results.words import number

if TYPE_CHECKING:
    from perishopt.planning import Plan

MOST_ITEMS_SHOWN, LONGEST_NAME = 50, 40
_HEADINGS = {
    "order_quantity": "order",
    "cycle_length": "every",
    "stockout": "stockout",
    "price": "price",
    "space": "space",
    "spend": "spend",
    "objective": "objective",
    "limit_cost": "limit cost",
}


def plan(
    items: Annotated[str, typer.Argument(metavar="TABLE", help="A CSV, TSV or xlsx file, or a bundled table.")],
    base: Annotated[
        str | None, typer.Option(metavar="NAME_OR_FILE", help="An instance that gives the values of empty cells.")
    ] = None,
    capacity: Annotated[float | None, typer.Option(help="The limit on the sum of volume times peak stock.")] = None,
    budget: Annotated[float | None, typer.Option(help="The limit on the summed price of one order of each.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the plan as .csv, .tsv or .xlsx.")] = None,
    as_json: JsonOption = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the total cost against a limit, as .png, .svg or .pdf.")
    ] = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="point|comma", help="The decimal mark, if the table leaves it open.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The code page of a text file, such as cp1250.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet of a workbook, by name or number.")
    ] = None,
) -> None:
    """Plan a table of items under a shared capacity and budget."""
    from perishopt.instances.tables import SUFFIXES, read_items, write_table
    from perishopt.rendering import canvas

    if out:
        check_output(out, [items, base], SUFFIXES)
    if plot:
        canvas.image_format(plot)
        check_output(plot, [items, base])
    read = read_items(items, base, decimal, encoding, sheet)
    from perishopt import planning

    result = planning.plan(read, capacity=capacity, budget=budget, jobs=jobs, scheduler=scheduler, progress=True)
    print_json(result.to_dict()) if as_json else say(describe_plan(result, read.source))
    if result.objective is None:
        for path in filter(None, (out, plot)):
            note(f"warning: {path} is not written, since there is no plan.")
        raise typer.Exit(NO_OPTIMUM)
    if out:
        write_table(result.table, out)
    if plot:
        canvas.save(canvas.figure_of(result.plot(canvas.blank())), plot)


def describe_plan(result: "Plan", source: str) -> str:
    if result.objective is None:
        return "\n".join([f"{source}: {result.status}", *(f"  {line}" for line in result.message.splitlines())])
    from perishopt.planning.limits import objective_unit

    what = "cost less profit" if any(item.instance.objective == "profit" for item in result.items) else "cost"
    total = f"total {what} {objective_unit(result.items[0].instance)} {number(result.objective, 8)}"
    lines = [f"{source}: {result.status}, {total}", f"  {result.message}"]
    return "\n".join([*lines, "", "Shared limits", *_limits(result), "", *_items(result)])


def _limits(result: "Plan") -> list[str]:
    def verdict(name: str) -> str:
        price = result.shadow_prices[name]
        if result.limits[name] is None:
            return "no limit"
        worth = "no shadow price can be given" if price is None else f"shadow price {number(price)}"
        return f"of {number(result.limits[name])}, {worth}"

    return table([(name, f"{number(used)} used", verdict(name)) for name, used in result.used.items()], "<><")


def _items(result: "Plan") -> list[str]:
    """Every item; of a long table, those that the limits cost most."""
    rows, title = result.table, "Items"
    if len(rows) > MOST_ITEMS_SHOWN:
        title = f"The {MOST_ITEMS_SHOWN} of {len(rows)} items that the limits cost most (--out or --json gives all)"
        rows = rows.sort_values("limit_cost", ascending=False, kind="stable").head(MOST_ITEMS_SHOWN)
    idle = {
        "stockout": rows["stockout"].equals(rows["cycle_length"]),
        "price": not any("price" in item.policy for item in result.items),
        "spend": not rows["spend"].any(),
    }
    columns = {"name": [_short(name) for name in rows["name"]]}
    columns |= {heading: list(map(number, rows[key])) for key, heading in _HEADINGS.items() if not idle.get(key)}
    return [title, *table([list(columns), *zip(*columns.values(), strict=True)], "<" + ">" * (len(columns) - 1))]


def _short(name: str) -> str:
    line = " ".join(name.split())
    return line if len(line) <= LONGEST_NAME else line[: LONGEST_NAME - 3] + "..."


def register(app: typer.Typer) -> None:
    app.command()(plan)

"""The options and the output that `sensitivity` and `sweep` share."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import NO_OPTIMUM, note, print_json, say, table
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.text import check_output, replacing
from perishopt.results.words import number

if TYPE_CHECKING:
    import pandas as pd

CsvOption = Annotated[bool, typer.Option("--csv", help="Print CSV, with every column.")]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="FILE", help="Write the table as LaTeX (.tex), or all columns as .csv, .tsv or .xlsx."
    ),
]
TimeLimitOption = Annotated[float | None, typer.Option("--time-limit", help="Seconds allowed for each point.")]

_HEADINGS = {"cycle_length": "cycle", "order_quantity": "quantity"}


def check_format(as_csv: bool, as_json: bool) -> None:
    if as_csv and as_json:
        raise InstanceError("--csv and --json both say what to print. Give one of them.")


def check_out(out: Path | None, inputs: Iterable[object]) -> None:
    if out:
        from perishopt.instances.tables import SUFFIXES

        check_output(out, inputs, (".tex", *SUFFIXES))


def write_study(rows: "pd.DataFrame", out: Path | None) -> None:
    if out and out.suffix.lower() == ".tex":
        from perishopt.studies import latex_table

        with replacing(out) as scratch:
            scratch.write_text(latex_table(rows), "utf-8")
    elif out:
        from perishopt.instances.tables import write_table

        write_table(rows, out)


def print_study(rows: "pd.DataFrame", as_csv: bool, as_json: bool, describe: Callable[["pd.DataFrame"], str]) -> None:
    if as_json:
        print_json(rows.to_dict("records"))
    elif as_csv:
        from perishopt.instances.tables import csv_text

        sys.stdout.write(csv_text(rows))
    else:
        say(describe(rows))
    for status, missed in rows[rows["status"] != "optimal"].groupby("status"):
        note(f"warning: {status} at {len(missed)} of {len(rows)} points. The first: {missed['message'].iloc[0]}")


def exit_if_unsolved(statuses: "pd.Series", solved: bool) -> None:
    """Infeasible and unbounded points are answers; a failed one is not."""
    if not solved or (statuses == "failed").any():
        raise typer.Exit(NO_OPTIMUM)


def aligned(
    rows: "pd.DataFrame", leading: dict[str, list[str]], align: str, marks: list[str] | None = None
) -> list[str]:
    """The `leading` columns, the main figures of each policy and its case's number; below, the cases in words."""
    cases = {case: str(index) for index, case in enumerate(rows["case"].dropna().unique(), 1)}
    amounts = [(_HEADINGS.get(name, name), cells(rows[name])) for name in rows.attrs["main_columns"]]
    outcomes = [
        cases.get(case, status) + mark
        for case, status, mark in zip(rows["case"], rows["status"], marks or [""] * len(rows), strict=True)
    ]
    columns = [[heading, *column] for heading, column in (*leading.items(), *amounts, ("case", outcomes))]
    lines = table(zip(*columns, strict=True), align + ">" * len(amounts) + "<", 0)
    return lines + ["", "Cases", *table([(index, case) for case, index in cases.items()], "><")] * bool(cases)


def cells(column: "pd.Series", digits: int = 6) -> list[str]:
    return [number(value, digits) for value in column]

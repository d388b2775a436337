"""`perishopt compare`."""

from textwrap import wrap
from typing import TYPE_CHECKING

import typer

from perishopt.cli.common import NO_OPTIMUM, JsonOption, SetOption, SourceArgument, load_with, print_json, say, table
from perishopt.cli.outputs import PlotOption, ReportOption, check_outputs, write_outputs
from perishopt.results.words import number, objective_name

if TYPE_CHECKING:
    from perishopt.comparison import Comparison, Row


def compare(
    source: SourceArgument,
    settings: SetOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    report: ReportOption = None,
) -> None:
    """Compare the exact optimum with the closed forms that apply."""
    instance = load_with(source, settings)
    check_outputs([source], plot, report)
    from perishopt import comparison

    compared = comparison.compare(instance)
    if as_json:
        print_json(compared.to_dict())
    else:
        say(_describe(compared))
    write_outputs(compared.result, plot, report, comparison=compared)
    if compared.result.status != "optimal":
        raise typer.Exit(NO_OPTIMUM)


def _describe(compared: "Comparison") -> str:
    result = compared.result
    if result.status == "optimal":
        headline = f"optimal, {objective_name(result.instance)} {number(result.objective, 8)}"
        lines = [f"{result.instance.name}: {headline}", f"  {_decisions(result.policy)}"]
    else:
        lines = [f"{result.instance.name}: {result.status}", f"  {result.message}"]
    lines += ["", *wrap(compared.message, 100)]
    for row in compared.rows:
        lines += ["", f"{row.name} ({row.kind})", *table(_facts(row), "<<")]
        lines += wrap(row.note, 100, initial_indent="  ", subsequent_indent="  ")
    return "\n".join(lines)


def _decisions(policy: dict[str, object]) -> str:
    return ", ".join(f"{name} {number(level) if isinstance(level, float) else level}" for name, level in policy.items())


def _facts(row: "Row") -> list[tuple[str, str]]:
    share = f" ({number(100 * row.relative_regret, 3)}%)" if row.relative_regret else ""
    return [
        ("source", row.source),
        ("policy", _decisions(row.policy)),
        ("claimed", number(row.claimed, 8)),
        ("true", number(row.true_objective, 8) if row.feasible else "not feasible"),
        ("optimum", number(row.optimum, 8)),
        ("regret", number(row.regret, 4) + share),
    ]


def register(app: typer.Typer) -> None:
    app.command()(compare)

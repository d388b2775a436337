"""`perishopt compare`."""

from collections.abc import Mapping
from textwrap import wrap
from typing import TYPE_CHECKING

import typer

from perishopt.cli.common import NO_OPTIMUM, JsonOption, SetOption, SourcesArgument, print_json, say, table
from perishopt.cli.forecasts import NO_FORECAST, ForecastFile, takes_forecast
from perishopt.cli.outputs import PlotOption, ReportOption, check_outputs, write_outputs
from perishopt.cli.summary import labels_of, summarise_comparisons
from perishopt.results.words import in_figures, number, objective_name

if TYPE_CHECKING:
    from perishopt.comparison import Comparison, Row


def compare(
    sources: SourcesArgument,
    settings: SetOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    report: ReportOption = None,
    forecast: ForecastFile = NO_FORECAST,
) -> None:
    """Compare the exact optimum with closed forms, or a calendar's with two rules. Several give one table."""
    instances = [forecast.load(source, settings) for source in sources]
    check_outputs(sources, plot, report, forecast.forecast)
    from perishopt import comparison

    comparisons = [comparison.compare(instance) for instance in instances]
    first = comparisons[0]
    if len(comparisons) == 1:
        print_json(first.to_dict()) if as_json else say(_describe(first))
    elif as_json:
        print_json([compared.to_dict() for compared in comparisons])
    else:
        say(summarise_comparisons(comparisons, labels_of([instance.name for instance in instances], sources)))
    write_outputs(first.result, plot, report, comparison=first)
    if any(compared.result.status != "optimal" for compared in comparisons):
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


def _decisions(policy: Mapping[str, object]) -> str:
    return ", ".join(f"{name} {in_figures(level)}" for name, level in policy.items() if name != "stockouts")


def _facts(row: "Row") -> list[tuple[str, str]]:
    share = f" ({number(100 * row.relative_regret, 3)}%)" if row.relative_regret else ""
    return [
        ("source", row.source),
        ("policy", _decisions(row.policy) or "-"),
        *[("claimed", number(row.claimed, 8))] * (row.kind != "heuristic"),
        ("true", number(row.true_objective, 8) if row.feasible else "not feasible"),
        ("optimum", number(row.optimum, 8)),
        ("regret", number(row.regret, 4) + share),
    ]


def register(app: typer.Typer) -> None:
    app.command()(takes_forecast(compare))

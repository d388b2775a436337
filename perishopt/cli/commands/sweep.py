"""`perishopt sweep`."""

from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import JsonOption, ScreenOption, SetOption, SourceArgument
from perishopt.cli.forecasts import NO_FORECAST, ForecastFile, takes_forecast
from perishopt.cli.outputs import PlotOption, check_outputs
from perishopt.cli.studies import (
    CsvOption,
    OutOption,
    TimeLimitOption,
    aligned,
    cells,
    check_format,
    check_out,
    exit_if_unsolved,
    print_study,
    write_study,
)
from perishopt.cli.workers import JobsOption, SchedulerOption

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    source: SourceArgument,
    ranges: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY=RANGE...",
            help="One or two, such as costs.holding=0.5:2:16. "
            "A range is LOW:HIGH:POINTS, LOW:HIGH:POINTS:log, or a list such as 1,2,5.",
        ),
    ],
    settings: SetOption = None,
    as_csv: CsvOption = False,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    out: OutOption = None,
    time_limit: TimeLimitOption = None,
    screen: ScreenOption = True,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    forecast: ForecastFile = NO_FORECAST,
) -> None:
    """Solve over a range of one or two parameters."""
    from perishopt import studies
    from perishopt.plotting import plot_case_map, plot_sweep
    from perishopt.rendering.canvas import blank, figure_of, save
    from perishopt.studies.ranges import parse_ranges

    check_format(as_csv, as_json)
    check_outputs([source], plot, forecast=forecast.forecast)
    check_out(out, [source, forecast.forecast])
    instance, values = forecast.load(source, settings), parse_ranges(ranges)
    rows = studies.sweep(instance, values, jobs=jobs, scheduler=scheduler, time_limit=time_limit, screen=screen)
    write_study(rows, out)
    print_study(rows, as_csv, as_json, _describe)
    if plot:
        save(figure_of((plot_sweep if len(values) == 1 else plot_case_map)(rows, blank())), plot)
    exit_if_unsolved(rows["status"], solved=(rows["status"] == "optimal").any())


def _describe(rows: "pd.DataFrame") -> str:
    leading = {key: cells(rows[key], 8) for key in [*rows.columns[: rows.columns.get_loc("status")], "objective"]}
    return "\n".join(
        [f"{rows.attrs['name']}: {rows.attrs['objective']}", "", *aligned(rows, leading, ">" * len(leading))]
    )


def register(app: typer.Typer) -> None:
    app.command()(takes_forecast(sweep))

"""`perishopt sensitivity`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import JsonOption, ScreenOption, SetOption, SourceArgument, note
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


def sensitivity(
    source: SourceArgument,
    parameters: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY]...", help="Such as costs.holding. Default: every number that is not 0."),
    ] = None,
    steps: Annotated[
        str, typer.Option(metavar="LIST", help="Signed changes in per cent, or a range such as -50:50:5.")
    ] = "-20,-10,10,20",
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
    """Move each parameter in turn by a percentage, and solve again."""
    from perishopt import studies
    from perishopt.plotting import plot_tornado
    from perishopt.rendering.canvas import blank, figure_of, save

    check_format(as_csv, as_json)
    check_outputs([source], plot, forecast=forecast.forecast)
    check_out(out, [source, forecast.forecast])
    instance = forecast.load(source, settings)
    rows = studies.sensitivity(
        instance, parameters or None, steps, jobs=jobs, scheduler=scheduler, time_limit=time_limit, screen=screen
    )
    write_study(rows, out)
    print_study(rows, as_csv, as_json, _describe)
    solved = rows["status"][0] == "optimal"
    if plot and solved:
        save(figure_of(plot_tornado(rows, blank())), plot)
    elif plot:
        note(f"warning: {plot} is not written, since the base has no optimum.")
    exit_if_unsolved(rows["status"], solved)


def _describe(rows: "pd.DataFrame") -> str:
    def signed(column: str, form: str) -> list[str]:
        return ["-" if math.isnan(value) else form.format(value) for value in rows[column]]

    leading = {
        "parameter": rows["parameter"].tolist(),
        "step": signed("step", "{:+g}%"),
        "value": cells(rows["value"]),
        "objective": cells(rows["objective"], 8),
        "change": signed("objective_change", "{:+z.3f}%"),
        "elasticity": signed("elasticity", "{:z.4f}"),
    }
    marks = [" *" * changed for changed in rows["case_changed"]]
    heading = f"{rows.attrs['name']}: {rows.attrs['objective']}" + " (* another case wins)" * any(marks)
    return "\n".join([heading, "", *aligned(rows, leading, "<>>>>>", marks)])


def register(app: typer.Typer) -> None:
    app.command()(takes_forecast(sensitivity))

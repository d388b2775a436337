"""`perishopt solve`."""

import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from perishopt.cli.common import (
    NO_OPTIMUM,
    JsonOption,
    ScreenOption,
    SetOption,
    SolverOptions,
    SourcesArgument,
    options_in,
    print_json,
    say,
)
from perishopt.cli.display import describe_result
from perishopt.cli.forecasts import NO_FORECAST, ForecastFile, takes_forecast
from perishopt.cli.outputs import (
    ContourOption,
    PlotOption,
    ReportOption,
    ScheduleOption,
    check_outputs,
    check_schedule,
    read_contour,
    write_outputs,
    write_schedule,
)
from perishopt.cli.summary import labels_of, summarise_results


def solve(
    sources: SourcesArgument,
    settings: SetOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    contour: ContourOption = None,
    report: ReportOption = None,
    out: ScheduleOption = None,
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="See `perishopt solvers`; by default ipopt. For bigm and hull: bonmin or scip.",
        ),
    ] = None,
    option: SolverOptions = None,
    strategy: Annotated[
        str, typer.Option(metavar="NAME", help="enumerate, or one of the heuristics bigm, hull and gdpopt.")
    ] = "enumerate",
    certify: Annotated[bool, typer.Option("--certify", help="Have SCIP prove a global bound over all cases.")] = False,
    certify_range: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Certify over these cycle lengths, in place of the default range."),
    ] = None,
    starts: Annotated[
        int, typer.Option(help="The least number of local solves in each case. The whole search grows with it.")
    ] = 2,
    seed: Annotated[int, typer.Option(help="Seed for the starting points.")] = 0,
    tolerance: Annotated[float, typer.Option(help="How closely the model and the check must agree.")] = 1e-6,
    time_limit: Annotated[float | None, typer.Option(help="Seconds allowed for each instance.")] = None,
    screen: ScreenOption = True,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log each case and solver run to standard error.")] = False,
    forecast: ForecastFile = NO_FORECAST,
) -> None:
    """Find the optimal policy of one or more instances. Several end with a summary."""
    instances = [forecast.load(source, settings) for source in sources]
    check_outputs(sources, plot, report, forecast.forecast)
    check_schedule(out, instances, [*sources, forecast.forecast])
    axes = read_contour(contour, plot, instances[0])
    from perishopt import solving

    if verbose:
        import logging

        logging.getLogger("perishopt").setLevel(logging.DEBUG)
        logging.getLogger("perishopt").addHandler(logging.StreamHandler())
    results: list[solving.Result] = []
    for instance in instances:
        with redirect_stdout(sys.stderr):  # an option may make the solver print
            result = solving.solve(
                instance,
                solver=solver,
                options=options_in(option),
                strategy=strategy,
                certify=certify,
                certify_range=certify_range,
                starts=starts,
                seed=seed,
                tolerance=tolerance,
                time_limit=time_limit,
                screen=screen,
            )
        if not as_json:
            say("\n" * bool(results) + describe_result(result))
        results.append(result)
    if as_json:
        print_json(results[0].to_dict() if len(results) == 1 else [result.to_dict() for result in results])
    elif len(results) > 1:
        say("\n" + summarise_results(results, labels_of([instance.name for instance in instances], sources)))
    write_schedule(results[0], out)
    write_outputs(results[0], plot, report, contour=axes)
    if any(result.status != "optimal" for result in results):
        raise typer.Exit(NO_OPTIMUM)


def register(app: typer.Typer) -> None:
    app.command()(takes_forecast(solve))

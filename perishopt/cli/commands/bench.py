"""`perishopt bench`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from perishopt.cli.common import INTERRUPTED, JsonOption, note, print_json, say, table
from perishopt.instances.errors import InstanceError
from perishopt.results.words import number


def bench(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PROBLEM]...",
            help="Problems, families, bundled instances or files. By default, every problem of up to 1,000 variables.",
        ),
    ] = None,
    solver: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Solvers, with commas or repeated. By default, every local one installed."),
    ] = None,
    strategy: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Run GDP strategies instead: enumerate,bigm,hull,gdpopt.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="One problem of each family, and a second a run.")] = False,
    starts: Annotated[int, typer.Option(help="Starting points for each problem, the same for every solver.")] = 1,
    seed: Annotated[int, typer.Option(help="Seed for the starting points.")] = 0,
    time_limit: Annotated[float | None, typer.Option(help="Seconds for one run: 10, or 1 with --quick.")] = None,
    max_variables: Annotated[int | None, typer.Option(help="Leave out larger problems.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where to write and resume: bench-results, or bench-quick.")
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Discard the folder's runs instead of resuming.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="List the problems, and run nothing.")] = False,
    show: Annotated[bool, typer.Option("--show", help="Print one problem as a file, and run nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Benchmark solvers or GDP strategies on the generated problems, or on your own instances."""
    if listing or show:
        return _list(names or [], max_variables, as_json) if listing else _show(names or [], as_json)
    from perishopt.benchmarking import runner
    from perishopt.benchmarking.reporting import wording
    from perishopt.benchmarking.running.journal import PROFILE, REPORT, RUNS, SUMMARY

    folder = out or Path("bench-quick" if quick else "bench-results")
    try:
        benchmark = runner.bench(
            names or None,
            solvers=_split(solver),
            strategies=_split(strategy),
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            max_variables=max_variables,
            quick=quick,
            out=folder,
            fresh=fresh,
            progress=True,
        )
    except KeyboardInterrupt:
        note(f"Interrupted. Run the command again{', without --fresh,' * fresh} to resume from {folder / RUNS}.")
        raise typer.Exit(INTERRUPTED) from None
    for sentence in wording.records_broken(benchmark):
        note(f"warning: {sentence}")
    if as_json:
        print_json(benchmark.to_dict())
    else:
        cells = wording.summary_table(benchmark)
        rows = table(cells, "<".ljust(len(cells[0]), ">"), 0)
        say("\n".join([wording.scope(benchmark), "", *rows, "", *wording.method(benchmark)]))
    note(f"{folder} has {RUNS}, {SUMMARY}, {PROFILE} and {REPORT}.")


def _split(given: list[str] | None) -> list[str]:
    """Names may be joined by commas, but a path keeps its own."""
    return [name.strip() for text in given or [] for name in ([text] if os.path.isfile(text) else text.split(","))]


def _list(names: list[str], max_variables: int | None, as_json: bool) -> None:
    from perishopt.benchmarking.problem_set.catalogue import problems

    chosen = [problem for problem in problems(*names) if max_variables is None or problem.variables <= max_variables]
    if as_json:
        return print_json([problem.to_dict() for problem in chosen])
    rows = [
        (p.name, str(p.cases), str(p.variables), str(p.constraints), number(p.best_known, 8), ", ".join(p.features))
        for p in chosen
    ]
    say("\n".join(table([("name", "cases", "variables", "constraints", "best known", "features"), *rows], "<>>>><", 0)))


def _show(names: list[str], as_json: bool) -> None:
    from perishopt.benchmarking.problem_set.catalogue import problems

    chosen = problems(*names)
    if len(chosen) != 1:
        raise InstanceError("--show: takes the name of one problem, such as mixed-001. `--list` shows the names.")
    problem = chosen[0]
    if as_json and problem.instance is None:
        raise InstanceError(f"--json: {problem.name} is a table of items, which is shown as CSV. Leave out --json.")
    if as_json and problem.instance:
        return print_json(problem.instance.to_dict())
    say(problem.text().rstrip())
    if problem.capacity is not None:
        note(f"These items share a limit: give `perishopt plan` the option --capacity {problem.capacity!r}")


def register(app: typer.Typer) -> None:
    app.command()(bench)

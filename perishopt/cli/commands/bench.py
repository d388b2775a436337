"""`perishopt bench`."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from perishopt.cli.common import INTERRUPTED, JsonOption, SolverOptions, note, options_in, print_json, say, table
from perishopt.instances.errors import InstanceError
from perishopt.results.words import number

if TYPE_CHECKING:
    from perishopt.benchmarking import Problem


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
    option: SolverOptions = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Named variants: a TOML table for each, with solver and options."),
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
    logs: Annotated[bool, typer.Option("--logs", help="Keep each run's log, in the folder's logs.")] = False,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the runs as a trace file for PAVER.")
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Write the problems as NL files with a .solu file, and run nothing."),
    ] = None,
    scaled: Annotated[bool, typer.Option("--scaled", help="Export the objective as solvers get it in a run.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="List the problems, and run nothing.")] = False,
    show: Annotated[bool, typer.Option("--show", help="Print one problem as a file, and run nothing.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Benchmark solvers or GDP strategies on the generated problems, or on your own instances."""
    of_runs: dict[str, object] = {"--option": option, "--config": config, "--logs": logs, "--trace": trace}
    if scaled and export is None:
        raise InstanceError("--scaled: says how to export. Give the folder with --export.")
    if listing or show:
        _refuse("--list" if listing else "--show", of_runs | {"--export": export})
        return _list(names or [], max_variables, as_json) if listing else _show(names or [], as_json)
    if export is not None:
        of_runs |= {"--solver": solver, "--strategy": strategy, "--time-limit": time_limit, "--out": out}
        _refuse("--export", of_runs | {"--fresh": fresh})
        choice = {"starts": starts, "seed": seed, "max_variables": max_variables, "quick": quick, "scaled": scaled}
        return _export(names, export, as_json, choice)
    from perishopt.benchmarking import runner
    from perishopt.benchmarking.reporting import wording
    from perishopt.benchmarking.running.journal import PROFILES, REPORT, RUNS, SUMMARY

    folder = out or Path("bench-quick" if quick else "bench-results")
    if trace is not None:
        _check_trace(trace, folder, [config, *(names or []), *_split(solver)])
    try:
        benchmark = runner.bench(
            names or None,
            solvers=_split(solver),
            options=options_in(option),
            config=config,
            strategies=_split(strategy),
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            max_variables=max_variables,
            quick=quick,
            out=folder,
            fresh=fresh,
            logs=logs,
            progress=True,
        )
    except KeyboardInterrupt:
        note(f"Interrupted. Run the command again{', without --fresh,' * fresh} to resume from {folder / RUNS}.")
        raise typer.Exit(INTERRUPTED) from None
    if trace is not None:
        benchmark.write_trace(trace)
    for sentence in wording.records_broken(benchmark):
        note(f"warning: {sentence}")
    if as_json:
        print_json(benchmark.to_dict())
    else:
        cells = wording.summary_table(benchmark)
        rows = table(cells, "<".ljust(len(cells[0]), ">"), 0)
        say("\n".join([wording.scope(benchmark), "", *rows, "", *wording.method(benchmark)]))
    if benchmark.reused:
        note(f"{benchmark.reused} of the {len(benchmark.runs)} runs were reused from {folder / RUNS}.")
    note(f"{folder} has {RUNS}, {SUMMARY}, {PROFILES['seconds']} and {REPORT}.")


def _refuse(action: str, others: dict[str, object]) -> None:
    if given := [flag for flag, value in others.items() if value is not None and value is not False and value != []]:
        raise InstanceError(f"{given[0]}: does not go with {action}, which runs no solver. Leave out one of the two.")


def _check_trace(trace: Path, folder: Path, inputs: list[object]) -> None:
    """The trace may lie in the benchmark's folder, which need not exist yet."""
    from perishopt.benchmarking.running.journal import FILES
    from perishopt.instances.files.text import check_output

    inside = os.path.dirname(os.path.realpath(trace)) == os.path.realpath(folder)
    if inside and trace.name in FILES:
        raise InstanceError(f"{trace}: is one of the benchmark's own files. Choose another name, such as runs.trc.")
    if not inside or folder.exists():
        check_output(trace, inputs)


def _export(names: list[str] | None, folder: Path, as_json: bool, choice: dict[str, Any]) -> None:
    from perishopt.benchmarking.exporting import SOLU, export

    paths = export(names or None, folder, progress=True, **choice)
    if as_json:
        print_json({"nl": list(map(str, paths)), "solu": str(folder / SOLU)})
    note(f"{folder} has {len(paths)} NL file{'s' * (len(paths) > 1)}, {SOLU} and ipopt.opt.")


def _split(given: list[str] | None) -> list[str]:
    """Names may be joined by commas, but a path keeps its own."""
    return [name.strip() for text in given or [] for name in ([text] if os.path.isfile(text) else text.split(","))]


def _list(names: list[str], max_variables: int | None, as_json: bool) -> None:
    from perishopt.benchmarking.problem_set.catalogue import problems

    chosen = [problem for problem in problems(*names) if max_variables is None or problem.variables <= max_variables]
    if as_json:
        return print_json([problem.to_dict() for problem in chosen])
    rows = [
        (p.name, str(p.cases), str(p.variables), str(p.constraints), _best_known(p), ", ".join(p.features))
        for p in chosen
    ]
    say("\n".join(table([("name", "cases", "variables", "constraints", "best known", "features"), *rows], "<>>>><", 0)))


def _best_known(problem: "Problem") -> str:
    return "infeasible" if math.isinf(problem.best_known) else number(problem.best_known, 8)


def _show(names: list[str], as_json: bool) -> None:
    from perishopt.benchmarking.problem_set.catalogue import problems

    chosen = problems(*names)
    if len(chosen) != 1:
        raise InstanceError("--show: takes the name of one problem, such as mixed-001. `--list` shows the names.")
    problem = chosen[0]
    if as_json and problem.instance is None:
        raise InstanceError(f"--json: {problem.name} is no instance, and is shown as CSV or TOML. Leave out --json.")
    if as_json and problem.instance:
        return print_json(problem.instance.to_dict())
    say(problem.text().rstrip())
    if problem.instance is None and problem.capacity is None:
        note("These are a model's data, and no instance file. --export writes the NLP.")
    if problem.capacity is not None:
        note(f"These items share a limit: give `perishopt plan` the option --capacity {problem.capacity!r}")


def register(app: typer.Typer) -> None:
    app.command()(bench)

"""`bench`: run solvers or strategies against problems."""

import os
import sys
from collections.abc import Iterable
from contextlib import ExitStack, closing
from numbers import Integral, Real
from pathlib import Path

from perishopt.benchmarking.problem_set.problem import Problem, fingerprint
from perishopt.benchmarking.reporting.benchmark import Benchmark
from perishopt.benchmarking.running.environment import environment
from perishopt.benchmarking.running.journal import Journal, Settings
from perishopt.benchmarking.running.runs import MOST_GAP, MOST_VIOLATION, Run, scored
from perishopt.benchmarking.running.selection import Solver, choose_configurations, choose_problems, several
from perishopt.benchmarking.running.supervisor import Supervisor
from perishopt.engine.problem import MOST_STARTS, require_number
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.loading import Source

USUAL_SECONDS, QUICK_SECONDS = 10.0, 1.0
_MOST_SECONDS = 1e6


def bench(
    problems: Problem | Source | Iterable[Problem | Source] | None = None,
    *,
    solvers: Solver | Iterable[Solver] | None = None,
    strategies: str | Iterable[str] | None = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    max_variables: int | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    progress: bool = False,
) -> Benchmark:
    """Run every solver or strategy on every problem, each run in a process of its own.

    Args:
        problems: what `problems` takes, one or a list. By default, those of up to 1,000 variables.
        solvers: names or paths as for `solve`. By default, every local solver that is installed.
        strategies: GDP strategies to run instead, each with each of `solvers` or else with its default.
        starts: the number of starting points for each problem, which all solvers share.
        seed: for the starting points.
        time_limit: seconds for one run; by default 10, or 1 with `quick`.
        max_variables: leave out larger problems.
        quick: only the first problem of each family, and by default the built-in solvers.
        out: a folder for the rows, the summary, the profile and the report. Runs that it holds are not repeated.
        fresh: discard the runs in `out` first.
        progress: print a line for each problem to standard error.
    """
    seconds = (QUICK_SECONDS if quick else USUAL_SECONDS) if time_limit is None else time_limit
    names: list[Problem | Source] = several(problems)
    solver_names: list[Solver] = several(solvers)
    strategies = several(strategies)
    if problems is not None and not names:
        raise InstanceError("problems: the list is empty. Name some, or pass None for the usual set.")
    _check_numbers(starts, seed, seconds, max_variables, bool(strategies))
    configurations = choose_configurations(solver_names, strategies, quick)
    chosen = choose_problems(names, quick, max_variables, bool(strategies))
    seconds, seed = float(seconds), int(seed)
    settings = {"time_limit": seconds, "seed": seed, "most_violation": MOST_VIOLATION, "most_gap": MOST_GAP}
    machine, versions = (
        environment(),
        {configuration.name: version for configuration, version in configurations.items()},
    )
    fingerprints = {problem.name: fingerprint(problem) for problem in chosen}
    about: Settings = {"settings": settings, "environment": machine, "solvers": versions, "problems": fingerprints}
    runs: list[Run] = []
    with ExitStack() as stack:
        journal = None if out is None else stack.enter_context(closing(Journal(Path(out), about, fresh)))
        done = {run.key: run for run in journal.runs} if journal else {}
        supervisor = stack.enter_context(closing(Supervisor()))
        for number, problem in enumerate(chosen, start=1):
            plan = [(configuration, start) for configuration in configurations for start in range(starts)]
            pending = [(who, start) for who, start in plan if (problem.name, who.name, start) not in done]
            for configuration, start in pending:
                measured = supervisor.measure(problem, configuration, start, seed, seconds)
                run = scored(problem, configuration.name, start, measured, seconds)
                done[run.key] = run
                if journal:
                    journal.add(run)
            runs += [done[problem.name, configuration.name, start] for configuration, start in plan]
            if progress and pending:
                print(f"[{number}/{len(chosen)}] {problem.name}: {_tally(runs[-len(plan) :])}", file=sys.stderr)
        benchmark = Benchmark(settings=settings, environment=machine, solvers=versions, _runs=runs)
        if journal:
            from perishopt.benchmarking.reporting.report import write_outputs

            write_outputs(benchmark, journal.folder)
    return benchmark


def _check_numbers(starts: int, seed: int, seconds: float, max_variables: int | None, gdp: bool) -> None:
    require_number("starts", starts, Integral, 1, MOST_STARTS)
    require_number("seed", seed, Integral, 0, 2**63)
    require_number("time_limit", seconds, Real, 1e-3, _MOST_SECONDS)
    if max_variables is not None:
        require_number("max_variables", max_variables, Integral, 1, 1e12)
    if gdp and (starts, seed) != (1, 0):
        raise InstanceError("starts, seed: every strategy starts once, from the model's own point. Leave them out.")


def _tally(runs: list[Run]) -> str:
    notable = [f"{run.solver} {run.status}" for run in runs if run.status != "solved"]
    return "; ".join([f"{len(runs) - len(notable)} of {len(runs)} solved", *dict.fromkeys(notable)])

"""`bench`: run solvers or strategies against problems."""

import os
import sys
import warnings
from collections.abc import Iterable
from contextlib import ExitStack, closing
from numbers import Real
from pathlib import Path

from perishopt.benchmarking.problem_set.problem import MOST_GAP, MOST_VIOLATION, Problem, fingerprint
from perishopt.benchmarking.reporting.benchmark import Benchmark
from perishopt.benchmarking.running.configuration import Configuration
from perishopt.benchmarking.running.environment import environment
from perishopt.benchmarking.running.journal import Journal, Settings
from perishopt.benchmarking.running.runs import SUCCESSES, Run, scored
from perishopt.benchmarking.running.selection import (
    check_starts,
    choose_configurations,
    choose_problems,
    named_problems,
    several,
)
from perishopt.benchmarking.running.supervisor import Supervisor
from perishopt.benchmarking.running.variants import Config
from perishopt.engine.problem import require_number
from perishopt.instances.errors import InstanceError, InstanceWarning
from perishopt.instances.files.loading import Source
from perishopt.solvers.backends import Options, Solver

USUAL_SECONDS, QUICK_SECONDS = 10.0, 1.0
_MOST_SECONDS = 1e6


def bench(
    problems: Problem | Source | Iterable[Problem | Source] | None = None,
    *,
    solvers: Solver | Iterable[Solver] | None = None,
    options: Options | None = None,
    config: Config | None = None,
    strategies: str | Iterable[str] | None = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    max_variables: int | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    logs: bool = False,
    progress: bool = False,
) -> Benchmark:
    """Run every solver or strategy on every problem, each run in a process of its own.

    Args:
        problems: what `problems` takes, one or a list. By default, those of up to 1,000 variables.
        solvers: names, paths or functions as for `solve`. By default, every local solver that is installed.
        options: for each of the solvers. They override our defaults.
        config: named variants, as a TOML file or a dict. Each is a table with `solver`, and `options` of its own.
        strategies: GDP strategies to run instead, each with each of `solvers` or else with its default.
        starts: the number of starting points for each problem, which all solvers share.
        seed: for the starting points.
        time_limit: the solver's seconds for one run; by default 10, or 1 with `quick`.
        max_variables: leave out larger problems.
        quick: only the first problem of each family, and by default the built-in solvers.
        out: a folder for the rows, the summary, the profiles and the report. Runs that it holds are not repeated,
            unless their solver, its options or their start has changed.
        fresh: discard the runs in `out` first.
        logs: keep what the solver prints in each run, in the folder `logs` of `out`.
        progress: print a line for each problem to standard error.
    """
    seconds = (QUICK_SECONDS if quick else USUAL_SECONDS) if time_limit is None else time_limit
    names, strategies = named_problems(problems), several(strategies)
    check_starts(starts, seed)
    require_number("time_limit", seconds, Real, 1e-3, _MOST_SECONDS)
    if strategies and (starts, seed) != (1, 0):
        raise InstanceError("starts, seed: every strategy starts once, from the model's own point. Leave them out.")
    if logs and out is None:
        raise InstanceError("logs: are written to the benchmark's folder. Name it with `out`.")
    configurations = choose_configurations(several(solvers), strategies, quick, options, config, logs)
    chosen = choose_problems(names, quick, max_variables, bool(strategies))
    seconds, seed, machine = float(seconds), int(seed), environment()
    settings = {"time_limit": seconds, "seed": seed, "most_violation": MOST_VIOLATION, "most_gap": MOST_GAP}
    identities = {configuration.name: identity for configuration, identity in configurations.items()}
    fingerprints = {problem.name: fingerprint(problem) for problem in chosen}
    about: Settings = {"settings": settings, "environment": machine, "problems": fingerprints}
    plan = [(configuration, start) for configuration in configurations for start in range(starts)]
    runs: list[Run] = []
    reused: list[Run] = []
    with ExitStack() as stack:
        journal = None if out is None else stack.enter_context(closing(Journal(Path(out), about, identities, fresh)))
        supervisor = stack.enter_context(closing(Supervisor()))
        for number, problem in enumerate(chosen, start=1):
            done = _reusable(journal, supervisor, problem, plan, seed) if journal else {}
            reused += done.values()
            pending = [pair for pair in plan if pair not in done]
            for configuration, start in pending:
                log = journal.new_log((problem.name, configuration.name, start), logs) if journal else None
                measured = supervisor.measure(problem, configuration, start, seed, seconds, log)
                done[configuration, start] = scored(problem, configuration.name, start, measured, seconds)
                if journal:
                    journal.add(done[configuration, start])
            runs += [done[pair] for pair in plan]
            if progress and pending:
                print(f"[{number}/{len(chosen)}] {problem.name}: {_tally(runs[-len(plan) :])}", file=sys.stderr)
        benchmark = Benchmark(
            settings=settings,
            environment=machine,
            solvers={name: identity.version for name, identity in identities.items()},
            options={name: dict(identity.options) for name, identity in identities.items()},
            reused=len(reused),
            _runs=runs,
            _problems={problem.name: problem for problem in chosen},
        )
        if journal:
            from perishopt.benchmarking.reporting.report import write_outputs

            write_outputs(benchmark, journal.folder)
            _warn_of_earlier_runs(journal, [] if strategies else reused)
    return benchmark


def _reusable(
    journal: Journal, supervisor: Supervisor, problem: Problem, plan: list[tuple[Configuration, int]], seed: int
) -> dict[tuple[Configuration, int], Run]:
    """The runs of the plan that the journal has, and that would be made in the same way today."""
    configuration = plan[0][0]
    if not configuration.strategy and (unchecked := journal.unchecked_starts(problem.name)):
        journal.settle_starts(problem.name, supervisor.moved_starts(problem, configuration, unchecked, seed))
    found = {(who, start): run for who, start in plan if (run := journal.runs.get((problem.name, who.name, start)))}
    if configuration.verbose:
        journal.replace([run for run in found.values() if not journal.log_of(*run.key).exists()], "no log was kept")
    return {pair: run for pair, run in found.items() if run.key in journal.runs}


def _warn_of_earlier_runs(journal: Journal, reused: list[Run]) -> None:
    sentences = journal.replacements()
    if older := sum(run.solve_seconds is not None and run.setup_seconds is None for run in reused):
        sentences.append(
            f"{older} of the reused runs are from a release whose solve_seconds included the set-up. "
            "To compare their times with new ones, repeat them with --fresh."
        )
    for sentence in sentences:
        warnings.warn(f"{journal.folder}: {sentence}", InstanceWarning, stacklevel=3)


def _tally(runs: list[Run]) -> str:
    notable = [f"{run.solver} {run.status}" for run in runs if run.status != "solved"]
    solved = sum(run.status in SUCCESSES for run in runs)
    return "; ".join([f"{solved} of {len(runs)} solved", *dict.fromkeys(notable)])

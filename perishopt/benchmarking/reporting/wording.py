"""A benchmark as tables of text and sentences, for the terminal, the report and the docs."""

import math

from perishopt.benchmarking.reporting.benchmark import Benchmark
from perishopt.benchmarking.reporting.statistics import SHIFT_SECONDS, solved_by_family
from perishopt.benchmarking.running.runs import SUCCESSES
from perishopt.results.words import number

Table = list[list[str]]  # the header, then the rows
_MISSES = ("suboptimal", "infeasible", "failed", "timeout", "crashed")


def milliseconds(seconds: float) -> str:
    return "-" if math.isnan(seconds) else f"{1000 * seconds:.{0 if seconds >= 0.1 else 1}f}"


def summary_table(benchmark: Benchmark) -> Table:
    header = ["solver", "solved", *_MISSES, "mean ms", "ms if solved", "iterations", "build ms"]
    return [[*header, "set-up ms", "evaluations", "KKT"]] + [
        [
            row["solver"],
            f"{row['solved']}/{row['runs']}",
            *(str(row[miss]) for miss in _MISSES),
            milliseconds(row["mean_seconds"]),
            milliseconds(row["mean_seconds_solved"]),
            number(row["median_iterations"]),
            milliseconds(row["mean_build_seconds"]),
            milliseconds(row["mean_setup_seconds"]),
            number(row["median_evaluations"]),
            number(row["median_kkt_residual"], 1),
        ]
        for row in benchmark.summary.to_dict("records")
    ]


def family_table(benchmark: Benchmark) -> Table:
    runs = benchmark.runs
    solved, totals = solved_by_family(runs), runs.groupby("family").size() // len(benchmark.solvers)
    header = ["solver", *(f"{family} ({totals[family]})" for family in solved)]
    return [header] + [[solver, *map(str, solved.loc[solver])] for solver in benchmark.summary["solver"]]


def solver_table(benchmark: Benchmark) -> Table:
    return [["solver", "version", "options"]] + [
        [name, version, ", ".join(f"{key}={setting}" for key, setting in benchmark.options.get(name, {}).items())]
        for name, version in benchmark.solvers.items()
    ]


def run_table(benchmark: Benchmark, statuses: tuple[str, ...] | None = None) -> Table:
    """The runs with these statuses, by default those that did not succeed."""
    runs = [run for run in benchmark._runs if (run.status in statuses if statuses else run.status not in SUCCESSES)]
    return [["problem", "solver", "start", "status", "gap", "violation", "message"]] + [
        [r.problem, r.solver, str(r.start), r.status, number(r.gap, 2), number(r.violation, 2), r.message or ""]
        for r in runs
    ]


def scope(benchmark: Benchmark) -> str:
    runs, settings = benchmark.runs, benchmark.settings
    count, starts = runs["problem"].nunique(), runs["start"].nunique()
    sizes = " to ".join(f"{size:,}" for size in sorted({runs["variables"].min(), runs["variables"].max()}))
    return (
        f"{count} problem{'s' * (count > 1)} of {sizes} variables, {starts} start{'s' * (starts > 1)} each "
        f"(seed {settings['seed']}), and at most {settings['time_limit']:g} s a run."
    )


def method(benchmark: Benchmark) -> list[str]:
    settings, summary = benchmark.settings, benchmark.summary
    wrong = [f"{row.solver} {row.wrongly_infeasible}" for row in summary.itertuples() if row.wrongly_infeasible]
    return [
        f"Solved: a violation of at most {settings['most_violation']:g}, "
        f"and within {settings['most_gap']:g} of the best known objective; or an infeasible problem called so.",
        f"Times are geometric means, shifted by {1000 * SHIFT_SECONDS:g} ms; 'mean ms' charges a miss the time limit.",
        "The build of the model and the set-up, such as derivatives or an NL file, are not in the solver's time.",
        "Iterations, evaluations of the objective and our own KKT residual are medians over solved runs.",
        *([f"Runs that called a feasible problem infeasible: {', '.join(wrong)}."] if wrong else []),
    ]


def machine(benchmark: Benchmark) -> str:
    known = benchmark.environment
    memory = f", {known['memory_gib']} GiB" if known["memory_gib"] else ""
    versions = ", ".join(
        f"{name} {known[name.lower()]}" for name in ("Python", "perishopt", "Pyomo", "CasADi", "SciPy")
    )
    return f"{known['processor']} ({known['cores']} cores, one used{memory}), {known['system']}; {versions}."


def records_broken(benchmark: Benchmark) -> list[str]:
    return [
        f"{run.solver} beat the best known value of {run.problem}: {run.objective:.10g} against {run.best_known:.10g}."
        for run in benchmark._runs
        if run.status == "better"
    ]

"""The files that sum up a benchmark: the summary, the profile and the HTML report."""

from pathlib import Path

from markupsafe import Markup

from perishopt.benchmarking.reporting import wording
from perishopt.benchmarking.reporting.benchmark import Benchmark
from perishopt.benchmarking.running.journal import PROFILES, REPORT, RUNS, SUMMARY
from perishopt.instances.tables.writing import write_table
from perishopt.rendering.canvas import blank, figure_of, save
from perishopt.rendering.page import bullets, figure, page, paragraph, section, table, write_page

_MOST_ROWS = 500
_CAPTIONS = {
    "seconds": "Dolan-Moré performance profile. A line starts at the share of runs on which that solver was the "
    "fastest, and ends at the share that it solved.",
    "evaluations": "The same by evaluations of the objective, for the solvers that report them.",
}
_MISSES = (
    "A suboptimal or infeasible run claimed convergence, at a worse point or at one that breaks a constraint. "
    "A failed run made no such claim."
)


def write_outputs(benchmark: Benchmark, folder: Path) -> None:
    write_table(benchmark.summary, folder / SUMMARY)
    profiles = []
    for measure in PROFILES if benchmark.runs["evaluations"].notna().any() else ["seconds"]:
        drawing = figure_of(benchmark.plot_profile(blank(), measure))
        save(drawing, folder / PROFILES[measure])
        profiles.append(figure(drawing, _CAPTIONS[measure]))
    better, misses = wording.run_table(benchmark, ("better",)), wording.run_table(benchmark)
    versions = wording.solver_table(benchmark)
    parts = [
        paragraph(wording.scope(benchmark)),
        section("Summary", _counts(wording.summary_table(benchmark)), bullets(wording.method(benchmark))),
        *([section("Better than the best known value", *_runs(better))] if better[1:] else []),
        section("Performance profiles", *profiles),
        section("Solved, by family", _counts(wording.family_table(benchmark))),
        section(
            "Versions and hardware", paragraph(wording.machine(benchmark)), table(versions[0], versions[1:], "<<<")
        ),
        *([section("Runs that were not solved", paragraph(_MISSES), *_runs(misses))] if misses[1:] else []),
    ]
    write_page(page("Solver benchmark", *parts), folder / REPORT)


def _counts(cells: wording.Table) -> Markup:
    return table(cells[0], cells[1:], "<".ljust(len(cells[0]), ">"))


def _runs(cells: wording.Table) -> list[Markup]:
    header, *rows = cells
    rest = [paragraph(f"{RUNS} has the other {len(rows) - _MOST_ROWS}.", quiet=True)] if rows[_MOST_ROWS:] else []
    return [table(header, rows[:_MOST_ROWS], "<<><>><"), *rest]

"""Run the solver benchmark of docs/how-to/benchmarking.md: print its Markdown, and draw its performance profile.

It is `perishopt bench --time-limit 1`, so it resumes in the same way. Run it on an idle machine.
"""

import argparse
from pathlib import Path

from perishopt.benchmarking import Benchmark, bench
from perishopt.benchmarking.reporting import wording
from perishopt.rendering.canvas import blank, figure_of, save

DOCS = Path(__file__).parent.parent / "docs"
PAGE, IMAGE = "how-to/benchmarking.md", "images/solver-profile.png"
BEGIN, END = "<!-- measured: begin -->", "<!-- measured: end -->"


def markdown_table(cells: wording.Table) -> str:
    header, *rows = cells
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---", *["---:"] * (len(header) - 1)], *rows])


def _by_family(benchmark: Benchmark) -> wording.Table:
    """A row for each family, since there are more of them than of solvers."""
    (_, *solvers), *rows = map(list, zip(*wording.family_table(benchmark), strict=True))
    return [["family", *solvers], *rows]


def markdown(benchmark: Benchmark) -> str:
    versions = "; ".join(f"`{name}`: {version}" for name, version in benchmark.solvers.items())
    long_runs = benchmark.runs[benchmark.runs["solve_seconds"] > 0.1]  # an executable's processor time is coarse
    share = long_runs["cpu_seconds"].sum() / long_runs["solve_seconds"].sum()
    parts = [
        f"{wording.scope(benchmark)} Measured on {wording.machine(benchmark)} "
        f"The runs of over 0.1 s had the processor for {share:.0%} of their time.",
        markdown_table(wording.summary_table(benchmark)),
        f"![Performance profile of the solvers](../{IMAGE})",
        "Problems solved, by family:",
        markdown_table(_by_family(benchmark)),
        *wording.records_broken(benchmark),
        f"Versions: {versions}.",
    ]
    return "\n\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="bench-results", help="the folder for the rows")
    parser.add_argument("--time-limit", type=float, default=1.0)
    parser.add_argument("--fresh", action="store_true", help="discard the folder's rows first")
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder whose page and image are rewritten")
    options = parser.parse_args()
    before, _, rest = (options.docs / PAGE).read_text("utf-8").partition(BEGIN)
    benchmark = bench(time_limit=options.time_limit, out=options.out, fresh=options.fresh, progress=True)
    (options.docs / IMAGE).parent.mkdir(exist_ok=True)
    save(figure_of(benchmark.plot_profile(blank())), options.docs / IMAGE)
    text = markdown(benchmark)
    (options.docs / PAGE).write_text(f"{before}{BEGIN}\n\n{text}\n\n{END}{rest.partition(END)[2]}", "utf-8")
    print(text)


if __name__ == "__main__":
    main()

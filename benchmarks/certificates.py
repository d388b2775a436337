"""Certify the paper instances one after another, and print the bounds, gaps and times as Markdown.

python benchmarks/certificates.py [--time-limit SECONDS] [INSTANCE ...]
"""

import argparse
import os
import time
from importlib.metadata import version

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import perishopt
from perishopt.benchmarking.running.environment import environment
from perishopt.instances.library import PAPER_INSTANCES
from perishopt.results.words import number


def row(name: str, limit: float) -> list[str]:
    began = time.perf_counter()
    result = perishopt.solve(name, certify=True, time_limit=limit)
    seconds = f"{time.perf_counter() - began:.1f}"
    if not (certificate := result.certificate):
        return [f"`{name}`", result.status, "-", "-", "no", "-", "-", seconds]
    return [
        f"`{name}`",
        number(result.objective, 8),
        number(certificate["bound"], 8),
        "-" if certificate["gap"] is None else f"{certificate['gap']:.1e}",
        "yes" if certificate["proved"] else "no",
        " to ".join(number(end, 3) for end in certificate["region"]["cycle_length"]),
        str(certificate["nodes"]),
        seconds,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", default=PAPER_INSTANCES)
    parser.add_argument("--time-limit", type=float, default=120.0)
    options = parser.parse_args()
    print("| Instance | Objective | Bound | Gap | Proved | Cycle lengths covered | Nodes | Seconds |")
    print("|---|--:|--:|--:|---|---|--:|--:|")
    for name in options.instances:
        print(f"| {' | '.join(row(name, options.time_limit))} |", flush=True)
    print(
        "\n{processor}, one core; Python {python}, PySCIPOpt {scip}.".format(**environment(), scip=version("pyscipopt"))
    )


if __name__ == "__main__":
    main()

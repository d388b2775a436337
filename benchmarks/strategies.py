"""Run each GDP strategy on the paper instances, and print what it finds by itself as Markdown.

python benchmarks/strategies.py [--scip] [--time-limit SECONDS] [INSTANCE ...]
"""

import argparse
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import perishopt
from perishopt.benchmarking.running.environment import environment
from perishopt.instances.library import PAPER_INSTANCES
from perishopt.results.words import number

ROUTES = [("bigm", "bonmin"), ("hull", "bonmin"), ("gdpopt", "ipopt")]
SCIP_ROUTES = [("bigm", "scip"), ("hull", "scip")]


def cell(name: str, strategy: str, solver: str, optimum: float, limit: float, timed: bool) -> str:
    began = time.perf_counter()
    found = perishopt.solve(name, strategy=strategy, solver=solver, time_limit=limit).strategy
    seconds = f", {time.perf_counter() - began:.1f} s" if timed else ""
    if found is None:
        return "not run"
    unfinished = "" if found["claim"] == "converged" else f" ({found['message']})"
    if found["found_optimum"]:
        return f"found{unfinished}{seconds}"
    if found["objective"] is None:
        return f"**no policy**{unfinished}{seconds}"
    return f"**missed** by {abs(found['objective'] / optimum - 1):.3%}{unfinished}{seconds}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", default=PAPER_INSTANCES)
    parser.add_argument("--scip", action="store_true", help="also solve both transformations with SCIP")
    parser.add_argument("--time-limit", type=float, default=120.0)
    parser.add_argument("--untimed", action="store_true", help="print no times")
    options = parser.parse_args()
    routes = ROUTES + SCIP_ROUTES * options.scip
    print("| Instance | Optimum | " + " | ".join(f"`{strategy}`, {solver}" for strategy, solver in routes) + " |")
    print("|---|--:|" + "---|" * len(routes))
    for name in options.instances:
        optimum = perishopt.solve(name).objective
        cells = [cell(name, *route, optimum, options.time_limit, not options.untimed) for route in routes]
        print(f"| `{name}` | {number(optimum, 8)} | {' | '.join(cells)} |", flush=True)
    print("\n{processor}; Python {python}, Pyomo {pyomo}, CasADi {casadi}, HiGHS {highspy}.".format(**environment()))


if __name__ == "__main__":
    main()

"""Time a first solve of each model of the gallery once the package is imported, and check its optimum.

    python benchmarks/formulas.py [--repeats 3] [INSTANCE ...]

A time is the median CPU time with no model kept from an earlier solve. Exits 1 if an optimum is missed.
"""

import argparse
import json
import math
import os
import statistics
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import perishopt
from perishopt.benchmarking.running.environment import environment
from perishopt.engine.kept_models import forget_models
from perishopt.instances.library import FORMULA_INSTANCES, RANDOM_INSTANCES, STOCK_INSTANCES
from perishopt.results.words import number

TOLERANCE = 2e-6
GALLERY = (*FORMULA_INSTANCES, *STOCK_INSTANCES, *RANDOM_INSTANCES)
DATA = Path(__file__).parent.parent / "tests" / "data"


def known_optima() -> dict[str, float]:
    files = (json.loads((DATA / f"{kind}_optima.json").read_text()) for kind in ("formula", "stock", "random"))
    return {name: known["objective"] for optima in files for name, known in optima.items()}


def timed(name: str) -> tuple[float, perishopt.Result]:
    forget_models()
    began = time.process_time()
    result = perishopt.solve(name)
    return time.process_time() - began, result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("instances", nargs="*", default=GALLERY)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.instances) - set(GALLERY):
        parser.error(f"not in the gallery: {', '.join(sorted(unknown))}")
    optima, errors = known_optima(), []
    perishopt.solve("eoq")  # the solver's libraries load on first use
    print("| Instance | Optimum | Relative error | Cases | Seconds |\n|---|--:|--:|--:|--:|")
    for name in options.instances:
        times, (result, *_) = zip(*(timed(name) for _ in range(max(options.repeats, 1))), strict=True)
        optimum = optima[name]
        errors.append(abs(result.objective / optimum - 1) if result.status == "optimal" else math.inf)
        cells = (
            f"`{name}`",
            number(optimum, 8),
            f"{errors[-1]:.0e}",
            len(result.cases),
            f"{statistics.median(times):.2f}",
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print("\n{processor}; Python {python}, Pyomo {pyomo}, CasADi {casadi}.".format(**environment()))
    return int(max(errors) > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())

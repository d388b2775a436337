"""Count the reference optima that a solver reaches, for docs/reference/solvers.md. Exits with 1 if it misses any."""

import argparse
import json
import math
import sys
from pathlib import Path

import perishopt
from perishopt.instances.library import PAPER_INSTANCES
from perishopt.solvers.backends import describe

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "reference_optima.json"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", help="a name from `perishopt solvers`")
    parser.add_argument("--papers", action="store_true", help="only the paper instances")
    options = parser.parse_args()
    reference = json.loads(REFERENCE.read_text("utf-8"))
    names, reached = PAPER_INSTANCES if options.papers else list(reference), 0
    for name in names:
        result, best = perishopt.solve(name, solver=options.solver), reference[name]["objective"]
        reached += result.objective is not None and math.isclose(result.objective, best, rel_tol=1e-6)
        print(f"{name}: {result.status} at {result.objective}, against {best}")
    print(f"{options.solver} ({describe(options.solver).version}) reached {reached} of {len(names)} optima.")
    sys.exit(reached < len(names))


if __name__ == "__main__":
    main()

"""Draw the families again and rewrite the table of problems: `python -m perishopt.benchmarking.regenerate`."""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from perishopt.benchmarking.problem_set import catalogue
from perishopt.benchmarking.problem_set.bounds import SECONDS, with_bound
from perishopt.benchmarking.problem_set.calendars import HORIZONS, seasonal_instance
from perishopt.benchmarking.problem_set.families import FAMILIES, ITEM_COUNTS, MESH_DEGREE, MESH_ELEMENTS, MESH_INSTANCE
from perishopt.benchmarking.problem_set.models.drawing import draw_family
from perishopt.benchmarking.problem_set.problem import Problem
from perishopt.benchmarking.problem_set.reference import NoOptimum, many_item_problem, problem_of
from perishopt.formulations.layout import Mesh
from perishopt.instances.files.loading import load
from perishopt.instances.library import RANDOM_INSTANCES, STOCK_INSTANCES

_OF_MODELS = ("pricing", "production", "limits", "infeasible")
NAMES = (*FAMILIES, "mesh", "items", "calendar", *_OF_MODELS, "stocks")
_MOST_WORK = 200_000  # for one candidate's search: a few seconds


def draw(family: str, seed: int = 0) -> Iterator[Problem]:
    """The problems of a family, each solved and checked as it is asked for."""
    if family in _OF_MODELS:
        return draw_family(family, seed)
    if family == "stocks":
        systems = (load(name) for name in (*STOCK_INSTANCES, *RANDOM_INSTANCES))
        named = (each.with_values({"name": f"stocks-{each.name}", "description": None}) for each in systems)
        return (problem_of(instance, family) for instance in named if "stocks" in instance.to_dict())
    if family == "items":
        return (many_item_problem(count, seed) for count in ITEM_COUNTS)
    if family == "calendar":
        return (problem_of(seasonal_instance(length), family) for length in HORIZONS)
    if family == "mesh":
        return (
            problem_of(load({"name": f"mesh-{count}"} | MESH_INSTANCE), family, mesh=Mesh(MESH_DEGREE, count))
            for count in MESH_ELEMENTS
        )
    return islice(_accepted(family, seed), FAMILIES[family].count)


def _accepted(name: str, seed: int) -> Iterator[Problem]:
    family, number = FAMILIES[name], 1
    for candidate in family.candidates(seed):
        label = f"{number:03}" if family.numbered else candidate.name
        instance = candidate.with_values({"name": f"{name}-{label}", "description": None})
        try:
            problem = problem_of(instance, name, family.unscaled, work=_MOST_WORK)
        except NoOptimum as reason:
            print(f"left out {candidate.name}, as {reason}", file=sys.stderr)
            continue
        if _is_a_fair_test(problem) and (evidence := family.evidence(problem)) is not None:
            yield replace(problem, features=(*problem.features, *evidence))
            number += 1


def _is_a_fair_test(problem: Problem) -> bool:
    """Something must be left to decide, and a relative gap needs an objective that is not near zero."""
    return problem._recipe["freedom"] > 0 and abs(problem.best_known) >= 0.01 * problem._recipe["gross"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Rewrite the table of benchmark problems.")
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bounds", action="store_true", help="keep the problems, and only prove their bounds again")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="SCIP's processor time for each bound")
    options = parser.parse_args()
    if unknown := set(options.families) - set(NAMES):
        parser.error(f"unknown family: {', '.join(sorted(unknown))}")
    for family in options.families or NAMES:
        fresh = []
        for drawn in catalogue.problems(family) if options.bounds else draw(family, options.seed):
            problem = with_bound(drawn, options.seconds)
            values = f"{problem.best_known:.10g}, bound {problem.bound}"
            print(f"{problem.name}: {problem.variables} variables, {values}", file=sys.stderr)
            fresh.append(problem)
        catalogue.read_table.cache_clear()  # another process may have drawn another family meanwhile
        table = catalogue.read_table()
        order = [*(problem.family for problem in table), family]  # a new family goes last
        kept = [problem for problem in table if problem.family != family]
        catalogue.write_table(sorted(kept + fresh, key=lambda problem: order.index(problem.family)))


if __name__ == "__main__":
    main()

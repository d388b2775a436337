"""One benchmark problem: its data, its size and its best known objective."""

import hashlib
import json
import math
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from perishopt.benchmarking.problem_set.recipe import Recipe, instance_of
from perishopt.instances.files.loading import to_toml
from perishopt.instances.schema import Instance

if TYPE_CHECKING:
    from pyomo.core import ConcreteModel

MOST_VIOLATION, MOST_GAP = 1e-6, 1e-5


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A row of the table of problems.

    The sizes are those of the NLP that solvers get. `best_known` is in the instance's own sense
    and units, and `found_by` says how it was found. It is infinite if the problem is infeasible.
    `bound` is a value that SCIP has proved no point of the NLP to beat, or None. `freedom` is the
    number of variables less that of equations.
    """

    name: str
    family: str
    features: tuple[str, ...]
    items: int
    cases: int
    variables: int
    constraints: int
    nonzeros: int
    sense: str
    best_known: float
    found_by: str
    freedom: int
    bound: float | None = None
    _recipe: Recipe = field(repr=False, hash=False)

    @property
    def instance(self) -> Instance | None:
        """The instance; None for a problem that no instance file states, such as one of many items."""
        return instance_of(self._recipe) if "instance" in self._recipe else None

    @property
    def capacity(self) -> float | None:
        """The capacity that the items of the family `items` share; otherwise None."""
        return self._recipe.get("capacity")

    def text(self) -> str:
        """The content of a file: TOML for `perishopt solve`, CSV for `perishopt plan`, or else a model's data."""
        if instance := self.instance:
            return to_toml(instance)
        if "model" in self._recipe:
            import tomli_w

            return tomli_w.dumps(self._recipe)
        from perishopt.benchmarking.problem_set.many_items import item_table

        return item_table(self._recipe)

    def model(self, start: int = 0, seed: int = 0) -> "ConcreteModel":
        """The NLP as a plain Pyomo model, with the values of one of the benchmark's starting points."""
        from perishopt.benchmarking.problem_set.nlp import build_nlp

        nlp = build_nlp(self._recipe)
        nlp.posed.program.load(nlp.unsolved_start(start, seed, partial(counts_as_solved, self)), nlp.posed.inputs)
        return nlp.posed.program.model

    def to_dict(self) -> dict[str, object]:
        """The row, as `perishopt bench --list --json` prints it."""
        row = {name: value for name, value in vars(self).items() if name != "_recipe"}
        unbounded = [name for name in ("best_known", "bound") if row[name] in (math.inf, -math.inf)]
        return row | {"features": list(self.features)} | dict.fromkeys(unbounded)


def fingerprint(problem: Problem) -> str:
    """Changes with the data, the NLP or the best known value, but not with the last bits of a solve."""
    recipe = {key: part for key, part in problem._recipe.items() if key not in ("policy", "schedule", "gross")}
    text = json.dumps([recipe, problem.variables, f"{problem.best_known:.7g}"], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def counts_as_solved(problem: Problem, objective: float, violation: float) -> bool:
    return violation <= MOST_VIOLATION and relative_gap(objective, problem.best_known, problem.sense) <= MOST_GAP


def relative_gap(objective: float, best_known: float, sense: str) -> float:
    """Positive if `objective` is worse. A best known value of 0 makes the gap absolute."""
    if math.isinf(best_known):  # any value beats that of an infeasible problem
        return -math.inf
    gap = (objective - best_known) / (abs(best_known) or 1.0)
    return -gap if sense == "maximise" else gap

"""The policy and the claim of a form in `[closed_forms]`, from its formulas or by optimising its objective."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from perishopt.comparison.minimum import interior_minimum
from perishopt.instances.equations.names import Resolver
from perishopt.instances.fields import LARGEST, contents_of
from perishopt.instances.formulas.parser import parse
from perishopt.instances.formulas.tree import Node, constant_value, name, number, substitute
from perishopt.instances.schema import Instance, sign
from perishopt.results import Result
from perishopt.simulation.expressions import ARRAYS
from perishopt.simulation.numerics import Amount, Array
from perishopt.solving.decisions import decision_ranges, identities, orderings

_UNDEFINED = "Its formula for {} is undefined with these numbers."


class Claim(NamedTuple):
    """What a form says. With a `fault`, its policy is incomplete."""

    policy: dict[str, float]
    objective: float | None = None
    fault: str = ""
    remark: str = ""


def claim_of(title: str, result: Result) -> Claim:
    """Optimise the form's objective over the decisions that it names and leaves open, and work out the others."""
    instance, form = result.instance, result.instance.closed_forms.named[title]
    resolver, numbers = Resolver(instance), contents_of(instance).numbers
    stated = {word: resolver.tree(f"closed_forms.{title}.decisions.{word}") for word in form.decisions.named}
    formulas = _Formulas()
    for word, tree in stated.items():
        if not formulas.add(word, tree):
            return Claim({}, fault=f"Its formula for {word} depends on {word} itself.")
    for word, tree in _settled_by(instance, numbers):
        formulas.add(word, tree)
    objective = None if form.objective is None else formulas.expanded(resolver.tree(f"closed_forms.{title}.objective"))
    free = sorted(objective.names - numbers.keys()) if objective else []
    for word in stated:
        if unsettled := sorted(formulas[word].names - numbers.keys() - set(free)):
            return Claim({}, fault=f"Its formula for {word} needs {unsettled[0]}, which its objective does not settle.")
    policy: dict[str, float] = {}
    remarks = []
    if objective and free:
        policy, remark = _optimised(objective, free, formulas, result)
        if not policy:
            return Claim({}, fault=remark)
        remarks.append(remark)
    known = {**numbers, **policy}
    levels = {word: constant_value(formulas[word], known) for word in stated}
    policy |= {word: level for word, level in levels.items() if abs(level) <= LARGEST}
    claimed = constant_value(objective, known) if objective else None
    if claimed is not None and not abs(claimed) <= LARGEST:
        claimed = None
        remarks.append(_UNDEFINED.format("the objective"))
    fault = " ".join(_UNDEFINED.format(word) for word in stated if word not in policy)
    return Claim(policy, claimed, fault, " ".join(remarks))


class _Formulas(dict[str, Node]):
    """Some decisions as formulas of numbers and of the remaining decisions."""

    def expanded(self, tree: Node) -> Node:
        return substitute(tree, {name(word): formula for word, formula in self.items()})

    def add(self, word: str, tree: Node) -> bool:
        """Says whether the formula is taken. It is not if the decision has one, or if it would close a circle."""
        tree = self.expanded(tree)
        if word in self or word in tree.names:
            return False
        self.update({other: substitute(formula, {name(word): tree}) for other, formula in self.items()}, **{word: tree})
        return True


def _settled_by(instance: Instance, numbers: Mapping[str, float]) -> list[tuple[str, Node]]:
    """The decisions that the instance fixes, and those that are only another name for others."""
    fixed = [(word, name(f"fix.{word}")) for word in decision_ranges(instance) if f"fix.{word}" in numbers]
    single = [(w, number(c.lowest)) for w, c in decision_ranges(instance).items() if c.lowest == c.highest]
    return [*fixed, *single, *identities(instance)]


def _optimised(objective: Node, free: list[str], formulas: _Formulas, result: Result) -> tuple[dict[str, float], str]:
    """The best values of the `free` decisions, with a remark; or none, with the reason."""
    instance = result.instance
    numbers, ranges = contents_of(instance).numbers, decision_ranges(instance)
    names = {*numbers, *free}
    settled = [word for word in ranges if formulas.expanded(name(word)).names <= names]
    pairs = [[*map(formulas.expanded, pair)] for pair in (*orderings(instance, settled), *_inequalities(instance))]
    rules = [(lesser, greater) for lesser, greater in pairs if (lesser.names | greater.names) <= names]

    def loss(decisions: Mapping[str, Array]) -> Array:
        known: dict[str, Amount] = {**numbers, **decisions}
        values = sign(instance) * ARRAYS.evaluate(objective, known)
        for lesser, greater in rules:
            low, high = ARRAYS.evaluate(lesser, known), ARRAYS.evaluate(greater, known)
            values = np.where(low <= high + 1e-12 * np.abs(high), values, np.inf)
        return np.asarray(values)

    exact = {**result.quantities, **result.policy}
    usual = {word: exact.get(word) or exact.get("cycle_length", 1.0) for word in free}
    found = interior_minimum(loss, {word: ranges[word] for word in free}, usual)
    listed = " and ".join(free)
    if found is None:
        return {}, f"Its objective has no optimum in {listed}: it is undefined, or improves without end."
    local = " This optimum is local: further away the formula improves without end." * (not found.is_global)
    return found.point, f"Its objective was optimised over {listed}.{local}"


def _inequalities(instance: Instance) -> list[tuple[Node, Node]]:
    """The lesser and the greater side of each of `[constraints]` that is not an equation."""
    resolver, pairs = Resolver(instance), []
    for word, text in instance.constraints.named.items():
        left, right = resolver.sides(f"constraints.{word}")
        if (sense := parse(str(text), True).operation) != "==":
            pairs.append((left, right) if "<" in sense else (right, left))
    return pairs

"""Lagrangian relaxation of the joint model's coupling constraints, the user's included.

A constraint g(x) ≤ b enters the objective as μ·(g(x) − b) if it is separable: a sum of terms that each concern one
item, or are linear in a variable of the user's. The others are dropped, which weakens the bound and keeps it valid.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyomo.core import ConcreteModel, value
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.core.expr.numvalue import is_fixed

from perishopt.planning.joint.model import Term, terms_of
from perishopt.planning.joint.program import JointProgram
from perishopt.planning.limits import LIMITS
from perishopt.planning.subproblems.columns import Column
from perishopt.planning.subproblems.pricing import CasePricing, solve_pricing_by_case
from perishopt.solvers.types import Expression, Vector

_Owners = dict[int, tuple[int, str]]  # by a variable's id: its item's position, and its name there


@dataclass(frozen=True)
class Relaxation:
    """L(μ) and each item's pricing subproblem. No plan has less than `bound` plus the reduced costs of its cases."""

    bound: float
    items: list[CasePricing]


def relax(joint: JointProgram, multipliers: Vector) -> Relaxation:
    """Evaluate L(μ). The multipliers are in the user's units, and positive on an upper bound."""
    owners = {id(v): (item, name) for item, named in enumerate(joint.named) for name, v in named.items()}
    of_items = {id(v) for v in joint.program.defined}
    of_items |= {id(joint.program.variables[position]) for position in np.concatenate(joint.positions)}

    def separable(terms: list[Term]) -> bool:
        for _, term in terms:
            variables = [] if is_fixed(term) else list(identify_variables(term, include_fixed=False))
            users = len(variables) == 1 and variables[0] is term and id(term) not in of_items
            named = all(id(v) in owners for v in variables)
            if not users and not (named and len({owners[id(v)][0] for v in variables}) <= 1):
                return False
        return True

    net_cost = joint.model.net_cost
    objective = list(terms_of(joint.model.objective.expr, net_cost))
    terms = [(factor, term) for factor, term in objective if term is not net_cost]
    decomposes = sum(factor for factor, term in objective if term is net_cost) == 1 and separable(terms)
    constant, shared = 0.0 if decomposes else -math.inf, np.zeros(len(LIMITS))
    for row, multiplier in zip(joint.couplings, multipliers.tolist(), strict=True):
        coupling = joint.program.rows[row]
        level = (joint.whole.row_upper if multiplier > 0 else joint.whole.row_lower)[row] / joint.row_factors[row]
        parts = list(terms_of(coupling.body))
        if decomposes and multiplier and math.isfinite(level) and separable(parts):
            constant -= multiplier * level
            if coupling.component.parent_component() is joint.model.limit and coupling.component.index() in LIMITS:
                shared[LIMITS.index(coupling.component.index())] = multiplier
            else:
                terms += [(multiplier * factor, term) for factor, term in parts]
    by_item, rest = _split(terms if decomposes else [], owners, len(joint.items))
    solved = [
        solve_pricing_by_case(item, shared, partial(_sum, own, owners, centre) if own else None, centre, block.cases)
        for item, own, centre, block in zip(joint.items, by_item, joint.centres, joint.blocks, strict=True)
    ]
    return Relaxation(float(constant + rest + sum(own.value for own in solved)), solved)


def _split(terms: list[Term], owners: _Owners, count: int) -> tuple[list[list[Term]], float]:
    """Each item's terms, and the minimum of the remaining ones over the bounds of the user's variables."""
    by_item: list[list[Term]] = [[] for _ in range(count)]
    slopes: dict[int, list[Term]] = {}
    rest = 0.0
    for factor, term in terms:
        if is_fixed(term):
            rest += factor * value(term)
        elif owner := owners.get(id(next(iter(identify_variables(term, include_fixed=False))))):
            by_item[owner[0]].append((factor, term))
        else:
            slopes.setdefault(id(term), []).append((factor, term))
    for parts in slopes.values():
        variable, slope = parts[0][1], sum(factor for factor, _ in parts)
        # Between its bounds, a variable's slopes cancel up to the solver's tolerance.
        cancels = abs(slope) <= 1e-6 * sum(abs(factor) for factor, _ in parts)
        level = variable.value if cancels else variable.lb if slope > 0 else variable.ub
        rest += -math.inf if level is None else slope * level
    return by_item, rest


def _sum(terms: list[Term], owners: _Owners, centre: Column, model: ConcreteModel) -> Expression:
    """An item's terms, in the variables of a model of that item alone."""
    variables, total = model.named_variables, 0
    for factor, term in terms:
        swap = {id(v): v.value if v.fixed else variables[owners[id(v)][1]] for v in identify_variables(term)}
        total += factor * replace_expressions(term, swap)
    return total

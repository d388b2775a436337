"""A Lagrangian bound for the joint model: price its couplings, and search each item apart.

A coupling can be priced if it is a sum of terms that each concern one item, or are linear in a
variable of the user's. The others are left out, which weakens the bound and keeps it valid.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.core.expr.numvalue import is_fixed

from perishopt.engine import explain
from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.regions import inside
from perishopt.engine.search import Search
from perishopt.instances.schema import sign
from perishopt.planning.items import LIMITS
from perishopt.planning.joint.program import JointProgram
from perishopt.planning.joint.terms import published, terms_of
from perishopt.simulation.numerics import Array

Terms = list[tuple[float, Any]]


@dataclass(frozen=True)
class Relaxation:
    """No plan has less than `bound` plus its cases' `regrets`, or plus `beyond` if it leaves the model's regions."""

    bound: float
    regrets: list[Array]
    beyond: float
    favourites: list[tuple[tuple[Any, ...], Sample] | None]  # each item's best case and policy at the prices


def relax(joint: JointProgram, multipliers: Array) -> Relaxation:
    """`multipliers` are the couplings', in the user's units, positive on an upper bound."""
    owners = {id(v): (item, name) for item, block in enumerate(joint.blocks) for name, v in published(block).items()}
    own_variables = {id(v) for v in joint.program.defined} | {
        id(joint.program.variables[c]) for c in np.concatenate(joint.columns)
    }

    def separable(terms: Terms) -> bool:
        for _, term in terms:
            variables = [] if is_fixed(term) else list(identify_variables(term, include_fixed=False))
            alone = len(variables) == 1 and variables[0] is term and id(term) not in own_variables
            if not alone and not (
                all(id(v) in owners for v in variables) and len({owners[id(v)][0] for v in variables}) <= 1
            ):
                return False
        return True

    net_cost = joint.model.net_cost
    objective = list(terms_of(joint.model.objective.expr, net_cost))
    terms = [(factor, term) for factor, term in objective if term is not net_cost]
    priceable = sum(factor for factor, term in objective if term is net_cost) == 1 and separable(terms)
    constant, prices = 0.0 if priceable else -math.inf, np.zeros(len(LIMITS))
    for row, multiplier in zip(joint.couplings, multipliers.tolist(), strict=True):
        coupling = joint.program.rows[row]
        level = (joint.whole.row_upper if multiplier > 0 else joint.whole.row_lower)[row] / joint.row_factors[row]
        parts = list(terms_of(coupling.body))
        if priceable and multiplier and math.isfinite(level) and separable(parts):
            constant -= multiplier * level
            if coupling.component.parent_component() is joint.model.limit and coupling.component.index() in LIMITS:
                prices[LIMITS.index(coupling.component.index())] = multiplier
            else:
                terms += [(multiplier * factor, term) for factor, term in parts]
    by_item, rest = _deal(terms if priceable else [], owners, len(joint.goods))
    searched = [_search(joint, item, prices, own, owners) for item, own in enumerate(by_item)]
    bound = float(constant + rest + sum(found[0] for found in searched))
    return Relaxation(
        bound, [found[1] for found in searched], min(found[2] for found in searched), [found[3] for found in searched]
    )


def _deal(terms: Terms, owners: dict[int, tuple[int, str]], count: int) -> tuple[list[Terms], float]:
    """Each item's terms, and the least that the remaining ones can add up to."""
    by_item: list[Terms] = [[] for _ in range(count)]
    slopes: dict[int, Terms] = {}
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


def _charge(terms: Terms, owners: dict[int, tuple[int, str]], direction: float, model: Any) -> None:
    variables, total = published(model), 0
    for factor, term in terms:
        swap = {id(v): v.value if v.fixed else variables[owners[id(v)][1]] for v in identify_variables(term)}
        total += factor * replace_expressions(term, swap)
    model.objective.set_value(model.objective.expr + direction * total)


def _search(
    joint: JointProgram, item: int, prices: Array, terms: Terms, owners: dict[int, tuple[int, str]]
) -> tuple[float, Array, float, tuple[tuple[Any, ...], Sample] | None]:
    """One item's least value, the regret of each of its frame's cases and of all else, and its favourite."""
    good, keys, region = joint.goods[item], joint.frames[item].keys, joint.centres[item].region
    direction = sign(good.instance)
    extend = partial(_charge, terms, owners, direction) if terms else None
    search = Search(Problem(good.instance, extend, good.problem(prices).charges), Settings())
    verdict = search.run()
    winner = verdict.winner
    best = verdict.escape or (winner.checked.sample if winner and winner.checked else None)
    if best is None or region is None:
        return -math.inf, np.zeros(len(keys)), 0.0, None
    regrets = {}
    for key, row in zip(explain.case_keys(good.instance), explain.case_table(search, None), strict=True):
        regret = 0.0 if row["objective"] is None else direction * row["objective"] - best.loss
        doubt = 0.0 if row["status"] == "optimal" else 0.5 * best.gross  # a screened case is known only roughly
        unreached = row["objective"] is None and key not in keys
        regrets[key] = math.inf if row["status"] == "infeasible" or unreached else max(regret - doubt, 0.0)
    samples = [f.checked.sample for f in search.findings if f.status == "optimal" and f.checked]
    outside = [s.loss for s in samples if not inside(region, s.priced.policies)[s.index]]
    outside += [search.escape.loss] if search.escape else []
    beyond = min([math.inf, *(loss - best.loss for loss in outside), *(regrets[k] for k in regrets if k not in keys)])
    return best.loss, np.array([regrets[key] for key in keys]), max(beyond, 0.0), (winner.key, best) if winner else None

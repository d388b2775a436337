"""Shadow prices on a calendar, by solving again with a little more of a limit for every lot."""

import math

import pyomo.core as pyo

from perishopt.engine.problem import Settings
from perishopt.engine.shadow import shadow_price
from perishopt.instances.schema import given
from perishopt.scheduling.nlp import Solution
from perishopt.scheduling.search import Candidate
from perishopt.solvers.translation.program import Subproblem


def shadow_prices(best: Candidate, settings: Settings) -> dict[str, float | None]:
    """0 for a limit that does not bind. None where one binds and the objective has no rate of change in it."""
    priced, solution = best.priced, best.solution
    instance, relations = priced.calendar.instance, priced.calendar.equations.constraints
    rules = {name: name for name in given(instance.limits)}
    rules |= {name: f"constraints.{name}" for name, relation in relations.items() if relation.sense != "=="}
    prices: dict[str, float | None] = {}
    for name, rule in rules.items():
        excess = priced.lots.excess[rule].max(initial=-1.0) if rule in priced.lots.excess else priced.excess[rule]
        prices[name] = None if excess > -1e-5 else 0.0
    if solution is None:
        return prices
    additions = solution.nlp.additions
    prices |= {row.name: None for row in additions.constraints if not row.equality} if additions else {}
    for name in (name for name, price in prices.items() if price is None):
        # At no waste at all, the first unit allowed is worth more than any finite rate.
        if name != "waste" or instance.limits.waste:
            gains = [_gain(case, name, settings) for case in (solution, best.neighbour) if case is not None]
            prices[name] = None if gains[0] is None else max(gain for gain in gains if gain is not None)
    return prices


def _gain(solution: Solution, name: str, settings: Settings) -> float | None:
    nlp = solution.nlp

    def states_it(row: pyo.Constraint) -> bool:
        family, index = row.parent_component(), row.index()
        return (index if family is nlp.model.limit else index[0] if family is nlp.model.lot_limit else row.name) == name

    def best(loosened: Subproblem) -> float:
        point = nlp.optimum(settings, loosened, solution.point)
        return math.inf if point is None else loosened.judge(point)[0]

    rows = [row.component for row in nlp.program.rows if states_it(row.component)]
    return shadow_price(nlp.problem, rows, solution.point, best)

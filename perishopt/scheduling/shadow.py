"""Shadow prices on a calendar, by solving again with a little more of a limit for every lot."""

from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from perishopt.engine.problem import Settings
from perishopt.instances.schema import given
from perishopt.scheduling.nlp import ACTIVE, Solution
from perishopt.scheduling.search import Candidate

_STEP = 1e-4  # of a row's size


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
    nlp, problem = solution.nlp, solution.nlp.problem

    def states_it(row: pyo.Constraint) -> bool:
        family, index = row.parent_component(), row.index()
        return (index if family is nlp.model.limit else index[0] if family is nlp.model.lot_limit else row.name) == name

    chosen = nlp.rows_of(states_it)
    if not (chosen & (nlp.slacks(solution.point) <= 5 * ACTIVE)).any():
        return 0.0
    factors = problem.inputs[len(nlp.program.parameters) :] * chosen
    step, before = _STEP / factors.max(), problem.judge(solution.point)[0]
    gains = []
    for more in (step * factors, 2 * step * factors):
        loosened = replace(problem, row_lower=problem.row_lower - more, row_upper=problem.row_upper + more)
        if (point := nlp.optimum(settings, loosened, solution.point)) is None:
            return None
        gains.append(before - problem.judge(point)[0])
    slope = (4 * gains[0] - gains[1]) / (2 * step) if gains[0] > 2e-9 else 0.0
    return float(np.maximum(slope, 0.0) / abs(nlp.program.objective_factor))

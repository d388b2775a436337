"""The NLP of a schedule on a calendar, and the family that grows by its number of cycles."""

from collections.abc import Callable

import numpy as np
from pyomo.core import ConcreteModel, Constraint
from pyomo.core.expr import replace_expressions

from perishopt.benchmarking.problem_set.recipe import Recipe
from perishopt.formulations.expressions import Expression
from perishopt.formulations.layout import Mesh
from perishopt.instances.files.loading import load
from perishopt.instances.schema import Instance
from perishopt.scheduling.nlp import CaseNLP
from perishopt.simulation.schedules.tables import price_policy

HORIZONS = (2, 8, 32, 125, 500)
_FARTHEST = 0.45  # by which a start moves an event, as a share of the way to the next event or breakpoint
_MOST_HALVINGS = 20


def seasonal_instance(length: int) -> Instance:
    """Its best cycles last about one unit of time, so that their number grows with the horizon's `length`."""
    return load(
        {
            "name": f"calendar-{length}",
            "demand": {"rate": "100 + 60*sin(t/1.3) + 25*sin(t/5)"},
            "decay": {"kind": "weibull", "scale": 0.2, "shape": 2},
            "shortage": {"kind": "reciprocal", "impatience": 1.5},
            "costs": {"order": 90, "purchase": 1, "holding": 2, "decay": 1, "backorder": 5, "lost_sale": 4},
            "discounting": {"rate": 0.5 / length},
            "horizon": {"clock": "calendar", "length": length},
        }
    )


def schedule_model(recipe: Recipe) -> tuple[ConcreteModel, Callable[[np.random.Generator], None]]:
    """The NLP of the best schedule's case, at that schedule, and a function that gives it a random start."""
    best = price_policy(load(recipe["instance"]), recipe["schedule"])
    nlp = CaseNLP(best, Mesh(**recipe["mesh"]))
    model, program, centre = nlp.model, nlp.program, nlp.first_point
    _substitute_totals(model)
    nlp.load(centre)
    times = np.unique(np.concatenate([best.deliveries, best.stockouts, best.calendar.borders]))
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    reach = np.zeros(len(centre))
    for column, variable in enumerate(program.variables):
        if variable.parent_component().name in ("delivery", "stockout"):
            place = np.abs(times - variable.value).argmin()
            reach[column] = _FARTHEST * gaps[place : place + 2].min() * program.factors[column]

    def randomise(rng: np.random.Generator) -> None:
        move = reach * rng.uniform(-1, 1, len(reach))
        # Outside its case a law may be undefined.
        points = (centre + move / 2**halvings for halvings in range(_MOST_HALVINGS))
        nlp.load(next((point for point in points if np.isfinite(nlp.problem.judge(point)[0])), centre))

    return model, randomise


def _substitute_totals(model: ConcreteModel) -> None:
    """Write the sums over all lots into the objective and the limits.

    As rows of their own they are dense, and colouring the Jacobian then takes time that grows with the square of the
    number of lots.
    """
    totals: dict[int, Expression] = {}
    for name, row in model.definition.items():
        variable, total = row.expr.args
        if not name.startswith(("delivery.", "stockout.")):
            totals[id(variable)] = replace_expressions(total, totals)
            row.deactivate()
    for row in (model.objective, *model.component_data_objects(Constraint, active=True, descend_into=False)):
        row.set_value(replace_expressions(row.expr, totals))

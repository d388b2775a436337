"""The highest stock of the cycle, where that may lie between two events."""

from functools import cache, reduce

import numpy as np
import pyomo.core as pyo

from perishopt.formulations.builder import Builder
from perishopt.formulations.discretisation.mesh import gauss_legendre
from perishopt.formulations.dynamics import Cycle
from perishopt.formulations.expressions import Expression

_NEWTON_STEPS = 4
_LEAST_BEND = 1e-6  # an element that bends less is as good as straight


def define_peak(cycle: Cycle) -> Expression:
    """The scaled peak: the stock at an event, a ceiling over the collocation points, or the exact top.

    The ceiling is smooth, but misses a top between two points, and floats up if that pays.
    """
    builder = cycle.builder
    model, layout = builder.model, builder.layout
    usual = cycle.stock_at_start(next(link for link in builder.chain.stocked if not link.is_supplied))
    if not layout.peak_can_fall_anywhere:
        return usual
    rising = (link for link in builder.chain.stocked if link.is_supplied or layout.stock_can_grow)
    elements = [element for link in rising for element in cycle.elements[link.name]]
    levels = [[cycle.stock(point) for point in element.points] for element in elements]
    if not layout.exact_peak:
        model.stock_ceiling = pyo.Var(bounds=(0, 1e4), initialize=1)
        model.under_ceiling = pyo.ConstraintList()
        for level in (usual, *(level for some in levels for level in some)):
            model.under_ceiling.add(level - model.stock_ceiling <= 0)
        return model.stock_ceiling
    model.climb = pyo.Var(pyo.Any, dense=False)
    tops = [_top(builder, some) for some in levels]
    return reduce(lambda highest, top: _named(builder, _larger(highest, top)), tops)


def _top(builder: Builder, levels: list[Expression]) -> Expression:
    """The highest value of the polynomial through an element's levels, by Newton steps within it."""
    height = [
        _named(builder, sum(weight * level for weight, level in zip(row, levels, strict=True)))
        for row in _to_powers(len(levels))
    ]
    slope = _derivative(height)
    place: Expression = 0.0
    for _ in range(_NEWTON_STEPS):
        bend = _larger(_named(builder, -_at(_derivative(slope), place)), _LEAST_BEND)
        moved = _named(builder, place + _at(slope, place) / bend)
        place = _named(builder, (abs(moved + 1) - abs(moved - 1)) / 2)
    return _named(builder, _at(height, place))


@cache
def _to_powers(degree: int) -> list[list[float]]:
    """From values at the collocation points to the coefficients of a polynomial on [-1, 1]."""
    points = 2 * np.array(gauss_legendre(degree)[0]) - 1
    return np.linalg.inv(np.vander(points, increasing=True)).tolist()


def _derivative(coefficients: list[Expression]) -> list[Expression]:
    return [power * coefficient for power, coefficient in enumerate(coefficients)][1:]


def _at(coefficients: list[Expression], place: Expression) -> Expression:
    return reduce(lambda total, coefficient: total * place + coefficient, reversed(coefficients), 0)


def _larger(first: Expression, second: Expression) -> Expression:
    return (first + second + abs(first - second)) / 2


def _named(builder: Builder, expression: Expression) -> Expression:
    """A variable for an expression, which would otherwise be repeated in every step that uses it."""
    index = len(builder.model.climb)
    return builder.define(builder.model.climb[index], expression, builder.model.dynamics, ("climb", index))

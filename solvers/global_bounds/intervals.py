"""Bounds on every term of a factored problem, by interval arithmetic from its variables and rows."""

import math

from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt import interval

from perishopt.solvers.global_bounds.factored import CONSTANT, Factored, Form, FrozenForm, Term, normalised, varying

Interval = tuple[float, float]
EVERYTHING = (-math.inf, math.inf)
_FUNCTIONS = {
    "product": interval.mul,
    "exp": interval.exp,
    "log": interval.log,
    "sin": interval.sin,
    "cos": interval.cos,
    "abs": interval.interval_abs,
}
_PADDING = 1e-12  # outward and relative, against rounding


class Intervals:
    """An interval for each term, which holds at every point that meets the problem's bounds and rows."""

    def __init__(self, factored: Factored) -> None:
        self._stated: dict[FrozenForm, Interval] = {}
        for lower, form, upper in factored.rows:
            if part := varying(form):
                shape, size = normalised(part)
                low, high = sorted((side - form.get(CONSTANT, 0.0)) / size for side in (lower, upper))
                self._stated[shape] = _meet(self._stated.get(shape, EVERYTHING), (low, high))
        self.terms: list[Interval] = []
        for key, term in enumerate(factored.terms):
            low, high = _meet(self._of_term(term), self._stated.get(((key, 1.0),), EVERYTHING))
            self.terms.append((low - _PADDING * abs(low), high + _PADDING * abs(high)))

    def of(self, form: Form) -> Interval:
        shift, part = form.get(CONSTANT, 0.0), varying(form)
        scaled = [sorted(weight * end for end in self.terms[key]) for key, weight in part.items()]
        total = (sum(low for low, _ in scaled), sum(high for _, high in scaled))
        if len(part) > 1:
            shape, size = normalised(part)
            low, high = sorted(size * end for end in self._stated.get(shape, EVERYTHING))
            total = _meet(total, (low, high))
        return _meet(EVERYTHING, (total[0] + shift, total[1] + shift))

    def _of_term(self, term: Term) -> Interval:
        if term.kind == "variable":
            return EVERYTHING  # its bounds are among the rows
        ends = [end for argument in term.arguments for end in self.of(dict(argument))]
        try:
            if term.kind == "power":
                return interval.power(*ends, term.number, term.number, feasibility_tol=0.0)
            return _FUNCTIONS[term.kind](*ends)
        except (ArithmeticError, ValueError, PyomoException):
            return EVERYTHING


def _meet(first: Interval, second: Interval) -> Interval:
    """The intersection; an end that is not a number says nothing."""
    lows, highs = ([end for end in ends if not math.isnan(end)] for ends in zip(first, second, strict=True))
    return float(max(lows, default=-math.inf)), float(min(highs, default=math.inf))

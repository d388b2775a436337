"""What the models share: the exact solution of one period, seasonal demand, and random data."""

import math
from random import Random
from typing import NamedTuple

import pyomo.core as pyo

from perishopt.solvers.types import Expression

Parameters = dict[str, float]
_DAYS_IN_A_WEEK = 7


class Period(NamedTuple):
    """The stock at the end of a period, and its integral over the period."""

    end: Expression
    held: Expression


def one_period(opening: Expression, inflow: Expression, hazard: Expression) -> Period:
    """The solution of dI/dt = inflow − hazard·I over one unit of time, for a hazard above 0."""
    surviving = pyo.exp(-hazard)
    mean_surviving = (1 - surviving) / hazard
    end = opening * surviving + inflow * mean_surviving
    return Period(end, opening * mean_surviving + inflow * (1 - mean_surviving) / hazard)


def seasonal_demand(data: Parameters, period: int) -> float:
    """The rate of demand in a period, with a weekly swing and a slower one."""
    weekly = data["weekly_swing"] * math.sin(2 * math.pi * period / _DAYS_IN_A_WEEK)
    return data["demand"] * (1 + weekly) * (1 + data["swing"] * math.sin(2 * math.pi * period / data["season"]))


def between(draws: Random, low: float, high: float) -> float:
    """A number of four digits, drawn evenly on a logarithmic scale."""
    return float(f"{low * (high / low) ** draws.random():.4g}")


def draw_demand(draws: Random, periods: int) -> Parameters:
    """The horizon holds a whole number of seasons."""
    seasons = max(round(periods / between(draws, 20, 90)), 1)
    swings = {"weekly_swing": between(draws, 0.1, 0.4), "swing": between(draws, 0.3, 0.6)}
    return {"demand": between(draws, 20, 2000), "season": periods / seasons} | swings

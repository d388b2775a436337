"""Collocation points along a phase, and the hazard accumulated at each."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyomo.core as pyo
from numpy.polynomial import legendre

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.expressions import Expression, is_number, is_zero, product
from perishopt.formulations.timeline import reaches, start_of, width
from perishopt.instances.stocks.balances import Balance

# From a place and a weight on a segment's [0, 1] to the time since its epoch began, the weight in time, and the wait.
Clock = Callable[[float, float], tuple[Expression, Expression, Expression]]
Rate = Callable[[Point], Expression]
_weight: Rate = operator.attrgetter("weight")
_END_GRADING = 3  # toward a stockout under a power of the stock


@dataclass(frozen=True)
class Segment:
    """A phase's part of an epoch. It begins `start` after the epoch's `origin`, and lasts for `span`."""

    phase: str
    epoch: int
    origin: Expression
    start: Expression
    span: Expression
    last_wait: Expression  # in a shortage, from its end to the next supply
    reached: Expression = 1
    since_onset: Expression | None = None  # of decay, at the origin; None if the layout's epochs tell


@dataclass(frozen=True)
class Element:
    start: Point
    end: Point
    points: list[Point]
    since_onset: Expression | None = None  # as in its segment


@cache
def gauss_legendre(degree: int) -> tuple[list[float], list[float], list[list[float]]]:
    """Points and weights on [0, 1], and the matrix that integrates weighted rates from 0 to each point."""
    points, weights = legendre.leggauss(degree)
    lagrange = np.linalg.inv(legendre.legvander(points, degree - 1))
    matrix = legendre.legvander(points, degree) @ legendre.legint(lagrange, lbnd=-1) / weights
    return ((points + 1) / 2).tolist(), (weights / 2).tolist(), matrix.tolist()


@cache
def galerkin(degree: int) -> tuple[list[list[float]], list[list[float]]]:
    """The L-stable discontinuous Galerkin method on the same points, as two matrices.

    The first integrates weighted rates from 0 to each point and then to 1. The second finds them from their integrals.
    """
    points, weights, matrix = map(np.array, gauss_legendre(degree))
    lagrange = np.linalg.inv(legendre.legvander(2 * points - 1, degree - 1))
    at_end, slopes = lagrange.sum(0), 2 * legendre.legval(2 * points - 1, legendre.legder(lagrange))
    stages = np.linalg.solve(np.outer(at_end, at_end) - slopes * weights, np.eye(degree))
    return [*stages.tolist(), [1.0] * degree], np.linalg.inv(matrix).tolist()


def running_integrals(weighted: Sequence[Expression]) -> list[Expression]:
    """From the weighted rates at an element's points, the integral up to each point and then to the element's end."""
    if all(map(is_zero, weighted)):
        return [0] * (len(weighted) + 1)
    matrix = gauss_legendre(len(weighted))[2]
    return [*(sum(map(operator.mul, row, weighted)) for row in matrix), sum(weighted)]


def integral(points: Iterable[Point], rate: Rate | None = None, weighted: Rate = _weight) -> Expression:
    """Gauss quadrature of a product, of which one factor may come `weighted`. A steady `rate` stands before the sum."""
    terms: dict[int, tuple[Expression, list[Expression]]] = {}
    for point in points:
        if not is_zero(factor := rate(point) if rate else 1):
            terms.setdefault(id(factor), (factor, []))[1].append(weighted(point))
    return sum(product(factor, sum(others)) for factor, others in terms.values())


def elements_of(builder: Builder, phase: str) -> list[Element]:
    # In an epoch that the phase does not reach, a formula may be infinite, and so would 0 times it be.
    guarded = builder.equations.may_be_infinite
    elements = []
    for epoch in builder.layout.epochs(phase):
        wait = last_wait(builder, phase, epoch) if builder.chain[phase].is_waiting else 0
        reached = reaches(builder, phase, epoch) if guarded else 1
        part = Segment(phase, epoch, start_of(builder, epoch), *segment(builder, phase, epoch), wait, reached)
        elements += elements_along(builder, part)
    return elements


def elements_along(builder: Builder, part: Segment) -> list[Element]:
    places, weights, _ = gauss_legendre(builder.layout.mesh.degree)
    count, clock, elements = builder.layout.mesh.elements, _clock(builder, part), []
    for index in range(count):
        points = []
        for place, share in zip((0, 1, *places), (0, 0, *weights), strict=True):
            offset, weight, wait = clock(s := (index + place) / count, share / count)
            time = part.origin + offset + _lag(builder, part, s)
            points.append(Point(part.phase, part.epoch, offset, time, product(weight, part.reached), wait))
        elements.append(Element(points[0], points[1], points[2:], part.since_onset))
    return elements


def segment(builder: Builder, phase: str, epoch: int) -> tuple[Expression, Expression]:
    """When a phase's part of an epoch starts, counted from the epoch's start, and how long it lasts."""
    order, length = list(builder.layout.phases.values()), builder.model.length
    before = sum(length[p, epoch] for p in order[: order.index(phase)] if (p, epoch) in length)
    return product(builder.time, before), product(builder.time, length[phase, epoch])


def last_wait(builder: Builder, phase: str, epoch: int) -> Expression:
    """From the end of an epoch's shortage to the next supply."""
    later = builder.layout.epochs(phase)[epoch + 1 :]
    return product(builder.time, sum(builder.model.length[phase, each] for each in later))


def is_graded(builder: Builder, part: Segment | Point) -> bool:
    """Whether the points crowd toward a segment's start, where a law may be singular."""
    layout, equations, phase, link = builder.layout, builder.equations, part.phase, builder.chain[part.phase]
    onsets = (builder.equations.hazards[stock].onset for stock in layout.singular_hazards)
    decays = (builder.passed(onset, phase, part.epoch) for onset in onsets if link.has_stock)
    singular = any(not is_number(started) or started for started in decays)
    return singular or equations.rough_in_time or (equations.rough_in_stock and link.has_stock and link.is_supplied)


def _clock(builder: Builder, part: Segment) -> Clock:
    layout, parameter = builder.layout, builder.parameter
    link, start, span = builder.chain[part.phase], part.start, part.span
    if link.is_waiting:
        return _waiting_clock(builder, start, span, part.last_wait)
    first = parameter["region.grading"] if builder.equations.rough_in_time else 3 if is_graded(builder, part) else 1
    last = _END_GRADING if builder.equations.rough_in_stock and link.has_stock and not link.is_supplied else 1

    def clock(s: float, weight: float) -> tuple[Expression, Expression, Expression]:
        if s in (0, 1):
            return start + s * span, 0.0, 0.0
        early = s**first
        if layout.stiff and link.has_stock and link.is_supplied:  # geometric, to resolve the rise to the equilibrium
            stretch = pyo.log(1 + span / parameter["region.settling"])
            grown = parameter["region.settling"] * pyo.exp(early * stretch)
            return start + grown - parameter["region.settling"], weight * early / s * first * stretch * grown, 0.0
        share = early if last == 1 else 1 - (1 - early) ** last
        return start + share * span, weight * last / s * first * early * (1 - early) ** (last - 1) * span, 0.0

    return clock


def _lag(builder: Builder, part: Segment, s: float) -> Expression:
    """How much later a formula is read, so that no point falls on its singularity even if the segment is empty.

    A hazard's antiderivative is read without it, or it would count those moments in two segments.
    """
    if not builder.equations.rough_in_time or builder.chain[part.phase].is_waiting:
        return 0
    parameter = builder.parameter
    share = s if s in (0, 1) else s ** parameter["region.grading"]
    return share * parameter["mesh.blend"] * builder.time + 1e-15 * part.origin


def _waiting_clock(builder: Builder, start: Expression, span: Expression, later: Expression) -> Clock:
    if "shortage.patience" not in builder.parameter:
        return lambda s, weight: (start + s * span, weight * span, later + (1 - s) * span)
    # Waits are spaced geometrically, which resolves the last moments of a shortage of any length.
    base = builder.parameter["shortage.patience"] + later
    stretch = pyo.log(1 + span / base)
    before, end = -base, start + span

    def geometric(s: float, weight: float) -> tuple[Expression, Expression, Expression]:
        stretched = base * pyo.exp((1 - s) * stretch)
        remaining = stretched + before
        return end - remaining, stretched * stretch * weight, later + remaining

    return geometric


def hazard_along(builder: Builder, balance: Balance, element: Element, direction: int) -> list[Expression]:
    """The hazard's integral from one end of an element to each of its points, and then to the other end.

    With a `direction` of -1 it starts from the later end, and is negative.
    """
    (near, far), points = (element.start, element.end)[::direction], element.points[::direction]
    hazard = balance.hazard
    started = builder.passed(hazard.onset, near.phase, near.epoch) if hazard else 0
    if hazard is None or (is_number(started) and not started):
        return [0] * (len(points) + 1)
    if hazard.rate is not None:
        rates = (builder.where_used(hazard.used, builder.at(hazard.rate, point)) for point in points)
        return running_integrals([direction * point.weight * rate for point, rate in zip(points, rates, strict=True)])
    cumulative = _cumulative_hazard(builder, balance.stock, near, element.since_onset)
    anchor = -cumulative(near)
    return [started * (cumulative(point) + anchor) for point in (*points, far)]


def _cumulative_hazard(builder: Builder, stock: str, near: Point, before: Expression | None) -> Rate:
    """The hazard's antiderivative in a segment after the onset."""
    hazard, epoch, layout = builder.equations.hazards[stock], near.epoch, builder.layout
    tree = hazard.cumulative
    assert tree
    if before is not None:
        blended = stock in layout.singular_hazards
    elif builder.equations.moving:
        epochs = (builder.passed(hazard.onset, near.phase, e) * width(builder, e) for e in range(epoch))
        before, blended = builder.time * sum(epochs), stock in layout.singular_hazards
    else:
        first = layout.epoch_from(hazard.onset) == epoch
        before = 0 if first else start_of(builder, epoch) - builder.value(hazard.onset)
        blended = first and stock in layout.singular_hazards
    if not blended:
        return lambda point: builder.at(tree, point, since_onset=before + point.offset)
    # A fractional power has no derivatives at 0, and none by its exponent.
    has_decisions = not tree.names - {"since_onset"} <= layout.data.numbers.keys()
    less_first = -builder.at(tree, near, since_onset=1e-200 if has_decisions else 0)
    blend = builder.parameter["mesh.blend"] * builder.time

    def cumulative(point: Point) -> Expression:
        since = before + point.offset
        shifted = since + blend
        return (builder.at(tree, point, since_onset=shifted) + less_first) * (since / shifted)

    return cumulative

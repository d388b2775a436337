"""Stock and backlog as variables tied by collocation constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyomo.core as pyo

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.expressions import Expression, is_zero, product, soft_power
from perishopt.formulations.mesh import Element, galerkin, gauss_legendre, hazard_along, running_integrals
from perishopt.instances.formulas.algebra import affine_parts
from perishopt.instances.formulas.tree import ZERO, Node

_FREE_LEVEL_BOUNDS = (-0.01, 1e6)


@dataclass
class Path:
    """Scaled levels: at each point of a phase's elements, their ends included, and at the end that was reached last."""

    elements: list[Element]
    reached: Expression = 0.0
    levels: dict[Point, Expression] = field(default_factory=dict)

    @property
    def points(self) -> list[Point]:
        return [point for element in self.elements for point in element.points]


def collocate(
    builder: Builder,
    name: str,
    elements: list[Element],
    *,
    level: Expression = 0,
    flow: Node = ZERO,
    warehouse: str | None = None,
    backward: bool = False,
    beside: Mapping[Point, Expression] | None = None,
    exponent: Expression = 0,
) -> Path:
    """Follow I' = ±flow - θI through a phase from a known `level`, forward or backward in time.

    `flow` is what raises the level in the direction followed. Its `stock` is this level plus that `beside` it, or 0
    if there is no warehouse. Collocation is applied to I·exp(∫θ), so the hazard, which may be infinite, never appears.

    If the flow is linear in the stock, its slope joins θ. Each constraint then gives one variable in terms of
    earlier ones. If not, the levels stay free, and stand for I^(1 - exponent). Under flow = a·I^exponent that
    power obeys a linear equation, of which zero is no solution. The levels of a stiff production run stay free too.
    """
    direction, path = -1 if backward else 1, Path(elements)
    parts = affine_parts(flow, "stock") if warehouse else (flow, ZERO)
    carried = level if parts or is_zero(exponent) or is_zero(level) else soft_power(level, 1 - exponent)
    for number, element in enumerate(elements[::direction]):
        (near, far), points = (element.start, element.end)[::direction], element.points[::direction]
        hazards = hazard_along(builder, warehouse, element, direction)
        others = [builder.quantity * beside[point] if beside else 0 for point in points]
        indices = [(name, number, place) for place in range(len(points) + 1)]
        if name == "producing" and builder.layout.stiff:
            levels = _stiff(builder, indices, points, hazards, level, flow)
            _note_free_levels(builder, indices, near, direction)
        elif parts:
            levels = _linear(builder, indices, points, hazards, carried, parts, others)
            carried = levels[-1]
        else:
            levels = _nonlinear(builder, indices, points, hazards, carried, flow, others, exponent)
            carried = builder.model.level[indices[-1]]
            _note_free_levels(builder, indices, near, direction)
        path.levels |= {near: level, **dict(zip((*points, far), levels, strict=True))}
        level = levels[-1]
    path.reached = level
    return path


def _linear(
    builder: Builder,
    indices: list[tuple[str, int, int]],
    points: list[Point],
    hazards: list[Expression],
    start: Expression,
    parts: tuple[Node, Node],
    others: list[Expression],
) -> list[Expression]:
    flows = [builder.at(parts[0], point) for point in points]
    if parts[1] is not ZERO:
        slopes = [builder.at(parts[1], point) for point in points]
        flows = [flow + product(slope, other) for flow, slope, other in zip(flows, slopes, others, strict=True)]
        growth = running_integrals(list(map(builder.weighted, points, slopes)))
        hazards = [hazard - grown for hazard, grown in zip(hazards, growth, strict=True)]
    model, levels = builder.model, _followed(builder, points, hazards, start, flows)
    return [
        builder.define(model.level[index], level, model.dynamics, index)
        for index, level in zip(indices, levels, strict=True)
    ]


def _followed(
    builder: Builder, points: list[Point], hazards: list[Expression], start: Expression, flows: list[Expression]
) -> list[Expression]:
    """The level at each point and at the end: (start + ∫ flow/left)·left, where left = exp(-hazard)."""
    shares = [1 if is_zero(hazard) else pyo.exp(-hazard) for hazard in hazards]
    amounts = zip(map(builder.weighted, points, flows), shares, strict=False)
    gains = running_integrals([0 if is_zero(amount) else amount / builder.quantity / left for amount, left in amounts])
    return [product(start + gain, left) for gain, left in zip(gains, shares, strict=True)]


def _nonlinear(
    builder: Builder,
    indices: list[tuple[str, int, int]],
    points: list[Point],
    hazards: list[Expression],
    start: Expression,
    flow: Node,
    others: list[Expression],
    exponent: Expression,
) -> list[Expression]:
    model = builder.model
    roots = [model.level[index] for index in indices]
    levels = roots if is_zero(exponent) else [from_root(root, exponent) for root in roots]
    stocks = (builder.quantity * level + other for level, other in zip(levels, others, strict=False))
    flows = [builder.at(flow, point, stock) for point, stock in zip(points, stocks, strict=True)]
    if not is_zero(exponent):
        flows = [(1 - exponent) * rate / level**exponent for rate, level in zip(flows, levels, strict=False)]
        hazards = [(1 - exponent) * hazard for hazard in hazards]
    for index, root, reached in zip(indices, roots, _followed(builder, points, hazards, start, flows), strict=True):
        root.bounds = _FREE_LEVEL_BOUNDS
        model.dynamics[index] = root - reached == 0
    return levels


def _stiff(
    builder: Builder,
    indices: list[tuple[str, int, int]],
    points: list[Point],
    hazards: list[Expression],
    start: Expression,
    flow: Node,
) -> list[Expression]:
    """An implicit step of I' = flow - θI itself, since no polynomial can follow exp(∫θ) here."""
    levels, (integrate, differentiate) = [builder.model.level[index] for index in indices], galerkin(len(points))
    slopes = []
    for point, level, row in zip(points, levels, differentiate, strict=False):
        hazard = sum(entry * amount for entry, amount in zip(row, hazards, strict=False))
        gain = point.weight * builder.at(flow, point, builder.quantity * level) / builder.quantity
        slopes.append(gain - hazard * level)
    for index, level, row in zip(indices, levels, integrate, strict=True):
        level.bounds = _FREE_LEVEL_BOUNDS
        change = sum(entry * slope for entry, slope in zip(row, slopes, strict=True))
        builder.model.dynamics[index] = level - start - change == 0
    return levels


def from_root(root: Expression, exponent: Expression) -> Expression:
    """The level whose power 1 - exponent is `root`. It stays a little above 0, where that power has no derivative."""
    return (root * root + 1e-20) ** (0.5 / (1 - exponent))


def _note_free_levels(builder: Builder, indices: list[tuple[str, int, int]], near: Point, direction: int) -> None:
    """Record how far along its segment each free level lies, so that a policy can give it a starting value."""
    count = builder.layout.mesh.elements
    for index, place in zip(indices, (*gauss_legendre(len(indices) - 1)[0], 1.0), strict=True):
        share = (index[1] % count + place) / count
        builder.model.free_levels[index] = (near.phase, near.epoch, share if direction > 0 else 1 - share)

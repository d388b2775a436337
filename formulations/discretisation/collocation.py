"""Stock and backlog as variables tied by collocation constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import pyomo.core as pyo

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.discretisation.mesh import (
    Element,
    galerkin,
    gauss_legendre,
    hazard_along,
    running_integrals,
)
from perishopt.formulations.expressions import Expression, is_zero, product, soft_power
from perishopt.instances.formulas.algebra import affine_parts
from perishopt.instances.formulas.tree import Node
from perishopt.instances.stocks.balances import Balance
from perishopt.instances.stocks.chain import Link
from perishopt.instances.stocks.description import label
from perishopt.instances.stocks.description import level as level_of

_FREE_LEVEL_BOUNDS = (-0.01, 1e6)
Flow = Callable[[Point, Expression], Expression]  # at a point and a scaled level


@dataclass
class Path:
    """Scaled levels: at each point of a phase's elements, their ends included, and at the phase's start and end."""

    elements: list[Element]
    first: Expression = 0.0
    last: Expression = 0.0
    levels: dict[Point, Expression] = field(default_factory=dict)


def collocate(
    builder: Builder,
    link: Link,
    balance: Balance,
    elements: list[Element],
    anchor: Expression,
    beside: Mapping[str, Path],
    exponent: Expression = 0,
) -> Path:
    """Follow I' = change - θI through a phase from its `anchor`, forward or backward in time.

    The change may read the stocks `beside` it. Collocation is applied to I·exp(∫θ), so the hazard, which may be
    infinite, never appears.

    If the change is linear in the stock, its slope joins θ. Each constraint then gives one variable in terms of
    earlier ones. If not, the levels stay free, and stand for I^(1 - exponent). Under a flow a·I^exponent that
    power obeys a linear equation, of which zero is no solution. The levels of a stiff run of supply stay free too.
    """
    direction, word = -1 if link.anchors[balance.stock].is_at_end else 1, label(level_of(balance.stock))
    flow = balance.change if direction > 0 else -balance.change  # what raises the level in the direction followed
    parts, levels, reached = affine_parts(flow, word), dict[Point, Expression](), anchor
    carried = anchor if parts or is_zero(exponent) or is_zero(anchor) else soft_power(anchor, 1 - exponent)

    def at(tree: Node, point: Point, own: Expression = 0.0) -> Expression:
        if "stock" not in tree.names:
            return builder.at(tree, point)
        others = {label(level_of(stock)): builder.quantity * path.levels[point] for stock, path in beside.items()}
        return builder.at(tree, point, **others, **{word: builder.quantity * own})

    for number, element in enumerate(elements[::direction]):
        (near, far), points = (element.start, element.end)[::direction], element.points[::direction]
        hazards = hazard_along(builder, balance, element, direction)
        indices = [(f"{link.name}.{balance.stock}", number, place) for place in range(len(points) + 1)]
        if link.has_stock and link.is_supplied and builder.layout.stiff:
            found = _stiff(builder, indices, points, hazards, reached, partial(at, flow))
            _note_free_levels(builder, indices, near, direction)
        elif parts:
            found = _linear(
                builder, indices, points, hazards, carried, *([at(part, p) for p in points] for part in parts)
            )
            carried = found[-1]
        else:
            found = _nonlinear(builder, indices, points, hazards, carried, partial(at, flow), exponent)
            carried = builder.model.level[indices[-1]]
            _note_free_levels(builder, indices, near, direction)
        levels |= {near: reached, **dict(zip((*points, far), found, strict=True))}
        reached = found[-1]
    first, last = (anchor, reached)[::direction]
    return Path(elements, first, last, levels)


def _linear(
    builder: Builder,
    indices: list[tuple[str, int, int]],
    points: list[Point],
    hazards: list[Expression],
    start: Expression,
    flows: list[Expression],
    slopes: list[Expression],
) -> list[Expression]:
    if not all(map(is_zero, slopes)):
        growth = running_integrals(list(map(builder.weighted, points, slopes)))
        hazards = [hazard - grown for hazard, grown in zip(hazards, growth, strict=True)]
    model, levels = builder.model, _followed(builder, points, hazards, start, flows)
    return [
        builder.define(model.level[index], amount, model.dynamics, index)
        for index, amount in zip(indices, levels, strict=True)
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
    flow: Flow,
    exponent: Expression,
) -> list[Expression]:
    model = builder.model
    roots = [model.level[index] for index in indices]
    levels = roots if is_zero(exponent) else [from_root(root, exponent) for root in roots]
    flows = list(map(flow, points, levels))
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
    flow: Flow,
) -> list[Expression]:
    """An implicit step of I' = flow - θI itself, since no polynomial can follow exp(∫θ) here."""
    levels, (integrate, differentiate) = [builder.model.level[index] for index in indices], galerkin(len(points))
    slopes = []
    for point, level, row in zip(points, levels, differentiate, strict=False):
        hazard = sum(entry * amount for entry, amount in zip(row, hazards, strict=False))
        gain = point.weight * flow(point, level) / builder.quantity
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

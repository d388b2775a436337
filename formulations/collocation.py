"""Stock and backlog as variables tied by collocation constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo

from perishopt.formulations.builder import Builder
from perishopt.formulations.mesh import Element, Node, cumulative_hazard, gauss_legendre


@dataclass(frozen=True)
class Path:
    """A scaled level at each collocation point of a phase, and at the end that was reached last."""

    levels: list[tuple[Node, Any]]
    reached: Any


def collocate(
    builder: Builder,
    name: str,
    elements: list[Element],
    *,
    level: Any = 0,
    flow: Callable[[Node], Any] | None = None,
    warehouse: str | None = None,
    backward: bool = False,
) -> Path:
    """Follow I' = ±flow - θI through a phase from a known `level`, forward or backward in time.

    `flow` is what raises the level in the direction followed. Collocation is applied to
    I·exp(∫θ), whose equation has no I on its right-hand side. So each constraint gives one
    variable in terms of earlier ones, and the hazard itself, which may be infinite, never appears.
    """
    model = builder.model
    _, weights, matrix = gauss_legendre(builder.layout.mesh.degree)
    levels: list[tuple[Node, Any]] = []
    direction = -1 if backward else 1
    for number, element in enumerate(elements[::direction]):
        nodes = element.nodes[::direction]
        near, far = (element.start, element.end)[::direction]
        anchor = cumulative_hazard(builder, warehouse, element.epoch, near)
        offsets = [*(node.offset for node in nodes), far]
        hazards = [cumulative_hazard(builder, warehouse, element.epoch, offset) - anchor for offset in offsets]
        slopes = [
            flow(node) * node.speed / builder.quantity * pyo.exp(hazard)
            for node, hazard in zip(nodes, hazards, strict=False)
            if flow
        ]
        variables = []
        for point, (row, hazard) in enumerate(zip([*matrix, weights], hazards, strict=True)):
            carried = level + sum(entry * slope for entry, slope in zip(row, slopes, strict=False))
            index = (name, number, point)
            variables.append(builder.define(model.level[index], carried * pyo.exp(-hazard), model.dynamics, index))
        levels += zip(nodes, variables, strict=False)
        level = variables[-1]
    return Path(levels[::direction], level)


def area(path: Path, rate: Callable[[Node], Any] = lambda _: 1) -> Any:
    """The integral of rate·level over the phase, with the level scaled."""
    return sum(node.weight * (rate(node) * node.speed * level) for node, level in path.levels)

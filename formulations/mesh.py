"""Collocation points along a phase, with the laws evaluated at each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.polynomial import legendre

from perishopt.formulations.builder import Builder

# Near an onset with a fractional shape, time runs as s**3, which smooths the hazard's singularity.
_GRADING = 3


@dataclass(frozen=True)
class Node:
    epoch: int
    offset: Any  # time since the epoch began
    time: Any
    speed: Any  # time per unit of the element's own coordinate
    weight: float
    price: Any
    demand: Any
    wait: Any = None  # until the next supply; only in a shortage


@dataclass(frozen=True)
class Element:
    epoch: int
    start: Any  # offsets, as in Node
    end: Any
    nodes: list[Node]


@cache
def gauss_legendre(degree: int) -> tuple[list[float], list[float], list[list[float]]]:
    """Points and weights on [0, 1], and the matrix that integrates from 0 to each point."""
    points, weights = legendre.leggauss(degree)
    lagrange = np.linalg.inv(legendre.legvander(points, degree - 1))
    matrix = legendre.legvander(points, degree) @ legendre.legint(lagrange, lbnd=-1) / 2
    return ((points + 1) / 2).tolist(), (weights / 2).tolist(), matrix.tolist()


def elements_of(builder: Builder, phase: str) -> list[Element]:
    layout = builder.layout
    points, weights, _ = gauss_legendre(layout.mesh.degree)
    count = layout.mesh.elements
    elements = []
    for epoch in layout.epochs(phase):
        clock = _clock(builder, phase, epoch)
        for index in range(count):
            nodes = []
            for point, weight in zip(points, weights, strict=True):
                offset, speed, wait = clock((index + point) / count)
                time = builder.parameter[f"epoch.{epoch}.start"] + offset if epoch else offset
                price, demand = price_at(builder, time), demand_at(builder, time, epoch)
                nodes.append(Node(epoch, offset, time, speed / count, weight, price, demand, wait))
            elements.append(Element(epoch, clock(index / count)[0], clock((index + 1) / count)[0], nodes))
    return elements


def _clock(builder: Builder, phase: str, epoch: int) -> Callable[[float], tuple[Any, Any, Any]]:
    """The map from a segment's [0, 1] to (offset, its derivative, wait)."""
    layout, length = builder.layout, builder.model.length
    order = list(layout.phases.values())
    start = builder.time * sum(length[p, epoch] for p in order[: order.index(phase)] if (p, epoch) in length)
    span = builder.time * length[phase, epoch]
    if phase != "short":
        rough = phase != "recovering" and any(
            not law.smooth and layout.epoch_from(law.starts_at) <= epoch for law in layout.decay_laws.values()
        )
        power = _GRADING if rough else 1
        return lambda s: (start + s**power * span, power * s ** (power - 1) * span, None)

    last_wait = builder.time * sum(length[phase, later] for later in layout.epochs(phase)[epoch + 1 :])
    if "shortage.patience" not in builder.parameter:
        return lambda s: (start + s * span, span, last_wait + (1 - s) * span)
    # Waits are spaced geometrically, which resolves the last moments of a shortage of any length.
    base = builder.parameter["shortage.patience"] + last_wait
    stretch = pyo.log(1 + span / base)

    def geometric(s: float) -> tuple[Any, Any, Any]:
        stretched = base * pyo.exp((1 - s) * stretch)
        remaining = stretched - base
        return start + span - remaining, stretched * stretch, last_wait + remaining

    return geometric


def price_at(builder: Builder, time: Any) -> Any:
    price = builder.model.component("price")
    if price is None or builder.instance.horizon is None:
        return price
    return price * pyo.exp(builder.data.horizon.inflation * time)


def demand_at(builder: Builder, time: Any, epoch: int) -> Any:
    if epoch >= builder.layout.epoch_from(builder.instance.demand.ramp_end):
        time = builder.data.demand.ramp_end
    return builder.data.demand.at(time, price_at(builder, time), pyo)


def cumulative_hazard(builder: Builder, warehouse: str | None, epoch: int, offset: Any) -> Any:
    """The hazard's integral up to an offset in an epoch, up to a constant of that epoch."""
    layout = builder.layout
    law = layout.decay_laws.get(warehouse or "")
    if law is None or epoch < layout.epoch_from(law.starts_at):
        return 0
    cumulative = (builder.data.decay if warehouse == "own" else builder.data.rented.decay).cumulative
    start = builder.parameter[f"epoch.{epoch}.start"]
    if law.smooth or epoch > layout.epoch_from(law.starts_at):
        return cumulative(start + offset, pyo)
    shifted = offset + builder.parameter["mesh.blend"] * builder.time
    return (cumulative(start + shifted, pyo) - cumulative(start, pyo)) * (offset / shifted)


def integral(elements: list[Element], integrand: Callable[[Node], Any]) -> Any:
    """Gauss quadrature on the collocation points."""
    return sum(node.weight * (node.speed * integrand(node)) for element in elements for node in element.nodes)

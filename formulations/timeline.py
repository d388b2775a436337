"""Segment lengths, the events that they add up to, and the disjunctions that place each event."""

from itertools import pairwise
from typing import Any

import pyomo.core as pyo
from pyomo.gdp import Disjunct, Disjunction

from perishopt.formulations.builder import Builder


def define_timeline(builder: Builder) -> None:
    """`length[phase, epoch]` is the scaled time that a phase spends in an epoch."""
    model, layout, parameter = builder.model, builder.layout, builder.parameter
    segments = [(phase, epoch) for phase in layout.phases.values() for epoch in layout.epochs(phase)]
    model.length = pyo.Var(segments, bounds=lambda _, phase, epoch: (0, _width(builder, epoch)), initialize=0)
    for phase, epoch in segments:
        if phase in ("producing", "recovering"):  # these are short when production is fast
            model.scaling_factor[model.length[phase, epoch]] = parameter["production.stretch"]

    @model.Constraint(range(len(layout.edges)))
    def within_epoch(_: Any, epoch: int) -> Any:
        lengths = [model.length[segment] for segment in segments if segment[1] == epoch]
        return sum(lengths) <= _width(builder, epoch) if lengths else pyo.Constraint.Skip

    elapsed: Any = 0
    for event, phase in layout.phases.items():
        elapsed = elapsed + builder.time * sum(model.length[phase, epoch] for epoch in layout.epochs(phase))
        elapsed = builder.publish(event, elapsed, builder.time)
    if builder.instance.shortage is None:
        builder.publish("cycle_length", model.stockout, builder.time)
        if builder.instance.production:
            builder.publish("production_restart", model.stockout, builder.time)

    model.search_region = pyo.Constraint(pyo.Any)
    model.search_region["cycle_length"] = (
        parameter["region.shortest"],
        model.cycle_length,
        parameter["region.longest"],
    )
    model.search_region["stockout"] = model.stockout <= parameter["region.longest_stock"]


def define_event_disjunctions(builder: Builder) -> None:
    """`falls_in[event, epoch]`: earlier epochs are used up before the event, later ones are untouched."""
    model, layout = builder.model, builder.layout
    order = list(layout.phases.values())
    places = [(event, epoch) for event, phase in layout.phases.items() for epoch in layout.epochs(phase)]
    model.falls_in = Disjunct(places)
    for event, epoch in places:
        before = order[: order.index(layout.phases[event]) + 1]
        disjunct = model.falls_in[event, epoch]
        disjunct.used_up = pyo.Constraint(range(epoch))
        for earlier in range(epoch):
            lengths = (model.length[phase, earlier] for phase in before if earlier in layout.epochs(phase))
            # Pyomo's hull transformation fails on an equality whose right-hand side is a parameter.
            disjunct.used_up[earlier] = sum(lengths) - _width(builder, earlier) == 0
        empty = [
            model.length[phase, other]
            for phase, other in model.length
            if (other > epoch if phase in before else other < epoch)
        ]
        if empty:
            disjunct.empty = pyo.Constraint(expr=sum(empty) <= 0)

    model.epoch_of = Disjunction(
        list(layout.phases),
        rule=lambda _, event: [model.falls_in[place] for place in places if place[0] == event],
    )
    model.event_order = pyo.Constraint(pyo.Any)
    for first, second in pairwise(layout.phases):
        if len(layout.epochs(layout.phases[first])) > 1:
            model.event_order[first] = epoch_number(model, first) <= epoch_number(model, second)


def epoch_number(model: Any, event: str) -> Any:
    """The epoch of an event, as a linear expression in the disjuncts' binaries."""
    return sum(
        epoch * model.falls_in[name, epoch].binary_indicator_var for name, epoch in model.falls_in if name == event
    )


def _width(builder: Builder, epoch: int) -> Any:
    return builder.parameter[f"epoch.{epoch}.width"]

"""Segment lengths, the events that they add up to, and the disjunctions that place events and breakpoints."""

from itertools import pairwise

import pyomo.core as pyo
from pyomo.gdp import Disjunct, Disjunction

from perishopt.formulations.builder import Builder
from perishopt.formulations.cases import in_order
from perishopt.formulations.expressions import Expression, product


def define_timeline(builder: Builder) -> None:
    """`length[phase, epoch]` is the scaled time that a phase spends in an epoch."""
    model, layout, parameter, chain = builder.model, builder.layout, builder.parameter, builder.chain
    if builder.equations.moving:
        model.width = pyo.Var(layout.epochs()[:-1], bounds=(0, parameter["epoch.widest"]), initialize=0)
        model.breakpoints_in = Disjunct(range(len(layout.orders)))
    segments = [(phase, epoch) for phase in layout.phases.values() for epoch in layout.epochs(phase)]
    model.length = pyo.Var(segments, initialize=0)
    for (phase, epoch), length in model.length.items():
        length.bounds = (
            0,
            parameter["region.longest"] / builder.time if builder.equations.moving else width(builder, epoch),
        )
        if chain[phase].is_supplied:  # such a phase is short when the supply is fast
            model.scaling_factor[length] = parameter["supply.stretch"]
        elif phase == chain.main.name and layout.stiff:
            model.scaling_factor[length] = parameter["drawing.stretch"]

    model.within_epoch = pyo.Constraint(layout.epochs())
    for epoch in model.width if builder.equations.moving else layout.epochs():
        if lengths := [model.length[segment] for segment in segments if segment[1] == epoch]:
            model.within_epoch[epoch] = sum(lengths) <= width(builder, epoch)

    elapsed: Expression = 0
    for event, phase in layout.phases.items():
        elapsed = builder.publish(event, elapsed + builder.time * duration(builder, phase), builder.time)
    for event in reversed([event for event in chain.times if event not in chain.events]):  # there is no shortage
        builder.publish(event, model.stockout, builder.time)

    model.search_region = pyo.Constraint(pyo.Any)
    shortest, longest = parameter["region.shortest"], parameter["region.longest"]
    model.search_region["cycle_length"] = (shortest, model.cycle_length, longest)
    model.search_region["stockout"] = model.stockout <= parameter["region.longest_stock"]
    if layout.stiff:
        model.search_region["drawing"] = (
            builder.time * duration(builder, chain.main.name) <= parameter["region.longest_draw"]
        )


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
            disjunct.used_up[earlier] = sum(lengths) - width(builder, earlier) == 0
        empty = [
            model.length[phase, other]
            for phase, other in model.length
            if (other > epoch if phase in before else other < epoch)
        ]
        if empty:
            disjunct.empty = pyo.Constraint(expr=sum(empty) <= 0)

    model.epoch_of = Disjunction(list(layout.phases))
    for event in layout.phases:
        model.epoch_of[event] = [model.falls_in[place] for place in places if place[0] == event]
    model.event_order = pyo.Constraint(pyo.Any)
    for first, second in pairwise(layout.phases):
        if len(layout.epochs(layout.phases[first])) > 1:
            model.event_order[first] = epoch_number(model, first) <= epoch_number(model, second)


def define_breakpoint_disjunction(builder: Builder) -> None:
    """`breakpoints_in[order]` gives the epochs the widths that one order of the breakpoints calls for.

    It comes last, since a moving breakpoint may depend on any quantity.
    """
    model, layout, moving = builder.model, builder.layout, builder.equations.moving
    if not moving:
        return
    model.moving_breakpoint = pyo.Var(range(len(moving)), bounds=(0, builder.parameter["epoch.widest"]), initialize=0)
    model.breakpoint_time = pyo.Constraint(range(len(moving)))
    times = {time: builder.parameter[f"epoch.{epoch}.start"] / builder.time for epoch, time in enumerate(layout.edges)}
    for index, tree in enumerate(moving):
        model.breakpoint_time[index] = model.moving_breakpoint[index] - builder.value(tree) / builder.time == 0
        times[tree] = model.moving_breakpoint[index]  # type: ignore[index]
    for disjunct, order in zip(model.breakpoints_in.values(), layout.orders, strict=True):
        disjunct.edges = pyo.ConstraintList()
        for place, time in enumerate(in_order(layout.data, order)):
            disjunct.edges.add(sum(model.width[epoch] for epoch in range(place + 1)) - times[time] == 0)  # type: ignore[index]
    model.breakpoint_order = Disjunction(expr=list(model.breakpoints_in.values()))


def epoch_number(model: pyo.ConcreteModel, event: str) -> Expression:
    """The epoch of an event, as a linear expression in the disjuncts' binaries."""
    return sum(
        epoch * model.falls_in[name, epoch].binary_indicator_var for name, epoch in model.falls_in if name == event
    )


def reaches(builder: Builder, phase: str, epoch: int) -> Expression:
    """1 if a phase spends time in an epoch and 0 if it cannot, as a linear expression in the disjuncts' binaries."""
    if builder.instance.on_calendar:  # its model is of one case
        return 1
    layout, falls_in = builder.layout, builder.model.falls_in
    events = list(layout.phases)
    position = list(layout.phases.values()).index(phase)

    def by(event: str, last: int) -> Expression:
        if last + 1 >= len(layout.epochs(layout.phases[event])):
            return 1
        return sum(falls_in[event, earlier].binary_indicator_var for earlier in range(last + 1))

    return (by(events[position - 1], epoch) if position else 1) - by(events[position], epoch - 1)


def duration(builder: Builder, phase: str) -> Expression:
    """Scaled."""
    return sum(builder.model.length[phase, epoch] for epoch in builder.layout.epochs(phase))


def width(builder: Builder, epoch: int) -> Expression:
    """Scaled."""
    return builder.model.width[epoch] if builder.equations.moving else builder.parameter[f"epoch.{epoch}.width"]


def start_of(builder: Builder, epoch: int) -> Expression:
    if builder.equations.moving or not epoch:
        return product(builder.time, sum(width(builder, earlier) for earlier in range(epoch)))
    return builder.parameter[f"epoch.{epoch}.start"]

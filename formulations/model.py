"""Assemble the GDP model, and move policies into it and cases out of it."""

from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise

import pyomo.core as pyo
from pyomo.gdp.disjunct import DisjunctData

from perishopt.formulations import accounts, decisions, dynamics, limits, timeline
from perishopt.formulations.builder import Builder
from perishopt.formulations.cases import CaseKey, case_codes, chooses_its_ending, key_of
from perishopt.formulations.layout import Layout

Start = Mapping[str, float]
"""A policy with what a starting point needs besides: the simulator's quantities and details, by name."""


def build(layout: Layout) -> pyo.ConcreteModel:
    builder = Builder(layout)
    model, cycle = builder.model, dynamics.Cycle(builder)
    model.level = pyo.Var(pyo.Any, dense=False)
    model.dynamics = pyo.Constraint(pyo.Any)
    timeline.define_timeline(builder)
    dynamics.define_options(builder)
    timeline.define_event_disjunctions(builder)
    decisions.define_sides(builder)
    controls = decisions.define_controls(builder)
    decisions.define_final_stock(builder)
    dynamics.define_dynamics(cycle)
    books = accounts.Accounts(cycle)
    books.define_quantities()
    books.define_costs()
    accounts.define_objective(builder)
    decisions.define_ordering_rules(builder)
    decisions.define_conditions(builder)
    timeline.define_breakpoint_disjunction(builder)
    limits.define_ranges(cycle)
    limits.define_fixes(builder)
    limits.define_limits(builder)
    decisions.attach(builder, controls)
    return model


def set_parameters(model: pyo.ConcreteModel, layout: Layout) -> None:
    """Turn a model into that of another layout with the same structure."""
    model.parameter.store_values(layout.parameters, check=False)


def set_policy(model: pyo.ConcreteModel, layout: Layout, start: Start) -> None:
    """Give the independent variables the values of a policy."""
    for variable, level in levels_under(model, layout, start):
        variable.set_value(level, skip_validation=True)
    if model.free_levels:
        _guess_levels(model, layout, start)


def levels_under(model: pyo.ConcreteModel, layout: Layout, start: Start) -> list[tuple[pyo.Var, float | None]]:
    """The independent variables with their values under a policy; all but the free levels and the binaries."""
    region, data = layout.region, layout.data
    moving = [start[f"moving.{index}"] for index in range(len(data.equations.moving))]
    edges = sorted([*layout.edges, *moving])
    values: list[tuple[pyo.Var | None, float | None]] = []
    times = [0.0, *(start[event] for event in layout.phases)]
    for phase, (begin, end) in zip(layout.phases.values(), pairwise(times), strict=True):
        for epoch, (first, last) in zip(
            layout.epochs(phase), pairwise([*edges, max(edges[-1], region.longest)]), strict=False
        ):
            values.append((model.length[phase, epoch], max(min(end, last) - max(begin, first), 0.0) / region.time))
    if moving:
        values += zip(model.width.values(), ((b - a) / region.time for a, b in pairwise(edges)), strict=True)
        values += zip(model.moving_breakpoint.values(), (time / region.time for time in moving), strict=True)
    for index in range(len(data.equations.conditions)):
        size = start[f"size.side.{index}"] / region.sizes[f"side.{index}"]
        values.append((model.margin[index], start[f"margin.{index}"] * size))
    for name in data.controls:
        if name in decisions.LEFT_OVER:
            values.append((model.left_over[name], (start[name] / region.sizes[name]) ** (1 - region.stock_exponent)))
        else:
            values.append((model.named_variables[name], start[name]))
    values += [(model.component(name), start.get(name)) for name in ("cycles", "packs") if name not in data.controls]
    if "ordering.step" in data.numbers:
        values.append((model.steps, start["cycle_length"] / data.numbers["ordering.step"]))
    if data.chain.open_stock:
        values.append((model.component(data.chain.open_level), start[data.chain.open_level] / region.quantity))
    values.append((model.component("stock_ceiling"), start["peak_stock"] / region.quantity))
    return [(variable, level) for variable, level in values if variable is not None and not variable.fixed]


def _guess_levels(model: pyo.ConcreteModel, layout: Layout, start: Start) -> None:
    """Each free level on a straight line through its phase."""
    region, chain = layout.region, layout.chain
    final = sum(start.get(name, 0.0) for name in (*decisions.LEFT_OVER, "safety_stock"))
    own = start[chain.open_level if chain.open_stock else "peak_stock"]
    lines = {chain.main.name: (own, final * (own > 0), 1 - region.stock_exponent)}
    if chain.lead:
        beside_own = (start["peak_stock"] - own, final * (own == 0), 1 - region.stock_exponent * (own == 0))
        lines[chain.lead.name] = (final, own, 1.0) if chain.has_run else beside_own
    for index, (phase, epoch, share) in model.free_levels.items():
        elapsed = [0.0, *accumulate(model.length[phase, each].value for each in layout.epochs(phase))]
        along = (elapsed[epoch] + share * (elapsed[epoch + 1] - elapsed[epoch])) / (elapsed[-1] or 1.0)
        *ends, power = lines[phase]
        first, last = ((max(level, 0.0) / region.quantity) ** power for level in ends)
        model.level[index].set_value(first + along * (last - first), skip_validation=True)


def set_case(model: pyo.ConcreteModel, layout: Layout, start: Start, storage: str) -> None:
    """Give the disjuncts' binaries the values of the case that a policy lies in."""
    key = key_of(layout.data, storage, case_codes(layout.data, start).tolist())
    chosen = {id(disjunct) for disjunct in disjuncts_of(model, layout, key)}
    for disjunct in own_disjuncts(model):
        if not disjunct.binary_indicator_var.fixed:
            disjunct.binary_indicator_var.set_value(int(id(disjunct) in chosen))


def own_disjuncts(model: pyo.ConcreteModel) -> list[DisjunctData]:
    """All but a user's own."""
    components = map(model.component, ("stored_in", "falls_in", "breakpoints_in", "holds", "ends_with"))
    return [disjunct for component in components if component is not None for disjunct in component.values()]


def disjuncts_of(model: pyo.ConcreteModel, layout: Layout, key: CaseKey) -> list[DisjunctData]:
    """Those of a case. An event beyond the region is taken to fall in the region's last epoch."""
    chosen = [model.stored_in[key.storage]] if key.storage in model.stored_in else []
    for (event, phase), epoch in zip(layout.phases.items(), key.epochs, strict=True):
        chosen.append(model.falls_in[event, min(epoch, layout.epochs(phase)[-1])])
    chosen += [model.holds[side] for side in enumerate(key.sides)]
    if key.order:
        chosen.append(model.breakpoints_in[layout.orders.index(key.order)])
    if chooses_its_ending(layout.data):
        chosen.append(model.ends_with["leftover" if key.leftover else "shortage"])
    return chosen


def case_key(model: pyo.ConcreteModel, layout: Layout, disjuncts: Iterable[DisjunctData] | None = None) -> CaseKey:
    """The case of some disjuncts, by default those that the model's binaries choose. A user's own are left out."""
    if disjuncts is None:
        disjuncts = (each for each in own_disjuncts(model) if (each.binary_indicator_var.value or 0) > 0.5)
    chosen: dict[str, list] = {name: [] for name in ("stored_in", "falls_in", "breakpoints_in", "holds", "ends_with")}
    for disjunct in disjuncts:
        if disjunct.parent_block() is model:
            chosen.get(disjunct.parent_component().local_name, []).append(disjunct.index())
    epochs = dict(chosen["falls_in"])
    return CaseKey(
        chosen["stored_in"][0],
        tuple(epochs[event] for event in layout.phases),
        layout.orders[chosen["breakpoints_in"][0]] if chosen["breakpoints_in"] else (),
        tuple(holds for _, holds in sorted(chosen["holds"])),
        chosen["ends_with"] == ["leftover"],
    )

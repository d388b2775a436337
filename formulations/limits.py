"""The ranges of the laws, the fixed decisions, the limits and the user's constraints."""

import operator
from collections.abc import Iterable, Iterator

import pyomo.core as pyo

from perishopt.formulations.builder import Builder, Point
from perishopt.formulations.dynamics import Cycle, at_end
from perishopt.formulations.expressions import Expression, is_number
from perishopt.formulations.guards import Guards
from perishopt.formulations.timeline import reaches
from perishopt.instances.formulas.algebra import is_rough
from perishopt.instances.formulas.tree import RUNNING, ZERO, Node
from perishopt.instances.laws import PriceDemand
from perishopt.instances.schema import given

SENSES = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}


def define_ranges(cycle: Cycle) -> None:
    """Demand, hazards and shares stay in their ranges, and formulas stay defined."""
    builder = cycle.builder
    model, equations = builder.model, builder.equations
    if "demand.lasts_until" in builder.parameter:
        model.demand_lasts = pyo.Constraint(expr=model.cycle_length <= builder.parameter["demand.lasts_until"])
    elif builder.instance.horizon and _falls_with_the_price(builder):
        rate = builder.parameter["demand.rate"]
        model.demand_lasts = pyo.Constraint(expr=at_end(builder, equations.demand) / rate >= 0)
    if builder.layout.guards:
        model.in_range = pyo.ConstraintList()
        keep_in_range(cycle, builder.layout.guards, model.in_range)


def _falls_with_the_price(builder: Builder) -> bool:
    """Whether demand is the built-in law of the price, which inflation makes least at the cycle's end."""
    is_plain = "demand" not in builder.equations.unproven and "demand.rate" in builder.parameter
    return is_plain and isinstance(builder.instance.demand, PriceDemand)


def keep_in_range(cycle: Cycle, guards: Iterable[Guards], rows: pyo.ConstraintList) -> None:
    for phases, trees, used in guards:
        for amount in (amount for tree in trees for amount in _along(cycle, tree, phases)):
            if not is_number(body := cycle.builder.where_used(used, amount)) and body.is_potentially_variable():  # type: ignore[union-attr]
                rows.add(body >= 0)


def _along(cycle: Cycle, tree: Node, phases: tuple[str, ...]) -> Iterator[Expression]:
    """A tree at every point that the case reaches. The ends of a segment count unless it may be singular there."""
    builder = cycle.builder
    if not tree.names & RUNNING:
        yield builder.value(tree)
        return
    for element in (element for phase in phases for element in cycle.elements.get(phase, ())):
        points: list[Point] = [element.start, element.end][is_rough(tree, {"t"}) :]
        if is_rough(tree, {"stock"}) or not _is_straight(tree):
            points = element.points + ([] if is_rough(tree, {"stock"}) else points)
        reached = reaches(builder, element.start.phase, element.start.epoch)
        yield from (reached * cycle.rate(tree)(point) for point in points)


def _is_straight(tree: Node) -> bool:
    """Whether it is linear in time within each segment, so that it is least at an end."""
    if not tree.names & RUNNING or tree.operation == "name":
        return tree.label not in ("stock", "backlog")
    changing = [operand for operand in tree.operands if operand.names & RUNNING and operand.operation != "past"]
    linear = {"*": len(changing) == 1, "/": tree.operands[-1] not in changing}
    return linear.get(tree.operation, tree.operation in ("+", "-", "negative", "if")) and all(
        map(_is_straight, changing)
    )


def define_fixes(builder: Builder) -> None:
    """`fixed[name]`. A fixed storage, price or decision of the user's has already narrowed its own choice."""
    model = builder.model
    model.fixed = pyo.Constraint(pyo.Any)
    for name in given(builder.instance.fix):
        if name not in ("price", "storage", *builder.instance.decisions.named):
            model.fixed[name] = model.component(name) == builder.parameter[f"fix.{name}"]


def define_limits(builder: Builder) -> None:
    """`limit[name]`, each with the limit as its bound, so that its dual is per unit of the limit."""
    model, instance, equations = builder.model, builder.instance, builder.equations
    written_off = builder.known.get("written_off", 0)
    for option, ceiling in builder.chain.ceilings.values():
        if builder.layout.stock_can_grow and option in model.stored_in:
            model.stored_in[option].rules.add(model.peak_stock <= builder.value(ceiling))
    no_decay_allowed = instance.limits.waste == 0 and not builder.layout.stock_can_grow
    model.limit = pyo.Constraint(pyo.Any)
    for name in equations.limits:
        if name == "waste" and no_decay_allowed and (lengths := _decaying_lengths(builder)):
            # Decay starts too gently for a tolerance on it to hold the stockout at the onset.
            model.limit[name] = sum(lengths) + written_off / builder.quantity <= 0
        else:
            model.limit[name] = limit_row(builder, name)
    if "ordering.minimum" in builder.parameter:
        model.limit["minimum"] = model.order_quantity >= builder.parameter["ordering.minimum"]
    if equations.constraints:
        model.constrained = pyo.Var(list(equations.constraints))  # each left side, less the right
    for name, relation in equations.constraints.items():
        difference = builder.value(relation.left) - builder.value(relation.right)
        builder.define(model.constrained[name], difference, model.dynamics, ("constrained", name))
        model.limit[name] = SENSES[relation.sense](model.constrained[name], 0)


def limit_row(builder: Builder, name: str) -> Expression:
    relation = builder.chain.constraints[f"limits.{name}"]
    return SENSES[relation.sense](builder.value(relation.left), builder.value(relation.right))


def _decaying_lengths(builder: Builder) -> list[Expression]:
    """The time for which stock decays, if the laws say when that is."""
    if any(key.endswith(("rate", "scale")) for key in builder.equations.nonnegative):
        return []
    lengths = [
        builder.passed(hazard.onset, phase, epoch) * length
        for (phase, epoch), length in builder.model.length.items()
        for balance in builder.chain[phase].balances
        if (hazard := balance.hazard) and balance.change is not ZERO
    ]
    return [length for length in lengths if not is_number(length)]

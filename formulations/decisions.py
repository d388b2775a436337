"""The decisions that are not events: the controls, the whole numbers, and the side of each condition."""

import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction

from perishopt.formulations.builder import Builder
from perishopt.formulations.cases import chooses_its_ending
from perishopt.formulations.discretisation.collocation import from_root
from perishopt.formulations.expressions import Expression
from perishopt.formulations.layout import MOST_LEFT
from perishopt.formulations.timeline import duration, epoch_number

LEFT_OVER = ("ending_stock", "written_off")
_MOST_MARGIN = 1e3  # of a condition, relative to its size; big-M and hull need a bound
_MOST_PACKS = 1e5  # relative to the usual number


def define_controls(builder: Builder) -> dict[str, VarData]:
    """The price and the user's own decisions. They are returned, to be given their names once the model has its own."""
    variables = {}
    for name, control in builder.layout.data.controls.items():
        if name not in LEFT_OVER:
            bounds = (builder.parameter[f"lowest.{name}"], builder.parameter[f"highest.{name}"])
            variables[name] = pyo.Var(domain=pyo.Integers if control.integer else pyo.Reals, bounds=bounds)
            variables[name].construct()
            builder.name(name, variables[name], builder.parameter[f"size.{name}"])
    if builder.instance.horizon and not builder.instance.on_calendar:
        horizon = builder.parameter["horizon.length"]
        model = builder.model
        model.cycles = pyo.Var(domain=pyo.PositiveIntegers, bounds=(1, horizon / builder.parameter["region.shortest"]))
        builder.name("cycles", model.cycles, horizon / builder.time)
        model.cycles_fill_horizon = pyo.Constraint(expr=model.cycles * model.cycle_length == horizon)
    return variables


def attach(builder: Builder, variables: dict[str, VarData]) -> None:
    """A decision named like a part of the model, such as `level`, becomes `decision_level`."""
    for name, variable in variables.items():
        while hasattr(builder.model, name) or name.startswith("_"):
            name = f"decision_{name}"
        builder.model.add_component(name, variable)


def define_final_stock(builder: Builder) -> None:
    """The parts of the stock at the stockout, and the disjunction `ending` between leaving some and a shortage."""
    model, layout, parameter = builder.model, builder.layout, builder.parameter
    names = [name for name in LEFT_OVER if name in layout.data.controls]
    exponent = parameter["region.stock_exponent"] if layout.region.stock_exponent > 0 else 0
    if names:
        model.left_over = pyo.Var(names, bounds=(0, MOST_LEFT ** (1 - exponent)), initialize=0)
    left: dict[str, Expression] = {}
    for name in names:
        size, share = parameter[f"size.{name}"], model.left_over[name]
        left[name] = builder.publish(
            name, size * (from_root(share, exponent) if layout.region.stock_exponent > 0 else share), size
        )
    if builder.instance.ordering:
        builder.known |= {"safety_stock": 0, "written_off": left.get("written_off", 0)}
    if (safety := builder.equations.safety_stock).names:
        builder.stand_for(safety, builder.publish("safety_stock", builder.value(safety), builder.quantity))
    if chooses_its_ending(layout.data):
        model.ends_with = Disjunct(["shortage", "leftover"])
        model.ends_with["shortage"].rule = pyo.Constraint(expr=sum(model.left_over.values()) <= 0)
        rules = model.ends_with["leftover"].rules = pyo.ConstraintList()
        rules.add(sum(duration(builder, link.name) for link in builder.chain.links if not link.has_stock) <= 0)
        if len(layout.epochs()) > 1:
            rules.add(epoch_number(model, "cycle_length") <= epoch_number(model, "stockout"))
        model.ending = Disjunction(expr=list(model.ends_with.values()))


def define_ordering_rules(builder: Builder) -> None:
    model, parameter = builder.model, builder.parameter
    if "ordering.pack" in parameter:
        usual = builder.quantity / parameter["ordering.pack"]
        model.packs = pyo.Var(domain=pyo.PositiveIntegers, bounds=(1, 1 + _MOST_PACKS * usual))
        builder.name("packs", model.packs, usual)
        model.whole_packs = pyo.Constraint(expr=model.order_quantity - model.packs * parameter["ordering.pack"] == 0)
    if "ordering.step" in parameter:
        step = parameter["ordering.step"]
        model.steps = pyo.Var(domain=pyo.PositiveIntegers, bounds=(1, 1 + parameter["region.longest"] / step))
        model.scaling_factor[model.steps] = step / builder.time
        model.whole_steps = pyo.Constraint(expr=model.cycle_length - model.steps * step == 0)


def define_sides(builder: Builder) -> None:
    """`holds[index, truth]`, the two sides of each condition of the formulas."""
    if conditions := builder.equations.conditions:
        builder.model.holds = Disjunct(range(len(conditions)), [True, False])
        for index, condition in enumerate(conditions):
            builder.known[condition] = builder.model.holds[index, True].binary_indicator_var


def define_conditions(builder: Builder) -> None:
    """The disjunction `condition[index]`, on the sign of its `margin`. Both sides include the boundary."""
    model, conditions = builder.model, builder.equations.conditions
    if not conditions:
        return
    indices = range(len(conditions))
    model.margin = pyo.Var(indices, bounds=(-_MOST_MARGIN, _MOST_MARGIN), initialize=0)
    model.margin_is, model.condition = pyo.Constraint(indices), Disjunction(indices)
    for index, (amount, threshold) in enumerate(condition.operands for condition in conditions):
        margin = (builder.value(amount) - builder.value(threshold)) / builder.parameter[f"size.side.{index}"]
        model.margin_is[index] = model.margin[index] - margin == 0
        model.holds[index, True].rule = pyo.Constraint(expr=model.margin[index] >= 0)
        model.holds[index, False].rule = pyo.Constraint(expr=model.margin[index] <= 0)
        model.condition[index] = [model.holds[index, True], model.holds[index, False]]
    model.implication = pyo.ConstraintList()
    for first, second in builder.equations.implications:
        model.implication.add(builder.known[first] <= builder.known[second])

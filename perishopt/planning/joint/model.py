"""The joint Pyomo model: each item's own model as a block, tied by the shared limits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from perishopt.engine.coarse.coarse_search import CoarseSearch
from perishopt.engine.compiled import LOCK, compiled_for
from perishopt.engine.problem import Problem
from perishopt.engine.regions import layout_around
from perishopt.formulations import model as formulation
from perishopt.formulations.layout import Layout, Mesh
from perishopt.instances.schema import sign
from perishopt.planning.items import LIMITS, Good
from perishopt.planning.synthetic import weibull_goods
from perishopt.simulation.numerics import Array


def assemble(
    goods: Sequence[Good], layouts: Sequence[Layout], starts: Sequence[Mapping[str, Any]], limits: Array
) -> Any:
    """`item[name]` is an item's model, `used[limit]` what all take of a limit, and `limit[limit]` its constraint."""
    model = pyo.ConcreteModel(name="plan")
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    model.defined_by = pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None)
    model.item = pyo.Block([good.name for good in goods])
    for good, layout, start in zip(goods, layouts, starts, strict=True):
        own = _initialised(layout, start)
        own.objective.deactivate()
        del own.scaling_factor[own.objective]
        for name in ("scaling_factor", "defined_by"):
            model.component(name).update(own.component(name))
            own.del_component(name)
        model.item[good.name].transfer_attributes_from(own)
    blocks = [(good, model.item[good.name]) for good in goods]
    uses = [sum(good.volume * own.peak_stock for good, own in blocks), sum(own.cost["purchase"] for _, own in blocks)]
    model.used = pyo.Expression(LIMITS, initialize=dict(zip(LIMITS, uses, strict=True)))
    model.limit = pyo.Constraint(pyo.Any)
    for name, level in zip(LIMITS, limits.tolist(), strict=True):
        if np.isfinite(level):
            model.limit[name] = model.used[name] <= level
    model.net_cost = pyo.Expression(expr=sum(sign(good.instance) * own.objective.expr for good, own in blocks))
    model.objective = pyo.Objective(expr=model.net_cost)
    model.scaling_factor[model.objective] = len(goods) / sum(layout.region.objective for layout in layouts)
    return model


def _initialised(layout: Layout, start: Mapping[str, Any]) -> Any:
    model = formulation.build(layout)
    formulation.set_policy(model, layout, start)
    with LOCK:  # the kept model of this structure works out the dependent variables far faster than Pyomo
        kept = compiled_for(layout, None)
        inputs = kept.activate(layout, start).inputs
        kept.program.load(kept.program.point(), inputs)
        for variable, twin in zip(model.defined_by, kept.model.defined_by, strict=True):
            variable.set_value(twin.value, skip_validation=True)
    return model


def many_item_nlp(count: int, seed: int = 0) -> Any:
    """A plain NLP for solver benchmarks: `count` made-up items of one case each, under a binding capacity.

    It starts at each item's best policy on a coarse grid, and the capacity is half of what these take.
    """
    goods = weibull_goods(count, seed, delayed=False)
    layouts, starts, space = [], [], 0.0
    for good in goods:
        problem = Problem(good.instance)
        centre = CoarseSearch(problem).basins()[0]
        layouts.append(replace(layout_around(problem, centre), mesh=Mesh(8, 1), open_ended=True))
        starts.append(centre.start)
        space += good.use(centre)[0]
    model = assemble(goods, layouts, starts, np.array([space / 2, np.inf]))
    for block in model.item.values():
        for disjunct in (*block.stored_in.values(), *block.falls_in.values()):
            disjunct.indicator_var.fix(True)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(model)
    return model

"""A model of its own for the caller, initialised at a good policy."""

from dataclasses import replace
from numbers import Integral

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import Compiled
from perishopt.engine.kept_models import LOCK
from perishopt.engine.problem import Extend, Problem, Settings, require_number
from perishopt.engine.regions import layout_around
from perishopt.engine.search import Search
from perishopt.formulations.layout import Layout, Mesh
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance
from perishopt.solvers.translation.program import Program

MOST_DEGREE, MOST_ELEMENTS = 20, 5000
MOST_TERMS = 500_000  # in the collocation constraints; about a gigabyte
_MOST_GAIN, _MOST_LOSS = 1e4, 1e6  # in the objective against the start, relative to its usual size


def check_mesh(degree: int, elements: int) -> None:
    require_number("degree", degree, Integral, 1, MOST_DEGREE)
    require_number("elements", elements, Integral, 1, MOST_ELEMENTS)


def compile_model(instance: Instance, extend: Extend | None, degree: int, elements: int) -> Compiled:
    check_mesh(degree, elements)
    problem = Problem(instance, extend)
    with LOCK:
        centre = Search(problem, Settings()).first_centre()
        if centre is None:
            raise InstanceError(f"{instance.name}: every policy overflows or is undefined. Check the decay and demand.")
        layout = replace(layout_around(problem, centre), mesh=Mesh(degree, elements), open_ended=True)
        segments = sum(len(layout.epochs(phase)) for phase in layout.phases.values())
        if segments * elements * degree**2 > MOST_TERMS:
            most = MOST_TERMS // (segments * degree**2)
            raise InstanceError(f"elements: at degree {degree}, this model can have at most {most}, not {elements}.")
        return initialised(problem, layout, centre)


def initialised(problem: Problem, layout: Layout, centre: Sample) -> Compiled:
    """A model of its own, with every variable at the policy `centre` and no disjunct chosen."""
    compiled = Compiled(layout, problem.extend)
    whole = compiled.activate(layout, centre.start)
    compiled.program.load(compiled.program.point(), whole.inputs)
    forget_case(compiled.program)
    return compiled


def forget_case(program: Program) -> None:
    for disjunction in program.disjunctions:
        for disjunct in disjunction.disjuncts:
            if not disjunct.indicator_var.fixed:
                disjunct.indicator_var.set_value(None)


def bound_objective(model: pyo.ConcreteModel) -> None:
    """Make the objective a variable with bounds that are far from its start.

    A linear relaxation, such as GDPopt's master problem, is otherwise unbounded, and MIP solvers fail on the bound of
    1e15 that GDPopt then tries. The worse side needs a bound too: before Pyomo 6.11, every master is minimised.
    """
    objective, block = model.objective, pyo.Block(concrete=True)
    model.add_component(unique_component_name(model, "_objective"), block)
    start, factor = pyo.value(objective, exception=False) or 0.0, model.scaling_factor[objective]
    worse = int(objective.sense) * max(abs(start), 1 / pyo.value(factor))
    ends = start - _MOST_GAIN * worse, start + _MOST_LOSS * worse
    block.level = pyo.Var(bounds=(min(ends), max(ends)), initialize=start)
    block.definition = pyo.Constraint(expr=block.level == objective.expr)
    model.scaling_factor[block.level] = model.scaling_factor[block.definition] = factor
    model.defined_by[block.level] = block.definition
    objective.expr = block.level

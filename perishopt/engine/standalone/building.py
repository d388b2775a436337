"""A model of its own for the caller, initialised at a good policy."""

from dataclasses import replace
from numbers import Integral

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.compiled import LOCK, Compiled
from perishopt.engine.problem import Extend, Problem, Settings, require_number
from perishopt.engine.regions import layout_around
from perishopt.engine.search import Search
from perishopt.formulations.layout import Layout, Mesh
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance

MOST_DEGREE, MOST_ELEMENTS = 20, 5000
MOST_TERMS = 500_000  # in the collocation constraints; about a gigabyte


def compile_model(instance: Instance, extend: Extend | None, degree: int, elements: int) -> Compiled:
    require_number("degree", degree, Integral, 1, MOST_DEGREE)
    require_number("elements", elements, Integral, 1, MOST_ELEMENTS)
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
    for disjunction in compiled.program.disjunctions:
        for disjunct in disjunction.disjuncts:
            if not disjunct.indicator_var.fixed:
                disjunct.indicator_var.set_value(None)
    return compiled

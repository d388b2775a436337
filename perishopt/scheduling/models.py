"""A calendar's NLP for the caller to keep: `build_model` and `export`."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from numbers import Integral

import pyomo.core as pyo
from pyomo.common.collections import ComponentMap

from perishopt.engine.problem import Extend, Settings, require_number
from perishopt.engine.standalone.building import MOST_DEGREE, MOST_ELEMENTS, MOST_TERMS
from perishopt.engine.standalone.exporting import Export, NothingToExport, write_files
from perishopt.formulations.layout import Mesh
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance
from perishopt.scheduling.nlp import CaseNLP, first_mesh
from perishopt.scheduling.outcome import searched
from perishopt.scheduling.search import Candidate
from perishopt.solvers.translation import writing


def _best(instance: Instance, error: type[Exception]) -> tuple[Candidate, str]:
    result, best = searched(instance, Settings(screen=True))
    if best is None or not best.count:
        raise error(
            f"{instance.name or 'instance'} has no schedule of deliveries to build a model around. {result.message}"
        )
    return best, str(result.case)


def best_model(instance: Instance, extend: Extend | None, degree: int, elements: int) -> pyo.ConcreteModel:
    """Initialised at the best schedule without `extend`."""
    require_number("degree", degree, Integral, 1, MOST_DEGREE)
    require_number("elements", elements, Integral, 1, MOST_ELEMENTS)
    best, _ = _best(instance, InstanceError)
    segments = 2 * best.count + len(best.priced.calendar.borders)
    if elements > (most := max(MOST_TERMS // (segments * degree**2), 1)):
        raise InstanceError(f"elements: at degree {degree}, this model can have at most {most}, not {elements}.")
    nlp = CaseNLP(best.priced, Mesh(degree, elements), extend, open_ended=True)
    nlp.load(nlp.first_point)
    return nlp.model


def export_calendar(instance: Instance, paths: Sequence[str | os.PathLike[str]]) -> Export:
    """The NLP of the best schedule's case, on the mesh that the check accepted."""
    best, case = _best(instance, NothingToExport)
    nlp = best.solution.nlp if best.solution else CaseNLP(best.priced, first_mesh(best.priced))
    nlp.load(best.solution.point if best.solution else nlp.first_point)
    model = writing.flattened(nlp.model, ComponentMap())
    variables = writing.variables_in_use(model)
    summary = Export(
        name=instance.name,
        case=case,
        objective=pyo.value(model.objective),
        variables=len(variables),
        integers=sum(not variable.is_continuous() for variable in variables),
        constraints=model.nconstraints(),
        region={},
        mesh=asdict(nlp.mesh),
        at_edge=False,
    )
    return write_files(instance, model, summary, paths)

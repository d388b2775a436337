"""Hold a schedule that the shortest path placed alone to the Pyomo model.

A path's arcs come from the simulator's own code, so the simulator cannot check them. The model shares none of it.
"""

import math
from dataclasses import replace

from perishopt.engine.problem import Settings
from perishopt.scheduling.nlp import CaseNLP, Solution, first_mesh
from perishopt.simulation.schedules.lots import KEPT
from perishopt.simulation.schedules.pricing import PricedSchedule

_MOST_ELEMENTS = 32
_FINE = 4  # elements, from which a finer mesh is tried only while the error keeps falling


def modelled(priced: PricedSchedule, settings: Settings) -> Solution | None:
    """The model at this schedule, on the mesh that agrees best with the simulator. None if it finds it infeasible."""
    mesh, best, least = first_mesh(priced), None, math.inf
    while mesh.elements <= _MOST_ELEMENTS:
        settings.multistart.deadline.remaining()
        solution = _solved(CaseNLP(priced, mesh), settings)
        error = solution.discrepancy if solution else math.inf
        stalled = mesh.elements >= _FINE and not error < 0.7 * least
        if error < least:
            best, least = solution, error
        if least <= settings.tolerance or stalled:
            break
        mesh = replace(mesh, degree=8) if mesh.degree < 8 else replace(mesh, elements=2 * mesh.elements)
    return best


def _solved(nlp: CaseNLP, settings: Settings) -> Solution | None:
    """Little is unknown: the levels of a stock equation that is not linear, and what is left of an opening stock."""
    keeps_the_rules = nlp.problem.judge(nlp.first_point)[1] <= min(KEPT, settings.tolerance)
    point = nlp.first_point if keeps_the_rules else nlp.optimum(settings)
    return None if point is None else nlp.checked(point)

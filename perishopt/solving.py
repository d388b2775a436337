"""`solve` and `build_model`."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from perishopt.engine.compiled import LOCK, Compiled
from perishopt.engine.outcome import solve_problem
from perishopt.engine.problem import Extend, Problem, Settings
from perishopt.engine.regions import layout_around
from perishopt.engine.search import Search
from perishopt.formulations.layout import Mesh
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files import Source, load
from perishopt.instances.schema import Instance
from perishopt.results import Result
from perishopt.solvers.attempt import Deadline
from perishopt.solvers.multistart import Multistart

DEFAULT_STARTS = 2
MOST_STARTS = 1000
MOST_DEGREE, MOST_ELEMENTS = 20, 5000


def solve(
    instance: Source,
    *,
    extend: Extend | None = None,
    starts: int = DEFAULT_STARTS,
    seed: int = 0,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
) -> Result:
    """Find the best policy over all cases, and check it independently.

    Args:
        instance: an `Instance`, or anything that `load` takes.
        extend: called with the Pyomo model on every build, to add constraints or objective terms.
        starts: the least number of local solves in each case.
        seed: for the starting points.
        tolerance: how closely the model and the check must agree, relatively.
        time_limit: seconds for the whole solve, after which the status is `failed`.

    >>> round(solve("eoq").quantities["order_quantity"], 3)
    304.047
    """
    settings = make_settings(starts=starts, seed=seed, tolerance=tolerance, time_limit=time_limit)
    return solve_problem(Problem(load(instance), extend), settings)


def make_settings(
    *, starts: int = DEFAULT_STARTS, seed: int = 0, tolerance: float = 1e-6, time_limit: float | None = None
) -> Settings:
    """Check the options of `solve`, and start its clock."""
    _require("starts", starts, Integral, 1, MOST_STARTS)
    _require("seed", seed, Integral, 0, 2**63)
    _require("tolerance", tolerance, Real, 1e-9, 1e-2)
    if time_limit is not None:
        _require("time_limit", time_limit, Real, 0, float("inf"))
    return Settings(Multistart(starts=starts, seed=seed, deadline=Deadline(time_limit)), tolerance)


def _require(name: str, number: Any, kind: type, lowest: float, highest: float) -> None:
    if isinstance(number, bool) or not (isinstance(number, kind) and lowest <= number <= highest):  # type: ignore[operator]
        what = "a whole number" if kind is Integral else "a number"
        raise InstanceError(f"{name}: must be {what} from {lowest:g} to {highest:g}, not {brief(number)}.")


def build_model(instance: Source, *, extend: Extend | None = None, degree: int = 8, elements: int = 1) -> Any:
    """The Pyomo GDP model that `solve` starts from, initialised at a consistent policy.

    Each segment has `elements` elements of `degree` collocation points. The constraint
    `search_region` bounds the cycle around the most promising policy of a coarse survey.
    """
    return compile_model(load(instance), extend, degree, elements).model


def compile_model(instance: Instance, extend: Extend | None, degree: int, elements: int) -> Compiled:
    _require("degree", degree, Integral, 1, MOST_DEGREE)
    _require("elements", elements, Integral, 1, MOST_ELEMENTS)
    problem = Problem(instance, extend)
    with LOCK:
        centre = Search(problem, Settings()).first_centre()
        if centre is None:
            raise InstanceError(f"{instance.name}: every policy overflows. Check the decay and demand rates.")
        layout = replace(layout_around(problem, centre), mesh=Mesh(degree, elements), open_ended=True)
        compiled = Compiled(layout, extend)
        whole = compiled.activate(layout, centre.start)
        compiled.program.load(compiled.program.point(), whole.inputs)
        for disjunction in compiled.program.disjunctions:
            for disjunct in disjunction.disjuncts:
                if not disjunct.indicator_var.fixed:
                    disjunct.indicator_var.set_value(None)
    return compiled

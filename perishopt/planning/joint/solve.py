"""Solve the joint model, moving its regions and refining its meshes until the check agrees."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perishopt.engine.coarse.coarse_search import CoarseSearch
from perishopt.engine.compiled import LOCK
from perishopt.engine.problem import Extend
from perishopt.engine.regions import layout_around
from perishopt.instances.errors import InstanceError
from perishopt.planning.blocks import Judged
from perishopt.planning.items import LIMITS, ROUNDING, TOLERANCE, Choice, Good, Option, named
from perishopt.planning.joint.program import JointProgram, Unframed
from perishopt.planning.joint.search import JointSearch, Local, pinned, solve_locally
from perishopt.planning.outcome import Found, Missing
from perishopt.simulation.numerics import Array
from perishopt.solvers.translation.program import Subproblem

_MOST_BUILDS, _MOST_DRIFTS, _MOST_RETARGETS = 8, 3, 4
_SHORTER, _LONGER = 1e3, 30.0  # how much wider the regions are made before the model is called infeasible
_SLACK = 1e-5
_UNCHECKED = Missing("failed", "The joint model's solution did not pass the independent check.")


def surveyed_centre(good: Good) -> Option:
    """A policy to build an item's model around, from the survey alone."""
    survey = CoarseSearch(good.problem())
    sample = next(iter(survey.basins()), None) or survey.ordinary()
    if sample is None:
        raise InstanceError(f"{good.name}: every policy overflows. Check the decay and demand rates.")
    option = Option.unsettled(good, sample).within(layout_around(good.problem(), sample))
    return replace(option, key=survey.case_of(sample.index))


def solve_jointly(
    goods: Sequence[Good], centres: Sequence[Option], limits: Array, extend: Extend | None
) -> Found | Missing:
    with LOCK:
        try:
            return _solve(goods, centres, limits, extend)
        except Unframed:
            return Missing("failed", "The joint model could not be built around the items' policies.")


def _solve(goods: Sequence[Good], centres: Sequence[Option], limits: Array, extend: Extend | None) -> Found | Missing:
    widened, drifts = False, 0
    for _ in range(_MOST_BUILDS):
        joint = JointProgram(goods, centres, limits, extend)
        search = JointSearch(joint, Choice(centres).size)
        if search.best is None:
            if widened:
                return _no_solution(search)
            centres, widened = [_widened(centre) for centre in centres], True
            continue
        settled = _settle(joint, search.best, limits)
        if settled is None:
            return _UNCHECKED
        local, problem, verdicts = settled
        centres = [verdict.option for verdict in verdicts]
        endless = [index for index, centre in enumerate(centres) if not centre.settled or verdicts[index].cramped]
        drifts += bool(endless)
        if drifts == _MOST_DRIFTS:
            reason = "The total keeps improving as the cycle grows or shrinks without end. Check its costs and limits."
            message = f"No optimum for {named(goods[index] for index in endless)}. {reason}"
            return Missing("unbounded", message, dict.fromkeys(endless, ("unbounded", reason)))
        if not endless and not widened and all(verdict.accurate for verdict in verdicts):
            return _found(search, local, problem, Choice(centres), limits)
        widened = False
    return _UNCHECKED


def _widened(centre: Option) -> Option:
    region = centre.region
    assert region
    stock = region.longest_stock * (_LONGER if region.longest_stock >= 0.99 * region.longest else 1.0)
    return replace(
        centre,
        region=replace(
            region, shortest=region.shortest / _SHORTER, longest=region.longest * _LONGER, longest_stock=stock
        ),
    )


def _no_solution(search: JointSearch) -> Missing:
    if search.bound < math.inf:
        advice = "Check that they can be met together."
        return Missing(
            "failed", f"No plan was found that meets the constraints added by `extend`, nor was one ruled out. {advice}"
        )
    return Missing(
        "infeasible",
        "No plan meets the limits together with the constraints added by `extend`, "
        "with cycles from 1/70,000 to 500 times those of the plan without them. Relax one of them.",
    )


def _settle(joint: JointProgram, local: Local, limits: Array) -> tuple[Local, Subproblem, list[Judged]] | None:
    """Check a solution, and aim lower for as long as the simulator counts more use than a shared limit allows."""
    problem = joint.problem(local.cases)
    assert problem
    problem = pinned(joint, problem, local.point)
    rows = {joint.program.rows[row].component.name: row for row in joint.couplings}
    for attempt in range(_MOST_RETARGETS):
        verdicts = list(filter(None, joint.judge(local.cases, local.point)))
        if len(verdicts) < len(joint.goods):
            return None
        choice = Choice([verdict.option for verdict in verdicts])
        if choice.fits(limits) or not all(verdict.accurate for verdict in verdicts):
            return local, problem, verdicts
        upper = problem.row_upper.copy()
        for name, excess in zip(LIMITS, choice.use - limits * (1 - ROUNDING), strict=True):
            if excess > 0:
                upper[rows[f"limit[{name}]"]] -= (1.1 + attempt) * excess * joint.row_factors[rows[f"limit[{name}]"]]
        problem = replace(problem, row_upper=upper)
        local = solve_locally(joint, local.cases, problem, local.point)
        if not math.isfinite(local.loss):
            return None
    return None


def _found(search: JointSearch, local: Local, problem: Subproblem, choice: Choice, limits: Array) -> Found | Missing:
    joint = search.joint
    added, levels, sizes = joint.recount(local.point, choice.options)
    factors = joint.row_factors[joint.couplings]
    allowed = np.clip(
        levels, *(side[joint.couplings] / factors for side in (joint.whole.row_lower, joint.whole.row_upper))
    )
    kept = (np.abs(levels - allowed) <= TOLERANCE * np.maximum(sizes, 1e-2 / factors)).all()
    found = Found(choice, search.bound, "", {}, added)
    scale = max(abs(found.objective), choice.size)
    # A bound above a checked plan would mean that some search has missed its optimum.
    bound = search.bound if search.bound <= found.objective + 10 * TOLERANCE * scale else -math.inf
    if not kept or abs(found.objective - local.loss) > 10 * TOLERANCE * scale:
        return _UNCHECKED
    basis = "each item searched over all its cases at prices for what ties the items together"
    if search.combinations:
        count = f"{search.combinations} combination{'s' * (search.combinations > 1)}"
        basis += f", and on local solves of the joint model in {count} of cases"
    return replace(found, bound=bound, basis=basis, shadow_prices=_shadow_prices(joint, local, problem))


def _shadow_prices(joint: JointProgram, local: Local, problem: Subproblem) -> dict[str, float | None]:
    """The saving from one more unit of slack in each coupling inequality, measured with a little of that slack."""
    prices: dict[str, float | None] = dict.fromkeys(LIMITS, 0.0)
    shared = {f"limit[{name}]": name for name in LIMITS}
    for place, row in enumerate(joint.couplings):
        if problem.row_lower[row] == problem.row_upper[row]:
            continue
        name = joint.program.rows[row].component.name
        slack = _SLACK * (np.arange(len(problem.row_lower)) == row)
        eased = [
            solve_locally(
                joint,
                local.cases,
                replace(
                    problem, row_lower=problem.row_lower - steps * slack, row_upper=problem.row_upper + steps * slack
                ),
                local.point,
            )
            for steps in ((1, 2) if local.multipliers[place] else ())
        ] or [local, local]
        near, far = (abs(float(solution.multipliers[place])) for solution in eased)
        solved = all(math.isfinite(solution.loss) for solution in eased)
        prices[shared.get(name, name)] = max(2 * near - far, 0.0) if solved else None
    return prices

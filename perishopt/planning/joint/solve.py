"""Plan with the joint model: solve it, moving its search regions and refining its meshes until the check agrees."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perishopt.instances.tables import Item
from perishopt.planning.joint.model import Extend
from perishopt.planning.joint.program import JointProgram, LocalSolution
from perishopt.planning.joint.search import JointSearch
from perishopt.planning.limits import LIMITS, ROUNDING, named
from perishopt.planning.solution import NoSolution, Selection, Solution
from perishopt.planning.subproblems.blocks import LOCK, CheckedBlock, build_blocks, check_blocks
from perishopt.planning.subproblems.columns import TOLERANCE, Column
from perishopt.planning.suppliers import suppliers_of
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

_MOST_BUILDS, _MOST_DRIFTS, _MOST_BACKOFFS = 8, 3, 4
_SHORTER, _LONGER = 1e3, 30.0  # how much wider the regions are made before the model is called infeasible
_STEP = 1e-5  # the scaled slack that is added to a constraint to measure its shadow price
_UNCHECKED = NoSolution("failed", "The joint model's solution did not pass the independent check.")
_NOT_FOUND = NoSolution(
    "failed",
    "No plan was found that meets the constraints added by `extend`, nor was one ruled out. "
    "Check that they can be met together.",
)
_INFEASIBLE = NoSolution(
    "infeasible",
    "No plan meets the limits together with the constraints added by `extend`, "
    "with cycles from 1/70,000 to 500 times those of the plan without them. Relax one of them.",
)
_ENDLESS = "The total keeps improving as the cycle grows or shrinks without end. Check its costs and limits."


def solve_jointly(
    items: Sequence[Item], centres: Sequence[Column], limits: Vector, extend: Extend | None
) -> Solution | NoSolution:
    """Start with each item's model built around its column in `centres`."""
    widened, drifts = False, 0
    with LOCK:
        for _ in range(_MOST_BUILDS):
            blocks = list(filter(None, build_blocks(list(zip(items, centres, strict=True)), fix_counts=False)))
            if len(blocks) < len(items):
                return NoSolution("failed", "The joint model could not be built around the items' policies.")
            search = JointSearch(JointProgram(items, centres, blocks, limits, extend), Selection(centres).scale())
            if search.incumbent is None:
                if widened:
                    return _NOT_FOUND if search.bound < math.inf else _INFEASIBLE
                centres, widened = [centre.widened(_SHORTER, _LONGER) for centre in centres], True
                continue
            if (checked := _check(search.joint, search.incumbent, limits)) is None:
                break
            local, nlp, checks = checked
            centres = [check.column for check in checks]
            endless = [index for index, check in enumerate(checks) if not check.column.attained or check.on_edge]
            drifts += bool(endless)
            if drifts == _MOST_DRIFTS:
                message = f"No optimum for {named(items[index] for index in endless)}. {_ENDLESS}"
                return NoSolution("unbounded", message, dict.fromkeys(endless, ("unbounded", _ENDLESS)))
            if not endless and not widened and all(check.accurate for check in checks):
                return _solution(search, local, nlp, Selection(_delivered(search.joint, local, centres)))
            widened = False
    return _UNCHECKED


def _delivered(joint: JointProgram, local: LocalSolution, checked: Sequence[Column]) -> list[Column]:
    """The checked columns, with the deliveries that they share."""
    columns = list(checked)
    joint.program.load(local.point, joint.whole.inputs)
    for supplier in suppliers_of(joint.items):
        block = joint.model.deliveries[supplier.name]
        cycle = supplier.step * round(block.steps.value) if supplier.step else block.cycle_length.value
        for index in supplier.members:
            columns[index] = supplier.deliver(
                columns[index], cycle, round(block.multiple[joint.items[index].name].value)
            )
    return columns


def _check(
    joint: JointProgram, local: LocalSolution, limits: Vector
) -> tuple[LocalSolution, Subproblem, list[CheckedBlock]] | None:
    """Check a solution, and aim lower for as long as the simulator counts more use than a shared limit allows."""
    nlp = joint.nlp(local.cases)
    assert nlp
    nlp = joint.with_integers_fixed(nlp, local.point)
    rows = {joint.program.rows[row].component.name: row for row in joint.couplings}
    cases = [block.cases[case] for block, case in zip(joint.blocks, local.cases, strict=True)]
    for attempt in range(_MOST_BACKOFFS):
        tasks = list(zip(joint.items, joint.centres, cases, local.points, strict=True))
        checks = list(filter(None, check_blocks(tasks)))
        if len(checks) < len(joint.items):
            break
        selection = Selection([check.column for check in checks])
        if selection.fits(limits) or not all(check.accurate for check in checks):
            return local, nlp, checks
        upper = nlp.row_upper.copy()
        for name, excess in zip(LIMITS, selection.use - limits * (1 - ROUNDING), strict=True):
            if excess > 0:
                upper[rows[f"limit[{name}]"]] -= (1.1 + attempt) * excess * joint.row_factors[rows[f"limit[{name}]"]]
        nlp = replace(nlp, row_upper=upper)
        local = joint.solve(local.cases, nlp, local.point)
        if not math.isfinite(local.loss):
            break
    return None


def _solution(
    search: JointSearch, local: LocalSolution, nlp: Subproblem, selection: Selection
) -> Solution | NoSolution:
    """The solution, if the simulator's numbers meet the coupling constraints and give the model's objective."""
    joint = search.joint
    added, levels, sizes = joint.evaluate(local.point, selection.columns)
    factors = joint.row_factors[joint.couplings]
    lower, upper = (side[joint.couplings] / factors for side in (joint.whole.row_lower, joint.whole.row_upper))
    feasible = (np.abs(levels - np.clip(levels, lower, upper)) <= TOLERANCE * np.maximum(sizes, 1e-2 / factors)).all()
    objective = selection.loss + added
    tolerance = 10 * TOLERANCE * max(abs(objective), selection.scale())
    if not feasible or abs(objective - local.loss) > tolerance:
        return _UNCHECKED
    # A bound above a checked plan would mean that some search has missed its optimum.
    bound = search.bound if search.bound <= objective + tolerance else -math.inf
    rests_on = "each item searched over all its cases at prices for what ties the items together"
    if count := search.combinations:
        rests_on += f", and on local solves of the joint model in {count} combination{'s' * (count > 1)} of cases"
    return Solution(selection, bound, rests_on, _shadow_prices(joint, local, nlp), added)


def _shadow_prices(joint: JointProgram, local: LocalSolution, nlp: Subproblem) -> dict[str, float | None]:
    """The saving per unit of slack in each coupling inequality, extrapolated as 2·μ(b + h) − μ(b + 2h)."""
    shadow_prices: dict[str, float | None] = dict.fromkeys(LIMITS, 0.0)
    shared = {f"limit[{name}]": name for name in LIMITS}
    for place, row in enumerate(joint.couplings):
        if nlp.row_lower[row] == nlp.row_upper[row]:
            continue
        name, step = joint.program.rows[row].component.name, _STEP * (np.arange(len(nlp.row_lower)) == row)
        eased = (replace(nlp, row_lower=nlp.row_lower - h, row_upper=nlp.row_upper + h) for h in (step, 2 * step))
        both = [joint.solve(local.cases, own, local.point) if local.multipliers[place] else local for own in eased]
        near, far = (abs(float(solution.multipliers[place])) for solution in both)
        solved = all(math.isfinite(solution.loss) for solution in both)
        shadow_prices[shared.get(name, name)] = max(2 * near - far, 0.0) if solved else None
    return shadow_prices

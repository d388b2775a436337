"""SCIP's spatial branch and bound on one subproblem, which can be paused and resumed. Needs the `scip` extra."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pyscipopt

from perishopt.solvers.global_bounds.scip_model import WEIGHT, ScipModel
from perishopt.solvers.local.attempt import FEASIBLE
from perishopt.solvers.local.ipopt import Ipopt
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

_PARAMETERS = {
    # With few decisions, splitting one of them gains more than further cuts do.
    "separating/maxrounds": 2,
    "separating/maxroundsroot": 5,
    "separating/aggregation/freq": -1,
    "separating/minor/freq": -1,
    "separating/rlt/freq": -1,
    "propagating/obbt/freq": -1,
    "misc/scaleobj": False,  # it would undo WEIGHT
    "presolving/maxrounds": 5,
    "nlhdlr/signomial/enabled": False,
    "constraints/nonlinear/tightenlpfeastol": False,
    # `_Bisection` chooses the variable, which must therefore survive presolving.
    "constraints/nonlinear/branching/external": True,
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    "nlp/disable": True,  # local solves are ours, on the few real variables
}
_KNEE = 0.3  # variables are scaled: below this, ranges are split evenly, and above it geometrically
_NARROWEST = 1e-7
_LOCAL_SOLVE_EVERY = 32
_FINISHED = ("optimal", "infeasible", "gaplimit")


@dataclass(frozen=True)
class Gap:
    """The optimality gap at which a search stops: `relative`·max(|objective|, `floor`)."""

    relative: float
    floor: float

    def below(self, objective: float) -> float:
        return objective - self.relative * max(abs(objective), self.floor) if math.isfinite(objective) else objective


class GlobalSearch:
    """A spatial branch and bound on one subproblem.

    No feasible point has an objective below `bound`. `point` is the best that the search itself has found.
    """

    def __init__(
        self,
        problem: Subproblem,
        start: Vector,
        gap: Gap,
        unsmoothed: Subproblem | None = None,
        parameters: Mapping[str, object] | None = None,
        verbose: bool = False,
    ) -> None:
        """If `problem` has been smoothed for local solvers, SCIP bounds `unsmoothed`. `parameters` override ours."""
        self._parameters, self._verbose = dict(parameters or {}), verbose
        self.problem, self.gap, self._bounded = problem, gap, unsmoothed or problem
        self._start = np.clip(start, problem.lower, problem.upper)
        self.bound, self.objective = -math.inf, math.inf
        self.point: Vector | None = None
        self.status, self.nodes = "not started", 0
        self.open = True  # whether going on could raise the bound
        self._cutoff = math.inf
        self._model: ScipModel | None = None
        self._branchings = 0

    @property
    def finished(self) -> bool:
        return self.status in _FINISHED

    def advance(self, seconds: float, nodes: int | None = None, incumbent: float = math.inf) -> None:
        """Search on, for points that beat the objective value `incumbent` by more than the gap."""
        try:
            model = self._model = self._model or self._build()
        except ArithmeticError as error:
            self.status, self.open = str(error), False
            return
        scip = model.scip
        self._cut_off(min(incumbent, self.objective))
        scip.setParam("limits/time", min(scip.getSolvingTime() + seconds, 1e20))
        scip.setParam("limits/totalnodes", -1 if nodes is None else self.nodes + nodes)
        try:
            scip.optimize()
        except Exception as error:  # PySCIPOpt has no class of its own for numerical trouble
            self.status, self.open = str(error), False
            return
        self.status, self.nodes = scip.getStatus(), scip.getNTotalNodes()
        if self.status == "userinterrupt":
            raise KeyboardInterrupt
        bound = scip.getDualbound()
        self.bound = min(
            math.copysign(math.inf, bound) if scip.isInfinity(abs(bound)) else bound / WEIGHT, self._cutoff
        )
        if self.status == "inforunbd" or self.bound < 0.99 * model.lowest:
            self.bound = -math.inf
            self.status = "the objective is too low to bound" if self.finished else self.status
        if scip.getNSols():
            self._solve_locally(model.point(scip.getBestSol()))
        self.open = self.status in ("timelimit", "totalnodelimit")
        if not self.open:
            scip.freeProb()

    def _build(self) -> ScipModel:
        model = ScipModel(self._bounded, max(self.gap.floor, 1.0))
        # A model that has lost feasible points would prove anything, so it must first accept one of ours.
        self._solve_locally(self._start)
        if self.point is not None and not model.admits(
            self.point, self.objective + 0.1 * self.gap.relative * self.gap.floor
        ):
            raise ArithmeticError("its model rejects a feasible point")
        model.scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.scip.setParams(_PARAMETERS)
        model.scip.setParam("limits/gap", self.gap.relative)
        model.scip.setParam("limits/absgap", WEIGHT * self.gap.relative * self.gap.floor)
        model.scip.setParams(self._parameters)
        model.scip.hideOutput(not self._verbose)
        rule = _Bisection(model.to_branch_on, lambda: self._at_branching(model))
        model.scip.includeBranchrule(rule, "bisection", "splits the widest decision", 10**6, -1, 1.0)
        return model

    def _cut_off(self, objective: float) -> None:
        if self._model and self.gap.below(objective) < self._cutoff:
            self._cutoff = self.gap.below(objective)
            self._model.scip.setObjlimit(WEIGHT * self._cutoff)

    def _at_branching(self, model: ScipModel) -> None:
        self._branchings += 1
        if self._branchings.bit_count() == 1 or self._branchings % _LOCAL_SOLVE_EVERY == 0:
            self._solve_locally(model.point())
            self._cut_off(self.objective)

    def _solve_locally(self, start: Vector) -> None:
        problem, factors = self.problem, self.problem.program.factors
        for column in np.flatnonzero(problem.program.integer & (problem.lower < problem.upper)).tolist():
            start[column] = round(start[column] / factors[column]) * factors[column]
            problem = problem.narrowed(column, start[column], start[column])
        points = [start]
        if (problem.lower < problem.upper).any():
            points.append(np.clip(Ipopt()(problem, start, math.inf).point, problem.lower, problem.upper))
        for point in points:
            objective, violation = self.problem.judge(point)
            if violation <= FEASIBLE and objective < self.objective:
                self.objective, self.point = objective, point


class _Bisection(pyscipopt.Branchrule):
    """A branching rule that splits the widest decision. SCIP's own would split the many variables that follow."""

    def __init__(self, variables: list[pyscipopt.Variable], notify: Callable[[], None]) -> None:
        self.variables, self.notify = variables, notify

    def branchexeclp(self, allowaddcons: bool) -> dict[str, int]:
        self.notify()
        return self._split(self.model.getLPBranchCands()[0])

    def branchexecext(self, allowaddcons: bool) -> dict[str, int]:
        self.notify()
        return self.branchexecps(allowaddcons)

    def branchexecps(self, allowaddcons: bool) -> dict[str, int]:
        return self._split([self.model.getTransformedVar(variable) for variable in self.variables])

    def _split(self, variables: list[pyscipopt.Variable]) -> dict[str, int]:
        ranges = [
            (*np.arcsinh(np.clip([v.getLbLocal(), v.getUbLocal()], -1e9, 1e9) / _KNEE), v)
            for v in variables
            if v.getStatus() in ("COLUMN", "LOOSE")
        ]
        low, high, variable = max(ranges, key=lambda entry: entry[1] - entry[0], default=(0.0, 0.0, None))
        if variable is None or high - low < _NARROWEST:
            return {"result": pyscipopt.SCIP_RESULT.DIDNOTRUN}
        middle = _KNEE * math.sinh((low + high) / 2)
        self.model.branchVarVal(variable, middle if variable.vtype() == "CONTINUOUS" else math.floor(middle) + 0.5)
        return {"result": pyscipopt.SCIP_RESULT.BRANCHED}

"""The NLP of the case that a schedule lies in: build it, solve it, check it, and look across its borders."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from perishopt.engine.problem import Extend, Settings
from perishopt.formulations.calendar.case import Start
from perishopt.formulations.calendar.model import build
from perishopt.formulations.layout import Layout, Mesh, Region
from perishopt.instances.data import Data, data_of
from perishopt.instances.equations.trees import Control
from perishopt.instances.formulas.tree import Node
from perishopt.instances.schema import sign
from perishopt.simulation.schedules.calendar import Calendar
from perishopt.simulation.schedules.pricing import PricedSchedule, opening_stock, price_schedule
from perishopt.solvers.local.attempt import FEASIBLE, Backend
from perishopt.solvers.local.ipopt import RESCUE_OPTIONS, WARM_OPTIONS, Ipopt
from perishopt.solvers.translation.additions import apply_extension
from perishopt.solvers.translation.program import Program, Subproblem
from perishopt.solvers.types import Mask, Vector

Truths = list[dict[Node, bool]]
ACTIVE = 2e-6  # the scaled slack up to which a row binds
_NUDGE = 2e-5  # scaled, across a border
_SNAP = 2e-8  # of the time scale


@dataclass(frozen=True)
class Solution:
    """A point of an NLP, as the simulator prices it. `added` is what `extend` adds to the loss."""

    nlp: "CaseNLP"
    point: Vector
    priced: PricedSchedule
    model_loss: float
    added: float
    stock_balance: float
    variables: dict[str, float | bool | None]

    @property
    def loss(self) -> float:
        return self.priced.loss + self.added

    @property
    def relative_error(self) -> float:
        return max(abs(self.model_loss - self.loss) / max(self.priced.size, abs(self.loss)), self.priced.error)

    @property
    def discrepancy(self) -> float:
        worst = float(np.max([self.relative_error, self.stock_balance, self.priced.violation]))
        return worst if math.isfinite(worst) else math.inf


def truths_of(priced: PricedSchedule) -> Truths:
    first = {tree: bool(truth.all()) for tree, truth in priced.first.truths.items()} if priced.first else {}
    lots = range(len(priced.deliveries))
    return [first, *({tree: bool(truth[lot]) for tree, truth in priced.lots.truths.items()} for lot in lots)]


def _start_of(priced: PricedSchedule, truths: Truths) -> Start:
    calendar = priced.calendar
    events = np.concatenate([calendar.borders, [priced.opening.end], priced.deliveries, priced.stockouts])
    borders = np.union1d(calendar.table_borders, calendar.cuts_between(np.unique(events)))
    edges = np.concatenate([[0.0], borders, [calendar.length]])
    columns = {key: amount.tolist() for key, amount in priced.lots.amounts.items()}
    first = {key: amount.item() for key, amount in priced.first.amounts.items()} if priced.first else {}
    return Start(
        deliveries=[0.0, *priced.deliveries.tolist()],
        stockouts=[priced.opening.end, *priced.stockouts.tolist()],
        decisions=calendar.decisions,
        amounts=[first, *(dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))],
        truths=truths,
        borders=borders.tolist(),
        rates=np.broadcast_to(calendar.table_rate((edges[:-1] + edges[1:]) / 2), len(edges) - 1).tolist(),
        closed=list(zip(*(side.tolist() for side in calendar.closed), strict=True)),
        left=priced.opening.left,
        written_off=priced.opening.written_off,
    )


def _region_of(priced: PricedSchedule, data: Data) -> Region:
    calendar, count = priced.calendar, max(len(priced.deliveries), 1)
    time = float(priced.each("cycle_length").sum()) / count or calendar.length
    money = sum(map(abs, priced.costs.values())) / count or 1.0
    sizes = {
        name: max(abs(calendar.decisions[name]), 0.01 * (control.highest - control.lowest)) or 1.0
        for name, control in data.controls.items()
    }
    quantity = float(priced.each("order_quantity").sum()) / count or calendar.demand_scale * time
    longest = float(priced.each("cycle_length").max()) or time
    exponent = calendar.stock_exponent(quantity)
    return Region(0.0, longest, longest, time, quantity, money, money, stock_exponent=exponent, sizes=sizes)


def first_mesh(priced: PricedSchedule) -> Mesh:
    """A table cuts each lot into short segments, for which fewer points do."""
    calendar = priced.calendar
    short = len(calendar.borders) > 2 * len(priced.deliveries) and not calendar.laws.rough_in_age
    return Mesh(4 if short and not calendar.laws.rough_in_stock else 8)


class CaseNLP:
    """Integer decisions keep their values unless `open_ended`, which is for a model that the caller keeps."""

    def __init__(
        self,
        start: PricedSchedule,
        mesh: Mesh,
        extend: Extend | None = None,
        truths: Truths | None = None,
        open_ended: bool = False,
    ) -> None:
        self.start, self.mesh, self.truths = start, mesh, truths or truths_of(start)
        self.instance, decisions = start.calendar.instance, start.calendar.decisions
        data = data_of(self.instance)
        if not open_ended:
            held = {name: decisions[name] for name, control in data.controls.items() if control.integer}
            bounds = {f"{side}.{name}": level for name, level in held.items() for side in ("lowest", "highest")}
            controls = {name: Control(level, level) for name, level in held.items()}
            data = replace(data, controls={**data.controls, **controls}, numbers={**data.numbers, **bounds})
        self.layout = Layout(data, _region_of(start, data), mesh, open_ended=False)
        with PauseGC():  # a long schedule is millions of objects, none of them garbage
            model = self.model = build(self.layout, _start_of(start, self.truths), open_ended or extend is not None)
            self._own_objective = model.objective.expr
            self.additions = (
                apply_extension(model, extend, "Change the instance.", disjunctions=False) if extend else None
            )
            self.keeps_objective = model.objective.expr is self._own_objective
            self.program = Program(model, reduce=True)
        self.problem = self.program.subproblem()
        self.first_point = np.clip(self.program.point(), self.problem.lower, self.problem.upper)
        self.message = ""
        self.last_point = self.first_point  # where the solver ended, also if it failed

    def load(self, point: Vector) -> None:
        self.program.load(point, self.problem.inputs)

    def optimum(
        self, settings: Settings, problem: Subproblem | None = None, start: Vector | None = None
    ) -> Vector | None:
        """A local optimum near the start, or None."""
        problem, multistart = problem or self.problem, settings.multistart
        start = self.first_point if start is None else start
        if (self.program.integer & (problem.lower < problem.upper)).any() or self.program.has_kinks:
            return multistart.solve(problem, [start]).point
        if (problem.lower == problem.upper).all():
            return start if problem.judge(start)[1] <= FEASIBLE else None
        backends: list[Backend] = [multistart.backend]
        if isinstance(multistart.backend, Ipopt):
            backends = [Ipopt(WARM_OPTIONS), multistart.backend, Ipopt(RESCUE_OPTIONS)]
        at_start, violation_at_start = problem.judge(start)
        for backend in backends:
            attempt = backend(problem, start, multistart.deadline.remaining())
            self.message, self.last_point = attempt.message, np.clip(attempt.point, problem.lower, problem.upper)
            objective, violation = problem.judge(self.last_point)
            strayed = violation_at_start <= FEASIBLE and objective > at_start + 1e-6 * max(abs(at_start), 1.0)
            if attempt.claim == "converged" and violation <= FEASIBLE and not strayed:
                return self.last_point
            if attempt.claim == "infeasible" and backend is not backends[0]:
                break
        return None

    def priced_at(self, point: Vector) -> PricedSchedule:
        """Times that the solver has left within rounding of a border, or of each other, are put there."""
        self.load(point)
        model, near = self.model, _SNAP * self.layout.region.time
        decisions = {}
        for name, control in self.layout.data.controls.items():
            level, ends = model.named_variables[name].value, (control.lowest, control.highest)
            decisions[name] = next(
                (end for end in ends if abs(level - end) <= _SNAP * self.layout.region.sizes[name]), level
            )
        calendar = (
            self.start.calendar if decisions == self.start.calendar.decisions else Calendar(self.instance, decisions)
        )
        events = np.array([variable[lot].value for lot in model.lots for variable in (model.delivery, model.stockout)])
        events = np.maximum.accumulate(calendar.snapped(events, near).clip(0, calendar.length))
        if calendar.horizon.step:
            events[::2] = self.start.deliveries
        for later in np.flatnonzero(np.diff(events) <= near) + 1:
            moved = later - 1 if calendar.horizon.step and later % 2 == 0 else later
            events[moved] = events[2 * later - 1 - moved]
        if calendar.horizon.opening_stock and not calendar.horizon.step and len(events):
            runs_out = opening_stock(calendar).end  # the simulator's own value, so that nothing is written off
            if events[0] < runs_out + near or (not self.instance.shortage and calendar.last_sale(events[0]) > runs_out):
                events = np.append(runs_out, np.maximum(events[1:], runs_out))
        return price_schedule(calendar, events[::2], events[1::2])

    def checked(self, point: Vector) -> Solution:
        priced, model, direction = self.priced_at(point), self.model, sign(self.instance)
        model_loss = direction * pyo.value(model.objective)
        balance = 0.0
        for name in ("order_quantity", "decayed", "lost"):
            modelled = np.array([model.lot[lot].component(name).value for lot in model.lot])
            actual = priced.each(name)[-len(modelled) :]
            sizes = np.maximum(priced.each("order_quantity")[-len(modelled) :], 0.1 * self.layout.region.quantity)
            balance = max(balance, float(np.nan_to_num(np.abs(modelled - actual) / sizes, nan=np.inf).max()))
        added = 0.0 if self.keeps_objective else model_loss - direction * pyo.value(self._own_objective)
        return Solution(
            self, point, priced, model_loss, added, balance, self.additions.values() if self.additions else {}
        )

    def rows_of(self, belongs: Callable[[pyo.Constraint], bool]) -> Mask:
        return np.array([belongs(row.component) for row in self.program.rows], dtype=bool)

    def slacks(self, point: Vector) -> Vector:
        rows = self.problem.evaluate(point[None])[1][0]
        return np.minimum(rows - self.problem.row_lower, self.problem.row_upper - rows)

    def across(self, point: Vector, family: str) -> PricedSchedule | None:
        """The schedule just beyond the rows of `case` or of `side` that bind; None if none does."""
        binding = self.rows_of(lambda row: row.parent_component().local_name == family)
        binding &= self.slacks(point) <= ACTIVE
        if not binding.any():
            return None
        jacobian = self.program.functions.jacobian
        slopes = np.nan_to_num(jacobian.sparse(point[None], self.problem.inputs)[1][0]) * binding[jacobian.rows]
        slopes *= (self.problem.lower < self.problem.upper)[jacobian.columns]
        norms = np.sqrt(np.bincount(jacobian.rows, slopes**2, len(binding)))
        push = np.bincount(jacobian.columns, slopes / np.maximum(norms[jacobian.rows], 1e-300), len(point))
        if not np.abs(push).max() > 1e-6:
            return None
        return self.priced_at(np.clip(point - _NUDGE * push.clip(-1, 1), self.problem.lower, self.problem.upper))

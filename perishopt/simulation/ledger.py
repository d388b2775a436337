"""The totals of a cycle: what is supplied, held, sold, decayed and lost, and the integrals that formulas name."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.formulas.tree import RUNNING, Node
from perishopt.simulation.dynamics import Dynamics, Phase, with_backlog
from perishopt.simulation.expressions import Known, per_cell
from perishopt.simulation.numerics import Amount, annuity, extrapolate, highest
from perishopt.simulation.policies import BOTH, Policies

Totals = defaultdict[str | Node, Amount]
HOLDING = {"own": "costs.holding", "rented": "rented.holding"}


def ledger(
    data: Data,
    policies: Policies,
    counts: Sequence[int],
    known: Known | None = None,
    marks: Mapping[str, Amount] | None = None,
) -> Totals:
    """Each total with two estimates on its first axis: the best, and one to measure its error by.

    A total named `present_...` is discounted. At each of the times in `marks` it gives the stock and the backlog.
    """
    marks = marks or {}
    books = [_Books(each, marks) for each in Dynamics(data, policies, 1, known, [*marks.values()]).on(counts)]
    axes = max(len(policies.shape), len(data.shape))
    totals: Totals = defaultdict(float)
    for name in books[-1].totals:
        totals[name] = extrapolate([book.totals[name] for book in books], axes)
    for name, amount in books[-1].extremes().items():
        totals[name] = np.array(amount, dtype=float, ndmin=axes)[None]
    return totals


class _Books:
    def __init__(self, dynamics: Dynamics, marks: Mapping[str, Amount]) -> None:
        self.dynamics, self.policies = dynamics, dynamics.policies
        self.instance, self.equations = dynamics.instance, dynamics.equations
        self.totals: Totals = defaultdict(float)
        self._rate = per_cell(dynamics.known.get("discounting.rate", 0.0))
        self._needs_backlog = bool(marks) or "backlog" in self.equations.names
        self._share: Amount = 1.0
        self.phases = stocked = dynamics.stocked_phases()
        self._book_stock(stocked)
        if self.instance.shortage:
            self.phases = stocked + self._book_shortage()
        stocks = [np.asarray(phase.levels("own", "rented")) for phase in stocked]
        self.totals["peak_stock"] = reduce(np.maximum, (highest(level, dynamics.count) for level in stocks))
        production = self.instance.production
        outrun = production and (production.rate or self.equations.varying)  # demand may then outrun supply
        # A negative stock can turn a negative demand positive again, in all but a stretch that wide cells miss.
        if outrun or "stock" in self.equations.demand.names:
            backlogs = [phase.runs["backlog"].levels for phase in self.phases if phase.name == "recovering"]
            depths = (highest(-level, dynamics.count) for level in stocks + backlogs)
            self.totals["lowest_level"] = -reduce(np.maximum, depths)
            if outrun and (decay := stocked[0].runs["own"].decay) is not None:
                # Fast decay keeps a negative stock near 0 too, by making up for what production lacks.
                lacking = np.where(stocked[0].runs["own"].mean < 0, np.minimum(decay, 0.0), 0.0).sum(-1)
                self.totals["lowest_level"] = np.minimum(self.totals["lowest_level"], lacking)
            if backlogs:
                self.totals["lowest_level"] = np.minimum(self.totals["lowest_level"], self._last_rise())
        for phase in self.phases:
            backlog = phase.runs["backlog"].mean.clip(0) if self._needs_backlog and "backlog" in phase.runs else 0.0
            for integral in self.equations.integrals:
                rate = dynamics.along(integral.operands[0], phase.cells, phase.stock, backlog=backlog)
                self._add(integral, phase.cells.total(rate))
        for name, time in marks.items():
            self._book_levels(name, time)

    def _last_rise(self) -> Amount:
        """The last surplus over the whole recovery. Below 0 the backlog has been negative, if only to second order."""
        cells = self.phases[-1].cells
        surplus = self.dynamics.surplus(cells, self.phases[-1].demand) + 0 * cells.width
        return surplus[..., -1] * (self.policies.cycle_length - self.policies.supply)

    def _add(self, name: str | Node, amount: Amount) -> None:
        self.totals[name] = self.totals[name] + amount if name in self.totals else amount

    def _present(self, phase: Phase, rate: Amount) -> Amount:
        return rate * np.exp(-self._rate * phase.cells.middle) if self.instance.discounting else rate

    def _book_flow(self, name: str, phase: Phase, rate: Amount) -> None:
        amount = phase.cells.total(rate)
        self._add(name, amount)
        if self.instance.discounting:
            self._add(f"present_{name}", phase.cells.total(self._present(phase, rate)))

    def _book_stock(self, phases: list[Phase]) -> None:
        for phase in phases:
            self._book_sales(phase)
            for warehouse in phase.runs:
                self._book_warehouse(phase, warehouse)
        first, drawn = phases[0], phases[-1].runs["own"].reached
        if self.instance.production:
            self._book_output(first)
            self._add("stock_gap", first.runs["own"].reached - drawn)
            return
        if self.instance.rented:
            both, idle = self.policies.storage == BOTH, first.runs["own"].levels
            self._add("own_stock", np.where(both, idle[..., 0], drawn))
            self._add("stock_gap", np.where(both, idle[..., -1] - drawn, 0.0))
            drawn = self.totals["own_stock"] + first.runs["rented"].reached
        self._add("delivered", drawn - self.dynamics.kept_stock)

    def _book_output(self, phase: Phase) -> None:
        assert self.equations.output
        self._book_flow("made", phase, self.dynamics.mean_rate(self.equations.output, phase.cells, phase.stock))

    def _book_sales(self, phase: Phase) -> None:
        cells, equations = phase.cells, self.equations
        self._add("served", cells.total(phase.demand))
        if equations.price is not None:
            takings = self.dynamics.along(equations.price, cells) * phase.demand
            self._add("present_sales", cells.total(self._present(phase, takings)))
            if equations.credit_over is not None:
                # Each sale earns interest from when it is made until the period ends.
                due = np.maximum(per_cell(self.dynamics.value(equations.rates["credit.period"])), cells.middle)
                self._add("present_deposits", cells.total(takings * annuity(self._rate, cells.middle, due)))

    def _book_warehouse(self, phase: Phase, warehouse: str) -> None:
        cells, run, dynamics = phase.cells, phase.runs[warehouse], self.dynamics
        self._book_flow(f"held_{warehouse}", phase, run.mean)
        stock, rate = self._present(phase, run.mean), self.equations.rates[HOLDING[warehouse]]
        if rate.names & RUNNING:
            self._add(f"present_holding_{warehouse}", cells.total(stock * dynamics.along(rate, cells, phase.stock)))
        if warehouse == "own" and np.count_nonzero(dynamics.known.get("costs.holding_slope", 1.0)):
            self._add("present_aged", cells.total(stock * cells.middle))
        if self.equations.credit_over is not None:
            self._add("present_unpaid", cells.total(stock * dynamics.at(self.equations.credit_over, cells.middle)))
        if (decay := run.decay) is not None:
            self._add(f"decayed_{warehouse}", decay.sum(-1))
            if self.instance.discounting:
                self._add(f"present_decayed_{warehouse}", np.sum(self._present(phase, decay), -1))

    def _book_shortage(self) -> list[Phase]:
        short, wait, self._share = self.dynamics.short()
        cells, accepted = short.cells, short.demand * self._share
        self._book_flow("short_demand", short, short.demand)
        self._book_flow("backlog", short, accepted)
        waited = annuity(self._rate, cells.middle, cells.middle + wait) if self.instance.discounting else wait
        self._add("present_waiting", cells.total(accepted * waited))
        phases = [with_backlog(short, self._share) if self._needs_backlog else short]
        if self.instance.production:
            phases.append(recovery := self.dynamics.recovering())
            self._book_output(recovery)
            self._add("recovery_demand", recovery.cells.total(recovery.demand))
            self._add("present_waiting", recovery.cells.total(self._present(recovery, recovery.runs["backlog"].mean)))
            self._add("backlog_gap", recovery.runs["backlog"].reached - self.totals["backlog"])
        return phases

    def _book_levels(self, name: str, time: Amount) -> None:
        for total, runs in ((f"stock_at.{name}", ("own", "rented")), (f"backlog_at.{name}", ("backlog",))):
            found: Amount = np.nan
            for phase in reversed(self.phases):
                distance, levels = np.broadcast_arrays(np.abs(phase.cells.edges - per_cell(time)), phase.levels(*runs))
                level = np.take_along_axis(levels, distance.argmin(-1, keepdims=True), -1)[..., 0]
                start, end = phase.cells.edges[..., 0], phase.cells.edges[..., -1]
                found = np.where((end > start) & ((time <= end) | np.isnan(found)), level, found)
            self.totals[total] = found

    def extremes(self) -> dict[str, Amount]:
        """The least and greatest values of the laws that must stay in a range."""

        def over_cycle(extreme: np.ufunc, rates: list[Amount]) -> Amount:
            return reduce(extreme, (extreme.reduce(rate, -1) if np.ndim(rate) else rate for rate in rates))

        dynamics, equations = self.dynamics, self.equations
        laws = {"demand": [phase.demand for phase in self.phases]}
        if equations.varies("shortage"):
            laws["share"] = [self._share]
        if self.instance.production and equations.output and equations.varies("production"):
            working = (phase for phase in self.phases if phase.name in ("producing", "recovering"))
            laws["output"] = [dynamics.along(equations.output, phase.cells, phase.stock) for phase in working]
        for key, tree in equations.nonnegative.items():
            warehouse = "rented" if key.startswith("rented") else "own"
            levels = (dynamics.along(tree, phase.cells) for phase in self.phases if warehouse in phase.runs)
            laws[key] = [dynamics.where_stocked(warehouse, level) for level in levels]
        extremes = {"lowest": np.minimum, "highest": np.maximum}
        return {f"{end}_{key}": over_cycle(extremes[end], rates) for key, rates in laws.items() for end in extremes}

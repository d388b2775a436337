"""The physical totals of a cycle: what is supplied, held, sold, decayed and lost."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from perishopt.instances.schema import Instance
from perishopt.simulation.dynamics import Cells, Dynamics, Run
from perishopt.simulation.numerics import Array, extrapolate, highest
from perishopt.simulation.policies import BOTH, Policies

_EXTREMES = ("lowest_demand", "highest_demand")


def ledger(instance: Instance, policies: Policies, counts: Sequence[int]) -> dict[str, Array]:
    """Each total with two estimates on its first axis: the best, and one to measure its error by."""
    books = [_Books(Dynamics(instance, count), policies, count in counts[-2:]).totals for count in counts]
    axes = len(policies.shape)

    def shaped(book: dict[str, Any], name: str) -> Array:
        return np.array(book[name], dtype=float, ndmin=axes)

    totals: dict[str, Any] = defaultdict(float)
    for name in books[-1]:
        if name in _EXTREMES:
            totals[name] = np.stack([shaped(book, name) for book in (books[-1], books[-2])])
        else:
            totals[name] = extrapolate([shaped(book, name) for book in books])
    return totals


class _Books:
    def __init__(self, dynamics: Dynamics, policies: Policies, extremes: bool) -> None:
        self.dynamics, self.policies, self.instance = dynamics, policies, dynamics.instance
        self.totals: dict[str, Any] = defaultdict(float)
        self._demands: list[Array] = []
        self._stocks: list[Array] = []
        self._backlogs: list[Array] = []
        self._book_stock()
        if self.instance.shortage:
            self._book_shortage()
        self.totals["peak_stock"] = reduce(np.maximum, (highest(level, dynamics.count) for level in self._stocks))
        if self.instance.production and self.instance.production.rate:  # only then can demand outrun supply
            depths = (highest(-level, dynamics.count) for level in self._stocks + self._backlogs)
            self.totals["lowest_level"] = -reduce(np.maximum, depths)
        if extremes:
            demands = [np.atleast_1d(demand) for demand in self._demands]
            self.totals["lowest_demand"] = reduce(np.minimum, (demand.min(-1) for demand in demands))
            self.totals["highest_demand"] = reduce(np.maximum, (demand.max(-1) for demand in demands))

    def _add(self, name: str, amount: Array | float) -> None:
        self.totals[name] = self.totals[name] + amount

    def _book_stock(self) -> None:
        dynamics, policies = self.dynamics, self.policies
        own = dynamics.drawing(policies)
        self._book_run("own", own)
        self._stocks.append(own.levels)
        if self.instance.production:
            rising = dynamics.producing(policies)
            self._book_run("own", rising)
            self._stocks.append(rising.levels)
            self._add("supplied", rising.cells.total(self.instance.production.output(rising.cells.demand)))
            self._add("stock_gap", rising.reached - own.reached)
        elif self.instance.rented:
            rented, idle = dynamics.renting(policies)
            self._book_run("rented", rented)
            self._book_holding("own", rented.cells, (idle[..., 1:] + idle[..., :-1]) / 2)
            self._stocks.append(rented.levels + idle)
            both = policies.storage == BOTH
            self._add("own_stock", np.where(both, idle[..., 0], own.reached))
            self._add("supplied", self.totals["own_stock"] + rented.reached)
            self._add("decayed_own", idle[..., 0] - idle[..., -1])
            self._add("stock_gap", np.where(both, idle[..., -1] - own.reached, 0.0))
        else:
            self._add("supplied", own.reached)

    def _book_run(self, warehouse: str, run: Run) -> None:
        cells = run.cells
        self._book_holding(warehouse, cells, run.mean)
        self._add(f"decayed_{warehouse}", run.decayed)
        self._add("served", cells.total(cells.demand))
        self._demands.append(cells.demand)
        if self.instance.credit or self.policies.price.any():
            takings = self.dynamics.price(self.policies.price[..., None], cells.middle) * cells.demand
            self._add("sales", cells.total(takings))
            if credit := self.instance.credit:
                self._add("deposits", cells.total(takings * np.maximum(credit.period - cells.middle, 0.0)))

    def _book_holding(self, warehouse: str, cells: Cells, stock: Array) -> None:
        self._add(f"held_{warehouse}", cells.total(stock))
        if warehouse == "own" and self.instance.costs.holding_slope:
            self._add("aged", cells.total(stock * cells.middle))
        if credit := self.instance.credit:
            self._add("unpaid", cells.total(stock * (cells.middle > credit.period)))

    def _book_shortage(self) -> None:
        cells, wait, accepted = self.dynamics.short(self.policies)
        self._demands.append(cells.demand)
        self._add("short_demand", cells.total(cells.demand))
        self._add("backlog", cells.total(accepted))
        self._add("waiting", cells.total(accepted * wait))
        if self.instance.production:
            recovery = self.dynamics.recovering(self.policies)
            self._demands.append(recovery.cells.demand)
            self._backlogs.append(recovery.levels)
            self._add("recovery_demand", recovery.cells.total(recovery.cells.demand))
            self._add("waiting", recovery.cells.total(recovery.mean))
            self._add("backlog_gap", recovery.reached - self.totals["backlog"])

"""The totals of a cycle of events: its integrals, its levels where they matter, and the gaps where two paths meet."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.formulas.tree import Node
from perishopt.instances.stocks.chain import Link
from perishopt.instances.stocks.description import BACKLOG, DELIVERED_LEVEL, PEAK, decision, dotted, label
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.expressions import Known, per_cell
from perishopt.simulation.integration.runs import Run, one_cell_is_exact
from perishopt.simulation.numerics import Amount, extrapolate, highest
from perishopt.simulation.policies import Policies

Totals = defaultdict[str | Node, Amount]


def ledger(
    data: Data,
    policies: Policies,
    counts: Sequence[int],
    known: Known | None = None,
    marks: Mapping[str, Amount] | None = None,
    only_order: bool = False,
) -> Totals:
    """Each total with two estimates on its first axis: the best, and one to measure its error by.

    At each of the times in `marks` it gives the stock and the backlog. `only_order` leaves out all but the order.
    """
    marks, chain = marks or {}, data.chain
    dynamics = Dynamics(data, policies, known, [*marks.values()], counts)
    exact = {link: dynamics.run(link, 1) for link in chain.links if _needs_one_cell(link, dynamics)}
    books = [
        _Books(
            dynamics, {link: exact.get(link) or dynamics.run(link, count) for link in chain.links}, marks, only_order
        )
        for count in (counts if len(exact) < len(chain.links) else counts[:1])
    ]
    axes = max(len(policies.shape), len(data.shape))
    totals: Totals = defaultdict(float)
    for name in books[-1].totals:
        totals[name] = extrapolate([book.totals[name] for book in books], axes)
    for name, amount in () if only_order else books[-1].extremes().items():
        totals[name] = np.array(amount, dtype=float, ndmin=axes)[None]
    return totals


def _needs_one_cell(link: Link, dynamics: Dynamics) -> bool:
    is_exact = one_cell_is_exact(link.balances, (*link.integrands.values(), *link.laws.values()))
    return is_exact or not np.any(dynamics.pieces(link).length)


class _Books:
    """The totals on one number of cells."""

    def __init__(
        self, dynamics: Dynamics, runs: Mapping[Link, Run], marks: Mapping[str, Amount], only_order: bool
    ) -> None:
        self.dynamics, self.chain, self.runs = dynamics, dynamics.chain, runs
        wanted = self.chain.order_integrals if only_order else self.chain.integrals
        self.totals: dict[str | Node, Amount] = dict.fromkeys(wanted, 0.0)
        for link, run in runs.items():
            for integral in link.integrands.keys() & wanted:
                earlier, total = self.totals[integral], run.total(link.exact.integrands[integral])
                self.totals[integral] = total if type(earlier) is float else earlier + total
        self._book_ends()
        if only_order:
            return
        stocks = [(self._stock_in(link), runs[link].cells.count) for link in self.chain.stocked]
        self.totals[label(PEAK)] = reduce(np.maximum, (highest(*each) for each in stocks))
        # A negative stock can turn a negative demand positive again, in all but a stretch that wide cells miss.
        if any(link.phase.may_run_dry for link in runs) or "stock" in dynamics.equations.demand.names:
            depths = [*(-highest(-levels, count) for levels, count in stocks), *self._shortfalls()]
            self.totals["lowest_level"] = reduce(np.minimum, depths)
        for name, time in marks.items():
            self._book_levels(name, time)

    def _stock_in(self, link: Link) -> np.ndarray:
        return reduce(np.add, (path.edges for path in self.runs[link].paths.values()))

    def _book_ends(self) -> None:
        """The gap of each meeting, the backlog when supply comes, and the levels at the cycle's start."""
        chain, runs, totals = self.chain, self.runs, self.totals
        first = runs[chain.links[0]]
        opening = {
            s: path.reached if first.anchors[s].is_at_end else first.anchors[s].level for s, path in first.paths.items()
        }
        for meeting in chain.meetings:
            stock, before, after = meeting
            gap = runs[before].paths[stock].reached - (needed := runs[after].paths[stock].reached)
            if before.anchors[stock].level is None:  # an option that states no level stores what is needed
                is_stated = self.dynamics.value(chain.stated_level(stock)[1]) > 0
                gap = np.where(self.dynamics.policies.storage == chain.code(chain.option_that_skips(None)), gap, 0.0)
                totals[chain.open_level] = opening[stock] = np.where(is_stated, opening[stock], needed)
            totals[meeting.rule] = gap
        totals[label(decision(DELIVERED_LEVEL))] = reduce(np.add, opening.values())
        if chain.waiting:
            totals[label(dotted(chain.waiting.name, BACKLOG))] = runs[chain.waiting].paths[BACKLOG].reached

    def _shortfalls(self) -> list[Amount]:
        """What a supply lacks while its stock, or the backlog that it clears, is below 0."""
        found = []
        for link, run in ((link, run) for link, run in self.runs.items() if link.is_supplied):
            for balance in link.exact.balances:
                path = run.paths[balance.stock]
                if not run.anchors[balance.stock].is_at_end:
                    found.append(-path.overdrawn)
                else:  # a backlog that rises at the very end has been negative, if only to second order
                    rise = (run.rate(balance.change) + 0 * run.cells.width)[..., -1] * run.cells.pieces.length
                    found += [-highest(-path.edges, run.cells.count), np.where(np.isfinite(rise), -rise, 0.0)]
        return found

    def _book_levels(self, name: str, time: Amount) -> None:
        for total, wants_stock in ((f"stock_at.{name}", True), (f"backlog_at.{name}", False)):
            found: Amount = np.nan
            for link, run in reversed(self.runs.items()):  # type: ignore[call-overload]
                pieces, own = run.cells.pieces, self._stock_in(link) if link.has_stock == wants_stock else 0.0
                distance, levels = np.broadcast_arrays(np.abs(run.cells.ages - per_cell(time - pieces.start)), own)
                level = np.take_along_axis(levels, distance.argmin(-1, keepdims=True), -1)[..., 0]
                is_reached = (time <= self.dynamics.policies[link.ends]) | np.isnan(found)
                found = np.where(np.greater(pieces.length, 0) & is_reached, level, found)
            self.totals[total] = found

    def extremes(self) -> dict[str, Amount]:
        """The least and greatest values of the laws that must not be negative."""
        found: dict[str, Amount] = {}
        for link, run in self.runs.items():
            for rule, law in link.exact.laws.items():
                low, high = run.extremes(law)
                found[f"lowest_{rule}"] = np.minimum(found.get(f"lowest_{rule}", low), low)
                found[f"highest_{rule}"] = np.maximum(found.get(f"highest_{rule}", high), high)
        return found

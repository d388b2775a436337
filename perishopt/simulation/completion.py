"""Work out the decisions that a policy leaves open, since stock and backlog are continuous."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.stocks.chain import Meeting
from perishopt.simulation.dynamics import Dynamics, Memory, known_of
from perishopt.simulation.expressions import ARRAYS
from perishopt.simulation.ledger import ledger
from perishopt.simulation.numerics import Amount, Array, extrapolate, find_root
from perishopt.simulation.policies import Policies, Policy, flattened
from perishopt.simulation.roots import RootSearch

_ZERO = np.zeros(())
_ROUNDING = 1e-9  # of an order; less than this is not written off
_FEW = 300  # policies; of more, only those that need it are raised to the least order
_WANTED, _NEEDED = "wanted order", "needs the lead phase"  # they travel with the policies, and no decision has a space
_ROUNDS = 6  # where the laws of the first phases depend on the events of the last


@dataclass(frozen=True)
class Partial:
    """Policies with some decisions left open.

    They need the stockout or the event before it, and with shortages the restart or the cycle's length.
    An `order_quantity` may stand in for one of these, or else it settles what is `written_off`.
    """

    decisions: Policies
    may_skip_lead: bool = False  # a lot that needs no lead phase takes the option that skips it
    stretch: bool = False  # an end of the shortage that comes before the stockout is moved to it
    # Without a shortage, the order is raised to the least that is allowed, or on to whole packs.
    round_up: Literal["least", "whole"] | None = None


def partial_of(data: Data, policy: Policy) -> Partial:
    """A policy as results give it."""
    decisions = {name: level for name, level in policy.items() if name not in ("cycles", "packs")}
    chain = data.chain
    if skipped := chain.options[str(policy["storage"])].skips:
        decisions.setdefault(chain.switch, policy["stockout"] if skipped == chain.main.name else 0.0)
    return Partial(Policies.of(chain, [decisions]))


def complete(data: Data, partial: Partial, counts: Sequence[int], tolerance: float) -> Policies:
    followed = followed_decisions(data, partial.decisions)
    found = _Completion(data, partial, counts, tolerance).of(followed)
    return found.changed({name: levels for name, levels in partial.decisions.items() if name not in followed})


def followed_decisions(data: Data, decisions: Policies) -> Policies:
    """Those that the course of a cycle depends on. Policies that differ only in the others share its arrays."""
    idle = data.equations.only_in_accounts & data.instance.decisions.named.keys()
    return Policies({name: levels for name, levels in decisions.items() if name not in idle})


class _Completion:
    def __init__(self, data: Data, partial: Partial, counts: Sequence[int], tolerance: float) -> None:
        self.data, self.partial, self.counts, self.tolerance = data, partial, counts, tolerance
        self.chain, self.equations = data.chain, data.equations
        self.events, self.switch = data.chain.times, data.chain.switch
        self.ends = self.events[self.events.index("stockout") + 1 :]
        self.meetings = {meeting.before.ends: meeting for meeting in data.chain.meetings}
        self.in_full = data.chain.code(data.chain.option_that_skips(None))  # the option with every phase
        self.stock_uses_ends = any(self.equations.stock_uses(name) for name in (*self.ends, "cycles"))
        may_run_dry = any(link.phase.may_run_dry for link in data.chain.links)
        is_slow = not data.equations.is_elementary or "written_off" in data.controls or may_run_dry
        # The slope of a gap between two phases is exact under elementary laws. That of the order never is.
        self._root = RootSearch(tolerance, data.equations.is_elementary, is_slow and not data.shape)
        self._order_root = RootSearch(tolerance, False, not data.shape)

    def of(self, decisions: Policies) -> Policies:
        data, given = self.data, Policies(decisions)
        if "written_off" in data.controls:
            given.setdefault("written_off", _ZERO)
        if "order_quantity" in given:
            return self.with_order(given, given.pop("order_quantity"))
        policies = self.with_events(given)
        if not (self.partial.round_up and "written_off" in data.controls):
            return policies
        order, numbers = self.order_quantity(policies), data.numbers
        allowed = np.maximum(order, numbers.get("ordering.minimum", 0.0))
        if "ordering.pack" in numbers:
            packs = np.maximum(allowed / numbers["ordering.pack"], 1)
            allowed = numbers["ordering.pack"] * (np.ceil(packs - 1e-9) if self.partial.round_up == "whole" else packs)
        allowed = np.where(policies.stockout < policies.cycle_length, order, allowed)
        if data.shape or math.prod(policies.shape) <= _FEW:
            return self.with_order(given, allowed)
        in_order = policies.stockout <= policies.cycle_length * (1 + 1e-9)
        return self._raised(given, policies, allowed, in_order & (allowed - order > self.tolerance * allowed))

    def _raised(self, given: Policies, policies: Policies, order: Array, short: Array) -> Policies:
        """The policies with those that are `short` of their `order` raised to it."""
        shape, changed = policies.shape, {}
        if not len(rows := np.flatnonzero(flattened(short, shape))):
            return policies
        few = given.changed({name: policies[name] for name in given if name in self.ends}).flat(shape).take(rows)
        finished = self.with_order(few, flattened(order, shape)[rows])
        for name in policies.keys() & {*self.events, "storage", "written_off"}:
            levels = flattened(policies[name], shape).astype(np.result_type(policies[name], finished[name]))
            levels[rows] = finished[name]
            changed[name] = levels.reshape(shape)
        return policies.changed(changed)

    def order_quantity(self, policies: Policies) -> Array:
        known = known_of(self.data, policies, ledger(self.data, policies, self.counts, only_order=True))
        for name in ("peak_backlog", "order_quantity"):
            known[name] = ARRAYS.evaluate(self.chain.quantities[name], known)
        return np.asarray(known["order_quantity"])[0]

    def with_order(self, given: Policies, order: Array) -> Policies:
        """The policies whose one open decision gives this order."""
        has_stock = "stockout" in given or self.switch in given
        has_end = not self.chain.waiting or any(name in given for name in self.ends)
        if has_stock and has_end and "written_off" not in given:
            return self.with_events(given)
        if has_end and {self.switch, "stockout"} <= given.keys() and np.all(given.storage == self.in_full):
            return self._with_surplus(self.with_events(given), order)
        name = "stockout" if not has_stock else self.ends[0] if not has_end else "written_off"
        low = self.with_events(given.changed({self.ends[0]: _ZERO})).stockout if name == self.ends[0] else _ZERO
        high = (
            given[next(end for end in self.ends if end in given)]
            if name == "stockout" and self.chain.waiting
            else np.inf
        )
        start = low if name == "written_off" else np.minimum(np.maximum(2 * low, 1.0), high)

        def gap(some: Policies, level: Array, _: object) -> tuple[Array, Amount]:
            trial = some.changed({name: level})
            wanted = trial.pop(_WANTED)
            amount = np.nan_to_num(self.order_quantity(self.with_events(trial)), nan=np.inf, posinf=np.inf)
            if name == "written_off":
                return np.where(np.abs(amount - wanted) <= self.tolerance * wanted, 0.0, amount - wanted), 1.0
            # On a logarithmic scale, the order is close to a straight line in the time.
            return np.log(amount / wanted), 1 / level

        found = self._order_root(gap, given.changed({_WANTED: order}), start, low, high)
        return self.with_events(given.changed({name: found}))

    def _with_surplus(self, policies: Policies, order: Array) -> Policies:
        """The policies that write off whatever their times leave over."""

        def gap(level: Array) -> tuple[Array, Amount]:
            short = -self._stock_gap(policies.changed({"written_off": level}))
            return np.where(np.abs(short) <= _ROUNDING * order, 0.0, short), 1.0

        return policies.changed({"written_off": find_root(gap, _ZERO, _ZERO, np.inf, self.tolerance, secant=True)})

    def with_events(self, given: Policies) -> Policies:
        if all(name in given for name in self.events):
            return given
        latest = next(given[name] for name in reversed(self.events) if name in given)
        policies = Policies(dict.fromkeys(self.events, latest)).changed(given)
        dependent = self.chain.waiting and self.stock_uses_ends
        for _ in range(_ROUNDS if dependent and (self.switch or "stockout" not in given) else 1):
            if "stockout" not in given:
                policies = self._at(policies, "stockout", self._stockout(policies))
            elif self.switch and self.switch not in given:
                policies = self._with_switch(policies.changed({"storage": given.storage}))
            policies = self._with_ends(policies, given)
        return policies

    def _at(self, policies: Policies, name: str, time: Array) -> Policies:
        tied = self.ends if name == "stockout" and not self.chain.waiting else ()
        return policies.changed(dict.fromkeys((name, *tied), time))

    def _with_ends(self, policies: Policies, given: Policies) -> Policies:
        if not self.chain.waiting:
            return self._at(policies, "stockout", policies.stockout)
        if self.partial.stretch:
            last = next(name for name in self.ends if name in given)
            policies = self._at(policies, last, np.maximum(given[last], policies.stockout))
        if "cycle_length" not in given:
            return self._at(policies, "cycle_length", self._cycle_length(policies))
        if self.ends[0] not in given:
            return self._at(policies, self.ends[0], self._restart(policies))
        return policies

    def _gap(self, meeting: Meeting, policies: Policies, memory: Memory | None = None) -> Array:
        """The level that the earlier phase leaves, less what the later one needs."""
        dynamics = Dynamics(self.data, policies, counts=self.counts)
        left, needed = (dynamics.reached(link, meeting.stock, self.counts, memory) for link in meeting[1:])
        is_exact = left[0] is left[-1] and needed[0] is needed[-1]
        return left[0] - needed[0] if is_exact else extrapolate(list(map(np.subtract, left, needed)))[0]

    def _stock_gap(self, policies: Policies, memory: Memory | None = None) -> Array:
        gap = self._gap(self.meetings[self.switch], policies, memory)
        return np.nan_to_num(gap, nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    def _with_switch(self, policies: Policies) -> Policies:
        chain, (stock, before, after), memory = self.chain, self.meetings[self.switch], Memory()

        def gap(some: Policies, time: Array, rows: Array | None) -> tuple[Array, Amount]:
            dynamics = Dynamics(self.data, trial := self._at(some, self.switch, time))
            slope = dynamics.change(before, stock, time) - dynamics.change(after, stock, time)
            return np.where(some[_NEEDED], self._stock_gap(trial, memory.of(rows)), 0.0), slope

        needed = in_full = policies.storage == self.in_full
        if (without_lead := chain.option_that_skips(before)) and in_full.any():
            needed = in_full & (self._stock_gap(self._at(policies, self.switch, _ZERO)) < 0)
        elif in_full.all():
            needed = np.ones((), dtype=bool)
        skips_main = policies.storage == chain.code(chain.option_that_skips(after)) if without_lead else False
        switch = np.where(needed | skips_main, policies.stockout, 0.0)
        if needed.any():
            ignored = (self.switch, *(() if self.stock_uses_ends else self.ends))
            switch = self._root(gap, policies.changed({_NEEDED: needed}), switch, _ZERO, switch, ignored)
        changes = {self.switch: switch}
        if without_lead and self.partial.may_skip_lead:
            changes["storage"] = np.where(in_full & ~needed, chain.code(without_lead), policies.storage)
        return policies.changed(changes)

    def _stockout(self, policies: Policies) -> Array:
        (stock, _, main), memory = self.meetings[self.switch], Memory()

        def shortfall(some: Policies, time: Array, rows: Array | None) -> tuple[Array, Amount]:
            dynamics = Dynamics(self.data, trial := self._at(some, "stockout", time))
            slope = -dynamics.change(main, stock, time) * np.exp(dynamics.hazard_in(main, stock))
            return -self._stock_gap(trial, memory.of(rows)), slope

        switch = policies[self.switch]
        latest = np.maximum(self.data.numbers["demand.lasts_until"], switch)
        return self._root(shortfall, policies, switch, switch, latest)

    def _cycle_length(self, policies: Policies) -> Array:
        """When the supply has cleared the backlog."""
        meeting, restart = self.meetings[self.ends[0]], policies[self.ends[0]]

        def gap(some: Policies, time: Array, _: object) -> tuple[Array, Amount]:
            trial = self._at(some, "cycle_length", time)
            return -self._gap(meeting, trial), -Dynamics(self.data, trial).change(meeting.after, meeting.stock, time)

        # Where the surplus dies away, a backlog that is still there will never be cleared.
        times = restart[..., None] * np.exp2(np.arange(60))
        rate = meeting.after.phase.rates[meeting.stock]
        surplus = np.abs(Dynamics(self.data, policies).at(rate, times)) + 0 * times
        spent = np.where(surplus <= 1e-17 * surplus[..., :1], times, np.inf).min(-1)
        latest = np.clip(self.data.numbers["demand.lasts_until"], restart, spent)
        return self._root(gap, policies, restart, restart, latest)

    def _restart(self, policies: Policies) -> Array:
        """When the supply must start again, to have cleared the backlog at the cycle's end."""
        stock, before, after = meeting = self.meetings[self.ends[0]]

        def gap(some: Policies, time: Array, _: object) -> tuple[Array, Amount]:
            dynamics = Dynamics(self.data, trial := self._at(some, self.ends[0], time))
            waiting = dynamics.change(before, stock, time, wait=time - some.stockout)
            return self._gap(meeting, trial), waiting - dynamics.change(after, stock, time)

        latest = np.maximum(policies.cycle_length, policies.stockout)
        return self._root(gap, policies, latest, policies.stockout, latest)

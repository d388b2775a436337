"""Work out the decisions that a policy leaves open, since stock and backlog are continuous."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.stocks.chain import Meeting
from perishopt.simulation.dynamics import Dynamics, Memory, known_of
from perishopt.simulation.expressions import ARRAYS
from perishopt.simulation.ledger import ledger
from perishopt.simulation.numerics import MOST_STEPS, Amount, Array, extrapolate, find_root, root_steps
from perishopt.simulation.policies import Policies, Policy, flattened

_ZERO = np.zeros(())
_ROUNDING = 1e-9  # of an order; less than this is not written off
_FEW, _STAGES, _ROUGH = 300, (8, 40), 1e-5  # a root to a rough tolerance is not worth more steps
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
    """The few policies of a grid that need many steps go on without the others."""
    followed = followed_decisions(data, partial.decisions)
    may_run_dry = any(link.phase.may_run_dry for link in data.chain.links)
    slow_roots = not data.equations.is_elementary or "written_off" in data.controls or may_run_dry
    staged = slow_roots and _is_grid(data, followed)
    stages = _STAGES if tolerance >= _ROUGH else (*_STAGES[:-1], MOST_STEPS)
    found = _in_stages(
        data, replace(partial, decisions=followed), counts, tolerance, stages if staged else (MOST_STEPS,)
    )
    return found.changed({name: levels for name, levels in partial.decisions.items() if name not in followed})


def followed_decisions(data: Data, decisions: Policies) -> Policies:
    """Those that the course of a cycle depends on. Policies that differ only in the others share its arrays."""
    idle = data.equations.only_in_accounts & data.instance.decisions.named.keys()
    return Policies({name: levels for name, levels in decisions.items() if name not in idle})


def _in_stages(data: Data, partial: Partial, counts: Sequence[int], tolerance: float, steps: Sequence[int]) -> Policies:
    solver = _Solver(data, partial, counts, tolerance, steps[0])
    policies = _completed(solver)
    if len(steps) == 1 or np.all(solver.settled):
        return policies
    late = np.flatnonzero(~flattened(solver.settled, policies.shape))
    rest = replace(partial, decisions=partial.decisions.flat(policies.shape).take(late))
    return _with_rows(data, policies, late, _in_stages(data, rest, counts, tolerance, steps[1:]))


def _with_rows(data: Data, policies: Policies, rows: Array, finished: Policies) -> Policies:
    """The policies with some of them, counted as if they were flat, completed otherwise."""
    shape, changed = policies.shape, {}
    for name in policies.keys() & {*data.chain.times, "storage", "written_off"}:
        levels = flattened(policies[name], shape).astype(np.result_type(policies[name], finished[name]))
        levels[rows] = finished[name]
        changed[name] = levels.reshape(shape)
    return policies.changed(changed)


def _is_grid(data: Data, decisions: Policies) -> bool:
    """Whether they are many, and of one instance."""
    return math.prod(decisions.shape) > _FEW and not data.shape


def _raised(solver: "_Solver", given: Policies, policies: Policies, order: Array, short: Array) -> Policies:
    """A grid's policies with those that are `short` of their `order` raised to it, each distinct one once."""
    shape = policies.shape
    if not len(rows := np.flatnonzero(flattened(short, shape))):
        return policies
    few = given.changed({name: policies[name] for name in given if name in solver.ends}).flat(shape).take(rows)
    _, firsts, places = np.unique(np.array([*few.values()]), axis=1, return_index=True, return_inverse=True)
    patient = _Solver(solver.data, solver.partial, solver.counts, solver.tolerance, _STAGES[-1])
    finished = patient.with_order(few.take(firsts), flattened(order, shape)[rows[firsts]])
    return _with_rows(solver.data, policies, rows, finished.flat().take(places.ravel()))


def _completed(solver: "_Solver") -> Policies:
    data, partial, given = solver.data, solver.partial, Policies(solver.partial.decisions)
    if "written_off" in data.controls:
        given.setdefault("written_off", _ZERO)
    if "order_quantity" in given:
        return solver.with_order(given, given.pop("order_quantity"))
    policies = solver.with_events(given)
    if partial.round_up and "written_off" in data.controls:
        order, numbers = solver.order_quantity(policies), data.numbers
        allowed = np.maximum(order, numbers.get("ordering.minimum", 0.0))
        if "ordering.pack" in numbers:
            packs = np.maximum(allowed / numbers["ordering.pack"], 1)
            allowed = numbers["ordering.pack"] * (np.ceil(packs - 1e-9) if partial.round_up == "whole" else packs)
        allowed = np.where(policies.stockout < policies.cycle_length, order, allowed)
        if _is_grid(data, policies):
            in_order = policies.stockout <= policies.cycle_length * (1 + 1e-9)
            return _raised(solver, given, policies, allowed, in_order & (allowed - order > solver.tolerance * allowed))
        return solver.with_order(given, allowed)
    return policies


class _Solver:
    def __init__(self, data: Data, partial: Partial, counts: Sequence[int], tolerance: float, steps: int) -> None:
        self.steps, self.settled = steps, np.ones((), dtype=bool)  # allowed for each root, and whether they sufficed
        self.data, self.partial, self.counts, self.tolerance = data, partial, counts, tolerance
        self.chain, self.equations = data.chain, data.equations
        self.events, self.switch = data.chain.times, data.chain.switch
        self.ends = self.events[self.events.index("stockout") + 1 :]
        self.meetings = {meeting.before.ends: meeting for meeting in data.chain.meetings}
        self.in_full = data.chain.code(data.chain.option_that_skips(None))  # the option with every phase
        self._memory: Memory = {}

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

        def gap(level: Array) -> tuple[Array, Amount]:
            amount = self.order_quantity(self.with_events(given.changed({name: level})))
            amount = np.nan_to_num(amount, nan=np.inf, posinf=np.inf)
            if name == "written_off":
                return np.where(np.abs(amount - order) <= self.tolerance * order, 0.0, amount - order), 1.0
            # On a logarithmic scale, the order is close to a straight line in the time.
            return np.log(amount / order), 1 / level

        found, done = root_steps(gap, start, low, high, self.tolerance, True, self.steps)
        self.settled = self.settled & done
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
        dependent = self.chain.waiting and any(self.equations.stock_uses(name) for name in self.ends)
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

    def _root(self, gap: Callable[[Array], tuple[Array, Amount]], start: Array, low: Amount, high: Amount) -> Array:
        """The slope of a gap is exact under elementary laws, and otherwise a first guess."""
        root, done = root_steps(gap, start, low, high, self.tolerance, not self.equations.is_elementary, self.steps)
        self.settled = self.settled & done
        return root

    def _gap(self, meeting: Meeting, policies: Policies) -> Array:
        """The level that the earlier phase leaves, less what the later one needs."""
        dynamics = Dynamics(self.data, policies, counts=self.counts)
        left, needed = (dynamics.reached(link, meeting.stock, self.counts, self._memory) for link in meeting[1:])
        is_exact = left[0] is left[-1] and needed[0] is needed[-1]
        return left[0] - needed[0] if is_exact else extrapolate(list(map(np.subtract, left, needed)))[0]

    def _stock_gap(self, policies: Policies) -> Array:
        gap = self._gap(self.meetings[self.switch], policies)
        return np.nan_to_num(gap, nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    def _with_switch(self, policies: Policies) -> Policies:
        chain, (stock, before, after) = self.chain, self.meetings[self.switch]

        def gap(time: Array) -> tuple[Array, Amount]:
            dynamics = Dynamics(self.data, trial := self._at(policies, self.switch, time))
            slope = dynamics.change(before, stock, time) - dynamics.change(after, stock, time)
            return np.where(needed, self._stock_gap(trial), 0.0), slope

        needed = in_full = policies.storage == self.in_full
        if (without_lead := chain.option_that_skips(before)) and in_full.any():
            needed = in_full & (self._stock_gap(self._at(policies, self.switch, _ZERO)) < 0)
        elif in_full.all():
            needed = np.ones((), dtype=bool)
        skips_main = policies.storage == chain.code(chain.option_that_skips(after)) if without_lead else False
        start = np.where(needed | skips_main, policies.stockout, 0.0)
        changes = {self.switch: self._root(gap, start, _ZERO, start) if needed.any() else start}
        if without_lead and self.partial.may_skip_lead:
            changes["storage"] = np.where(in_full & ~needed, chain.code(without_lead), policies.storage)
        return policies.changed(changes)

    def _stockout(self, policies: Policies) -> Array:
        stock, _, main = self.meetings[self.switch]

        def shortfall(time: Array) -> tuple[Array, Amount]:
            dynamics = Dynamics(self.data, trial := self._at(policies, "stockout", time))
            return -self._stock_gap(trial), -dynamics.change(main, stock, time) * np.exp(
                dynamics.hazard_in(main, stock)
            )

        switch = policies[self.switch]
        return self._root(shortfall, switch, switch, np.maximum(self.data.numbers["demand.lasts_until"], switch))

    def _cycle_length(self, policies: Policies) -> Array:
        """When the supply has cleared the backlog."""
        meeting, restart = self.meetings[self.ends[0]], policies[self.ends[0]]

        def gap(time: Array) -> tuple[Array, Amount]:
            trial = self._at(policies, "cycle_length", time)
            return -self._gap(meeting, trial), -Dynamics(self.data, trial).change(meeting.after, meeting.stock, time)

        # Where the surplus dies away, a backlog that is still there will never be cleared.
        times = restart[..., None] * np.exp2(np.arange(60))
        rate = meeting.after.phase.rates[meeting.stock]
        surplus = np.abs(Dynamics(self.data, policies).at(rate, times)) + 0 * times
        spent = np.where(surplus <= 1e-17 * surplus[..., :1], times, np.inf).min(-1)
        return self._root(gap, restart, restart, np.clip(self.data.numbers["demand.lasts_until"], restart, spent))

    def _restart(self, policies: Policies) -> Array:
        """When the supply must start again, to have cleared the backlog at the cycle's end."""
        stock, before, after = meeting = self.meetings[self.ends[0]]

        def gap(time: Array) -> tuple[Array, Amount]:
            dynamics = Dynamics(self.data, trial := self._at(policies, self.ends[0], time))
            waiting = dynamics.change(before, stock, time, wait=time - policies.stockout)
            return self._gap(meeting, trial), waiting - dynamics.change(after, stock, time)

        latest = np.maximum(policies.cycle_length, policies.stockout)
        return self._root(gap, latest, policies.stockout, latest)

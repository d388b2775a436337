"""Work out the decisions that a policy leaves open, since stock and backlog are continuous."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.equations.names import event_names
from perishopt.simulation.cells import Cells
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.expressions import per_cell
from perishopt.simulation.ledger import ledger
from perishopt.simulation.numerics import MOST_STEPS, Amount, Array, extrapolate, find_root, root_steps
from perishopt.simulation.policies import BOTH, OWN, RENTED, Policies, Policy, flattened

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
    may_use_own_alone: bool = False  # a lot for both warehouses that fits the own one is stored there
    stretch: bool = False  # an end of the shortage that comes before the stockout is moved to it
    # Without a shortage, the order is raised to the least that is allowed, or on to whole packs.
    round_up: Literal["least", "whole"] | None = None


def partial_of(data: Data, policy: Policy) -> Partial:
    """A policy as results give it."""
    decisions = {name: level for name, level in policy.items() if name not in ("cycles", "packs")}
    if data.instance.rented:
        decisions.setdefault("rented_empty", policy["stockout"] if policy["storage"] == "rented" else 0.0)
    return Partial(Policies.of([decisions]))


def complete(data: Data, partial: Partial, counts: Sequence[int], tolerance: float) -> Policies:
    """The few policies of a grid that need many steps go on without the others."""
    followed = followed_decisions(data, partial.decisions)
    production = data.instance.production
    slow_roots = data.equations.varying or "written_off" in data.controls or (production and production.rate)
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
    for name in policies.keys() & {*event_names(data.instance), "storage", "written_off"}:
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
        self.instance, self.equations = data.instance, data.equations
        self.events = event_names(data.instance)
        self.switch = self.events[0] if self.events[0] != "stockout" else ""
        self.ends = self.events[self.events.index("stockout") + 1 :]

    def order_quantity(self, policies: Policies) -> Array:
        totals = ledger(self.data, policies, self.counts)
        backlog = 0.0 if self.instance.production else totals["backlog"]
        return np.asarray(totals["delivered"] + totals["made"] + backlog)[0]

    def with_order(self, given: Policies, order: Array) -> Policies:
        """The policies whose one open decision gives this order."""
        has_stock = "stockout" in given or self.switch in given
        has_end = not self.instance.shortage or any(name in given for name in self.ends)
        if has_stock and has_end and "written_off" not in given:
            return self.with_events(given)
        if has_end and {self.switch, "stockout"} <= given.keys() and self._switch_sets_order(given):
            return self._with_surplus(self.with_events(given), order)
        name = "stockout" if not has_stock else self.ends[0] if not has_end else "written_off"
        low = self.with_events(given.changed({self.ends[0]: _ZERO})).stockout if name == self.ends[0] else _ZERO
        high = (
            given[next(end for end in self.ends if end in given)]
            if name == "stockout" and self.instance.shortage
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

    def _switch_sets_order(self, given: Policies) -> bool:
        return self.instance.production is not None or bool(np.all(given.storage == BOTH))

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
        dependent = self.instance.shortage and any(self.equations.stock_uses(name) for name in self.ends)
        for _ in range(_ROUNDS if dependent and (self.switch or "stockout" not in given) else 1):
            if "stockout" not in given:
                policies = self._at(policies, "stockout", self._stockout(policies))
            elif self.switch and self.switch not in given:
                policies = self._with_switch(policies.changed({"storage": given.storage}))
            policies = self._with_ends(policies, given)
        return policies

    def _at(self, policies: Policies, name: str, time: Array) -> Policies:
        tied = self.ends if name == "stockout" and not self.instance.shortage else ()
        return policies.changed(dict.fromkeys((name, *tied), time))

    def _with_ends(self, policies: Policies, given: Policies) -> Policies:
        if not self.instance.shortage:
            return self._at(policies, "stockout", policies.stockout)
        if self.partial.stretch:
            last = next(name for name in self.ends if name in given)
            policies = self._at(policies, last, np.maximum(given[last], policies.stockout))
        if "cycle_length" not in given:
            return self._at(policies, "cycle_length", self._cycle_length(policies))
        if self.instance.production and "production_restart" not in given:
            return self._at(policies, "production_restart", self._restart(policies))
        return policies

    def _limit(self, policies: Policies, measure: Callable[[Dynamics], Array]) -> Array:
        return extrapolate([measure(each) for each in Dynamics(self.data, policies, 1).on(self.counts)])[0]

    def _root(self, gap: Callable[[Array], tuple[Array, Amount]], start: Array, low: Amount, high: Amount) -> Array:
        root, done = root_steps(gap, start, low, high, self.tolerance, bool(self.equations.varying), self.steps)
        self.settled = self.settled & done
        return root

    def _rates(self, policies: Policies, time: Array) -> tuple[Amount, Amount]:
        """The demand and the output at a time, without any stock."""
        dynamics, output = Dynamics(self.data, policies, 1), self.equations.output
        demand, made = (dynamics.at(tree, per_cell(time)) if tree else 0.0 for tree in (self.equations.demand, output))
        return tuple(rate[..., 0] if np.ndim(rate) else rate for rate in (demand, made))  # type: ignore[index,return-value]

    def _stock_gap(self, policies: Policies) -> Array:
        """The own stock at the switch, less what is needed from there to the stockout."""

        def gap(dynamics: Dynamics) -> Array:
            there = dynamics.producing().runs["own"] if self.instance.production else dynamics.idle()
            return there.reached - dynamics.drawing().runs["own"].reached

        return np.nan_to_num(self._limit(policies, gap), nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    def _with_switch(self, policies: Policies) -> Policies:
        def gap(time: Array) -> tuple[Array, Amount]:
            trial = self._at(policies, self.switch, time)
            return np.where(needed, self._stock_gap(trial), 0.0), self._rates(trial, time)[made]

        made = self.instance.production is not None
        needed = made or (policies.storage == BOTH) & (self._stock_gap(self._at(policies, self.switch, _ZERO)) < 0)
        start = np.where(needed | (policies.storage == RENTED), policies.stockout, 0.0)
        switch = self._root(gap, start, _ZERO, start) if np.any(needed) else start
        fits = (policies.storage == BOTH) & np.logical_not(needed) & self.partial.may_use_own_alone
        return policies.changed({self.switch: switch, "storage": np.where(fits, OWN, policies.storage)})

    def _stockout(self, policies: Policies) -> Array:
        def shortfall(time: Array) -> tuple[Array, Amount]:
            trial = self._at(policies, "stockout", time)
            dynamics = Dynamics(self.data, trial, self.counts[0])
            hazard = dynamics.hazard("own", dynamics.cells(policies.switch, time))
            return -self._stock_gap(trial), self._rates(trial, time)[0] * np.exp(
                0 if hazard is None else hazard.sum(-1)
            )

        latest = np.maximum(self.data.numbers["demand.lasts_until"], policies.switch)
        return self._root(shortfall, policies.switch, policies.switch, latest)

    def _backlog_gap(self, policies: Policies) -> Array:
        """What production clears after its restart, less the backlog."""

        def gap(dynamics: Dynamics) -> Array:
            short, _, share = dynamics.short()
            return dynamics.recovering().runs["backlog"].reached - short.cells.total(short.demand * share)

        return self._limit(policies, gap)

    def _cycle_length(self, policies: Policies) -> Array:
        def gap(time: Array) -> tuple[Array, Amount]:
            demand, output = self._rates(trial := self._at(policies, "cycle_length", time), time)
            return self._backlog_gap(trial), output - demand

        # Where the surplus dies away, a backlog that is still there will never be cleared.
        restart, dynamics = policies.supply, Dynamics(self.data, policies, 1)
        times = restart[..., None] * np.exp2(np.arange(60))
        probes = Cells(np.concatenate([times / 2, times[..., -1:]], -1), times, times, times.shape[-1])
        surplus = np.abs(dynamics.surplus(probes, dynamics.demand(probes))) + 0 * times
        spent = np.where(surplus <= 1e-17 * surplus[..., :1], times, np.inf).min(-1)
        return self._root(gap, restart, restart, np.clip(self.data.numbers["demand.lasts_until"], restart, spent))

    def _restart(self, policies: Policies) -> Array:
        def gap(time: Array) -> tuple[Array, Amount]:
            assert self.equations.share
            demand, output = self._rates(trial := self._at(policies, "production_restart", time), time)
            first_wait = per_cell(time - policies.stockout)
            share = Dynamics(self.data, trial, 1).at(self.equations.share, per_cell(policies.stockout), wait=first_wait)
            return -self._backlog_gap(trial), output - demand * (1 - (share[..., 0] if np.ndim(share) else share))  # type: ignore[index]

        latest = np.maximum(policies.cycle_length, policies.stockout)
        return self._root(gap, latest, policies.stockout, latest)

"""Starts near a solution, from which a local solver can reach what it could not see from the solution itself."""

import math
from dataclasses import replace

import numpy as np

from perishopt.engine.coarse.coarse_search import COARSE_CELLS, ROUGHLY_EQUAL, CoarseSearch, Sample
from perishopt.engine.coarse.controls import free_controls
from perishopt.engine.coarse.waves import periods_in
from perishopt.instances.equations.names import event_names
from perishopt.instances.schema import sign
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import Priced, price_on

_SHIFTS = np.delete(np.arange(-6, 7), 6) / 2  # in periods; the square of a wave has half its period
_SHARES, _EVERY_FEW = np.linspace(0, 1, 33), np.arange(33) % 8 == 0
_IDLE, _CLOSE = 1e-9, 0.01  # of the costs
_NOTHING = 1e-7  # of the usual demand
_NUDGES = np.array([-1e-2, -1e-4, -1e-6, 1e-6, 1e-4, 1e-2])  # of a decision's range


def restarts_around(solution: Sample, coarse: CoarseSearch) -> list[Sample]:
    """Only those that are known to be feasible have a finite loss."""
    starts = _selling_a_little(solution, coarse)
    if solution.priced.data.equations.varying:
        starts += _in_other_periods(solution) + _with_one_decision_moved(solution)
    return starts


def _selling_a_little(solution: Sample, coarse: CoarseSearch) -> list[Sample]:
    """The best times of the grid just beside a solution that sells nothing.

    Without demand the times have no slope, yet they decide whether the first sales pay.
    """
    data, start = solution.priced.data, solution.start
    if start["sold"] + start["lost"] > _NOTHING * coarse.grid.scales.order / coarse.grid.centre * start["cycle_length"]:
        return []
    starts, template = [], coarse.grid.policies
    held = {
        name: np.full((1, 1, 1, 1), start[name])
        for name in data.controls
        if name in template.decisions and name in start
    }
    for name, control in free_controls(data).items():
        if control.integer or math.isinf(control.highest):
            continue
        levels = start[name] + (control.highest - control.lowest) * _NUDGES
        levels = levels[(control.lowest <= levels) & (levels <= control.highest)].reshape(-1, 1, 1, 1)
        priced = coarse.price_policies(replace(template, decisions=template.decisions.changed(held | {name: levels})))
        loss, violation = coarse.judge(priced, ROUGHLY_EQUAL)
        selling = (violation <= 1e-9) & (priced.quantities["sold"] > 0)
        for place, row in enumerate(np.where(selling, loss, np.inf).reshape(len(levels), -1)):
            if math.isfinite(least := float(row.min())):
                starts.append(Sample(priced, place * len(row) + int(row.argmin()), least))
    return starts


def _in_other_periods(solution: Sample) -> list[Sample]:
    """The policy, stretched so that its cycle ends at the same point of each nearby period of a wave."""
    factors = np.array([1 + shift / count for count in periods_in(solution) if count > 0.5 for shift in _SHIFTS])
    if not len(factors := factors[(factors > 0.3) & (factors < 2.2)]):
        return []
    policies, events = _copies(solution, len(factors)), event_names(solution.priced.data.instance)
    priced = _priced(solution, policies.changed({name: policies[name] * factors for name in events}))
    return _starts(priced, np.isfinite(priced.objective))


def _with_one_decision_moved(solution: Sample) -> list[Sample]:
    """To each other dip of the loss along a decision that is nearly as deep; or across its range if it has no effect.

    A rebate on backorders has no slope while nobody waits, yet at another level it may make waiting pay.
    """
    controls = {name: c for name, c in free_controls(solution.priced.data).items() if math.isfinite(c.highest)}
    if not controls:
        return []
    policies = _copies(solution, len(controls) * len(_SHARES))
    for place, (name, control) in enumerate(controls.items()):
        levels = control.lowest + _SHARES * (control.highest - control.lowest)
        policies[name].reshape(len(controls), -1)[place] = np.round(levels) if control.integer else levels
    priced = _priced(solution, policies)
    loss = sign(priced.data.instance) * priced.objective.reshape(len(controls), -1)
    own = np.array([[(solution.start[name] - c.lowest) / (c.highest - c.lowest)] for name, c in controls.items()])
    near, dips = np.abs(_SHARES - own) <= 2 * _SHARES[1], np.zeros(loss.shape, dtype=bool)
    with np.errstate(invalid="ignore"):
        idle = np.ptp(loss, axis=1, keepdims=True) <= _IDLE * solution.gross
        dips[:, 1:-1] = loss[:, 1:-1] < np.minimum(loss[:, :-2], loss[:, 2:]) - _IDLE * solution.gross
        dips &= ~near & (loss <= np.where(near, loss, np.inf).min(1, keepdims=True) + _CLOSE * solution.gross)
    return _starts(priced, (dips | (idle & _EVERY_FEW)).ravel())


def _copies(solution: Sample, count: int) -> Policies:
    return solution.priced.policies.take([solution.index] * count)


def _priced(solution: Sample, policies: Policies) -> Priced:
    return price_on(solution.priced.data, Partial(policies), COARSE_CELLS, 1e-5)


def _starts(priced: Priced, wanted: Array) -> list[Sample]:
    return [Sample(priced, index, math.inf) for index in np.flatnonzero(wanted).tolist()]

"""The limits at the open ends of the decisions: a vanishing cycle, an endless one, and endless stock.

An objective that keeps improving toward one of them has no optimum. A policy far along the way stands for the limit.
"""

from dataclasses import replace

import numpy as np

from perishopt.engine.coarse.coarse_search import TIE, CoarseSearch, Sample
from perishopt.engine.coarse.confirmation import best_confirmed, confirm
from perishopt.engine.coarse.start_grid import StartGrid, given_in
from perishopt.simulation.policies import Policies

_CLOSE = 0.15  # the share of its costs by which a limit may still improve beyond the grid
_BEYOND = np.array([1e1, 1e2, 1e3, 1e4])  # times the longest cycle of the grid
_MOST_TRIED = 4
_FIRST_SHORTAGES = 2.0 ** np.arange(-8, 8.5, 0.5)  # in natural cycles
_ZOOMS, _STEPS = 3, np.arange(-4, 5) / 4


def best_limit(coarse: CoarseSearch, incumbent: float) -> Sample | None:
    """The best of the limits that could beat a loss of `incumbent`, evaluated accurately."""
    ends = [_confirmed(coarse, end) for end in coarse.ends() if end.could_beat(incumbent)]
    best = min(filter(None, ends), key=lambda sample: sample.loss, default=None)
    best = best and _at_its_best_stockout(coarse, best)
    if best and abs(best.loss - incumbent) < _CLOSE * best.gross:
        return _beyond(coarse, best) or best
    return best


def is_extreme(sample: Sample, grid: StartGrid) -> bool:
    """Whether a policy stands for a limit. Where demand explodes, only its order tells."""
    ordinary = grid.shortest * 100 < sample.policy["cycle_length"] < grid.endless
    exploded = grid.explodes and sample.start["order_quantity"] > grid.endless_stock
    exploded = exploded or bool(grid.holds_for_ever(sample.start["stockout"]))
    return not ordinary or exploded or bool(grid.piles_up_stock(sample.start))


def falls_toward(coarse: CoarseSearch, limit: Sample) -> bool:
    """Whether the objective improves toward a limit. If it is flat, an ordinary policy is just as good."""
    ordinary = coarse.ordinary()
    if ordinary and ordinary.loss < limit.loss - TIE * ordinary.gross:  # perhaps only with a part of a pack
        ordinary = confirm(coarse, ordinary, improve=False)
    return ordinary is None or not coarse.feasible.any() or limit.loss < ordinary.loss - TIE * ordinary.gross


def _confirmed(coarse: CoarseSearch, end: Sample) -> Sample | None:
    """The first of the best policies at an end that holds. One on a border may prove to lie just beyond it."""
    alike = coarse.feasible & coarse.at_end & (coarse.place == coarse.place[end.index])
    ranked = coarse.by_loss[alike[coarse.by_loss]][:_MOST_TRIED].tolist()
    return next(filter(None, (confirm(coarse, coarse.sample(i)) for i in dict.fromkeys([end.index, *ranked]))), None)


def _at_its_best_stockout(coarse: CoarseSearch, end: Sample) -> Sample:
    """Where demand dies away, it matters even in an endless shortage how long the stock lasted."""
    template, stockout = coarse.grid.policies, end.policy["stockout"]
    is_free = "stockout" in template.decisions and coarse.problem.instance.fix.stockout is None
    if not (is_free and coarse.grid.scales.fades and 0 < stockout < end.policy["cycle_length"] / 100):
        return end
    decisions = given_in(template, end.priced.policies.take([end.index]))
    for zoom in range(_ZOOMS):
        trials = decisions.changed({"stockout": end.policy["stockout"] * 8 ** (_STEPS / 4**zoom)})
        end = best_confirmed(coarse, replace(template, decisions=trials, round_up="whole"), at_end=True) or end
    return end


def _beyond(coarse: CoarseSearch, end: Sample) -> Sample | None:
    """The best of some still longer cycles, if it does clearly better. Costs can fade very slowly."""
    if coarse.grid.longest < coarse.grid.reach or end.policy["cycle_length"] < coarse.grid.longest / 2:
        return None
    template = coarse.grid.policies
    decisions = given_in(template, end.priced.policies.take([end.index]))
    endless = {"stockout", coarse.grid.measures} & decisions.keys()
    longer = {name: decisions[name] * _BEYOND for name in endless if decisions[name][0] > coarse.grid.longest / 100}
    best = best_confirmed(coarse, replace(template, decisions=decisions.changed(longer), round_up="whole"), True)
    doubt = 10 * max(float(best.priced.error[best.index]), 1e-6) * best.gross if best else 0.0
    return best if best and best.loss + doubt < end.loss else None


def exploding_gain(coarse: CoarseSearch) -> Sample | None:
    """The longest cycle with the best shortage at its end, if that makes a profit. The grid has no such policies.

    Demand that explodes nearly all comes at the cycle's end, so a short shortage there can decide the profit.
    """
    grid, instance = coarse.grid, coarse.problem.instance
    if not (instance.shortage and instance.objective == "profit" and grid.explodes):
        return None
    template, ordinary = grid.policies, coarse.ordinary()
    if ordinary is None or not template.stretch or "stockout" not in template.decisions or instance.fix.stockout:
        return None
    known = ordinary.priced.policies.take([ordinary.index])
    longest = grid.longest_stock
    decisions = Policies({name: known[name] for name in template.decisions} | {grid.measures: np.array([longest])})
    best, lengths = None, grid.centre * _FIRST_SHORTAGES
    for zoom in range(1 + _ZOOMS):
        trials = decisions.changed({"stockout": np.maximum(longest - lengths, 0.0)})
        if (best := best_confirmed(coarse, replace(template, decisions=trials), at_end=True)) is None:
            return None
        lengths = (longest - best.policy["stockout"]) * 2 ** (_STEPS / 2 / 4**zoom)
    return best if best and best.loss < min(ordinary.loss, 0.0) - ordinary.gross else None

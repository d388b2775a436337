"""Demand that explodes nearly all comes at the cycle's end, so a short shortage there can decide the profit."""

from dataclasses import replace

import numpy as np

from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample
from perishopt.engine.coarse.confirmation import best_confirmed
from perishopt.simulation.policies import Policies

_FIRST_SHORTAGES = 2.0 ** np.arange(-8, 8.5, 0.5)  # in natural cycles
_ZOOMS, _STEPS = 3, np.arange(-4, 5) / 4


def endless_gain(coarse: CoarseSearch) -> Sample | None:
    """The longest cycle with the best shortage at its end, if that makes a profit. The grid has no such policies."""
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

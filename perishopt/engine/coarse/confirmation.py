"""Price a policy of the coarse search accurately, before a verdict rests on it."""

from dataclasses import replace

import numpy as np

from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample
from perishopt.engine.coarse.controls import free_controls
from perishopt.engine.coarse.start_grid import given_in
from perishopt.simulation.completion import Partial
from perishopt.simulation.pricing import Priced, price_accurately

_CONFIRMING_ZOOMS = 6


def confirm(coarse: CoarseSearch, sample: Sample, improve: bool = True) -> Sample | None:
    """The sample priced accurately, at the best controls nearby; None if it proves infeasible."""
    template, known = coarse.grid.policies, sample.priced.policies.take([sample.index])
    decisions = given_in(template, known)
    at_end = bool(known.cycle_length[0] >= coarse.grid.endless or coarse.grid.holds_for_ever(known.stockout[0]))
    best = best_confirmed(coarse, replace(template, decisions=decisions, round_up="whole"), at_end)
    controls = free_controls(coarse.problem.data).items() if improve else ()
    for zoom in range(_CONFIRMING_ZOOMS):
        for name, control in controls:
            width = min(control.highest - control.lowest, 8 * decisions[name][0] if name == "ending_stock" else np.inf)
            levels = np.clip(
                decisions[name] + width / 4 ** (zoom + 2) * np.arange(-4, 5), control.lowest, control.highest
            )
            trials = decisions.changed({name: np.unique(np.round(levels) if control.integer else levels)})
            best = best_confirmed(coarse, replace(template, decisions=trials, round_up="whole"), at_end)
            if best is None:
                return None
            decisions[name] = best.priced.policies[name][[best.index]]
    return best


def best_confirmed(coarse: CoarseSearch, policies: Partial, at_end: bool) -> Sample | None:
    """The best of some policies that is feasible when priced accurately."""
    priced = price_accurately(coarse.problem.data, policies, 1e-8, coarse.needs_levels)
    if at_end and (whole := _with_whole_packs(policies, priced)):
        priced = price_accurately(coarse.problem.data, whole, 1e-8, coarse.needs_levels)
    # At the end of the grid, times are so large that their rounding upsets the balances.
    loss, violation = coarse.judge(priced, 0.0 if at_end else None)
    loss = np.where((violation <= 1e-8) & (priced.error <= 1e-3), loss, np.inf)
    index = int(np.argmin(loss))
    return Sample(priced, index, float(loss[index])) if np.isfinite(loss[index]) else None


def _with_whole_packs(policies: Partial, priced: Priced) -> Partial | None:
    """Policies with a shortage, their stockouts left to follow from the whole packs below and above the order."""
    short = priced.policies.stockout < priced.policies.cycle_length
    if "packs" not in priced.decisions or "stockout" not in policies.decisions or not short.all():
        return None
    if not (priced.excess["ordering.pack"] > 1e-8).any() or "fix.stockout" in priced.data.numbers:
        return None
    decisions = policies.decisions.flat().take(np.tile(np.arange(len(short)), 2))
    packs = np.append(np.floor(priced.decisions["packs"]), np.ceil(priced.decisions["packs"])).clip(1)
    decisions["order_quantity"] = packs * priced.data.numbers["ordering.pack"]
    del decisions["stockout"]
    return replace(policies, decisions=decisions, stretch=False)

"""More starts for the cases that could win, chosen once every case has a solution.

A case can have several local optima. The good policies that lie furthest from its solution are the likeliest to lead to
another, and so is the solution of a neighbouring case on their common border.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from perishopt.engine.coarse.coarse_search import CoarseSearch, Sample
from perishopt.engine.coarse.controls import free_controls
from perishopt.formulations.cases import CaseKey, case_codes, key_of
from perishopt.instances.schema import events
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies

_COULD_WIN, _WORTH_A_START, _TIE = 0.1, 0.25, 1e-7  # behind the best solution, as shares of its costs
_MOST_CASES, _MOST_RIVALS, _MOST_FROM_THE_GRID = 4, 2, 5
_APART = 0.1  # the least distance between starts
_ON_BORDER = 1e-6
_OTHER_SCALE = 1.5


def further_starts(
    coarse: CoarseSearch, among: Array, solutions: Mapping[CaseKey, Sample]
) -> dict[CaseKey, list[Sample]]:
    """By case. `among` says which policies of the coarse search may be used."""
    ranked = sorted(solutions, key=lambda key: solutions[key].loss)
    best, starts = solutions[ranked[0]], {}
    leaders = [key for key in ranked if solutions[key].loss <= best.loss + _COULD_WIN * best.gross][:_MOST_CASES]
    for key in leaders if coarse.grid.irregular else ():
        rivals = [solutions[other] for other in ranked if other != key]
        starts[key] = _far_from(solutions[key], rivals, coarse, among, best.loss + _WORTH_A_START * best.gross)
    for key in leaders if coarse.grid.irregular else ranked[:1]:
        own = solutions[key]
        for other in _cases_around(own, key) - {key}:
            # A neighbour that does worse than a policy on its own border has certainly missed its optimum.
            missed = other not in solutions or solutions[other].loss > own.loss + _TIE * own.gross
            if (missed or other in starts) and not any(own is start for start in starts.get(other, ())):
                starts.setdefault(other, []).append(own)
    return {key: own for key, own in starts.items() if own}


def cases_with_another_basin(coarse: CoarseSearch, among: Array, solutions: Mapping[CaseKey, Sample]) -> set[CaseKey]:
    """Those with a dip of the coarse search that could win, far from their solution.

    The first mesh can miss a narrow peak of a law. The model may then have no optimum in that dip, and its solution in
    a shorter cycle still passes the check. Waves have a mesh that follows them.
    """
    if not coarse.grid.irregular or coarse.problem.data.equations.wave_angles:
        return set()
    best, cases = min(solutions.values(), key=lambda solution: solution.loss), set()
    for basin in coarse.basins():
        if among[basin.index] and basin.loss <= best.loss + _COULD_WIN * best.gross:
            own = solutions.get(key := coarse.case_of(basin.index))
            if own is None or basin.policy["cycle_length"] > _OTHER_SCALE * own.policy["cycle_length"]:
                cases.add(key)
    return cases


def _cases_around(solution: Sample, key: CaseKey) -> set[CaseKey]:
    """Those that the solution falls into if its events come a little earlier or later."""
    data, start = solution.priced.data, solution.start
    names = events(data.instance)
    borders = [*data.breakpoints, *(start[f"moving.{index}"] for index in range(len(data.equations.moving)))]
    if not any(abs(start[name] - time) <= _ON_BORDER * time for name in names for time in borders):
        return set()
    factors = 1 + 2 * _ON_BORDER * np.array(list(itertools.product((-1, 1), repeat=len(names))))
    nudged = {name: np.full(len(factors), amount) for name, amount in start.items()}
    nudged |= {name: start[name] * column for name, column in zip(names, factors.T, strict=True)}
    return {key._replace(epochs=key_of(data, key.storage, code).epochs) for code in case_codes(data, nudged).tolist()}


def _far_from(own: Sample, rivals: list[Sample], coarse: CoarseSearch, among: Array, worst: float) -> list[Sample]:
    """Rivals and then policies of the grid, with a loss up to `worst`; each the furthest from those before it."""
    rivals = [rival for rival in rivals if rival.loss <= worst]
    good = np.flatnonzero(among & coarse.feasible & (coarse.loss <= worst))
    parts = [sample.priced.policies.take([sample.index]) for sample in (own, *rivals)]
    places = np.vstack([_places(coarse, part) for part in (*parts, coarse.priced.policies.take(good))])
    distance, chosen = np.linalg.norm(places - places[0], axis=1), []
    for end in [len(parts)] * _MOST_RIVALS + [len(places)] * _MOST_FROM_THE_GRID:
        if distance[furthest := int(distance[:end].argmax())] > _APART:
            chosen.append(furthest)
            distance = np.minimum(distance, np.linalg.norm(places - places[furthest], axis=1))
    return [rivals[i - 1] if i < len(parts) else coarse.sample(int(good[i - len(parts)])) for i in chosen]


def _places(coarse: CoarseSearch, policies: Policies) -> Array:
    """A row for each policy, in units in which 1 is a large change."""
    length = policies.cycle_length
    columns = [np.log(length), 2 * policies.stockout / length]
    for name, control in free_controls(coarse.problem.data).items():
        width = control.highest - control.lowest
        level = policies[name]
        columns.append(2 * level / width if width < np.inf else np.log1p(level / coarse.grid.scales.order))
    return np.stack(columns, 1)

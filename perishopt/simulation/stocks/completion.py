"""Find the parts of a policy that follow from the others, so that the cycle closes.

The unknowns are the carried openings, the values that a phase anticipates, and whatever else the caller lets move.
Gauss-Newton steps of least norm meet the closing of the cycle, the system's equations and the caller's targets.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from perishopt.instances.formulas.tree import Node, name
from perishopt.instances.stocks.description import Key, Run, drawn, key_of, label
from perishopt.instances.stocks.draws import Draws
from perishopt.instances.stocks.structure import Structure, integrals_in
from perishopt.simulation.expressions import ARRAYS, size_of
from perishopt.simulation.numerics import Amount, Array
from perishopt.simulation.stocks.cycle import TIME_SCALE, Cycle
from perishopt.simulation.stocks.endings import FoundLengths

Policies = Mapping[Key, Array]  # with a row for each policy, and perhaps a column for each draw
_NUDGE, _NOISE = 1e-6, 1e-8  # the relative step of a difference quotient, and a slope that is only rounding
_EASE_OF_AN_OPENING = 100.0  # how much more readily it moves than a decision
_MOST_FACTOR = 8.0  # by which one step changes a decision or a length
_HOPELESS = 0.05
_TINY = 1e-300


@dataclass(frozen=True)
class Freedom:
    """What a completion may change, and what it must meet besides the closing of the cycle."""

    bounds: Mapping[Key, tuple[float, float]] = field(default_factory=dict)  # of each part that may move
    targets: Mapping[Node, Array] = field(default_factory=dict)  # the expected value of some trees
    equations: bool = False  # whether to meet the system's own equality constraints
    least_stock: Array | bool = False  # for each policy, whether each floating stock must touch 0
    steps: int = 12


def openings_of(structure: Structure) -> dict[Key, tuple[float, float]]:
    return {f"{stock}.opening": (0.0, math.inf) for stock in structure.carried}


def stock_sizes(structure: Structure, amounts: Mapping[Key, Array]) -> dict[str, Array]:
    """How far each stock rises and falls in a cycle. A gap must be small against this, and not against a vast level."""
    stocks = structure.system.stocks
    sizes = {s: np.abs(1.01 * amounts[f"{s}.peak"] - amounts["lowest", s]) for s in stocks}
    largest = np.max(list(sizes.values()), 0) + _TINY
    # A stock that a policy leaves unused holds only a solver's noise, which is of the size of the others.
    return {s: np.where(size > 1e-6 * largest, np.maximum(size, 1e-3 * largest), largest) for s, size in sizes.items()}


class Completion:
    """`policies` and `slopes` are those of the last call of `settle`, from which the next one starts."""

    def __init__(self, structure: Structure, policies: Policies, draws: Draws, freedom: Freedom) -> None:
        self.structure, self.draws, self.freedom = structure, draws, freedom
        self.count = len(policies[TIME_SCALE])
        self.policies = {key: np.zeros(self.count) for key in openings_of(structure)}
        self.policies |= {key: np.array(values, dtype=float) for key, values in policies.items()}
        constraints = structure.system.constraints
        self._equations = [tree - name(f"target {place}") for place, tree in enumerate(freedom.targets)]
        self.policies |= {
            f"target {at}": each + np.zeros(self.count) for at, each in enumerate(freedom.targets.values())
        }
        if freedom.equations:
            self._equations += [tree for key, tree in structure.rules.items() if constraints[key].sense == "=="]
        self._ahead = [key_of(node) for node in structure.anticipated]
        self._integrals = set(integrals_in(*structure.anticipated, *self._equations))
        is_bound = bool(structure.carried or self._equations)
        self._moving = list(freedom.bounds) if is_bound else []
        self._guesses: dict[Run, Array] = {}
        self._lengths: FoundLengths = {}
        self._sizes: dict[Key, Array] = {}
        self.slopes = np.zeros((self.count, 0, len(freedom.bounds)))  # of the scaled gaps, by the moving parts
        self.misses = np.zeros(self.count)  # the largest of those gaps
        for key in self._ahead:
            self.policies[key] = self.policies[TIME_SCALE][:, None] * np.ones(len(draws))

    def of_some(self, members: Array) -> "Completion":
        """That of some of the policies, which goes on from where they stand, however far from closing."""
        some, least_stock = copy.copy(self), np.broadcast_to(self.freedom.least_stock, self.count)[members]
        some.count, some.freedom = len(members), replace(self.freedom, least_stock=least_stock)
        some.policies = {key: each[members] for key, each in self.policies.items()}
        some._guesses = {run: each[members] for run, each in self._guesses.items()}
        some._sizes = {key: each[members] for key, each in self._sizes.items()}
        some.slopes, some.misses, some._lengths = self.slopes[members], np.zeros(len(members)), {}
        return some

    @property
    def can_move(self) -> bool:
        """Whether closing the cycle may change some part of a policy."""
        return bool(self._moving)

    def cycle(self, cells: int, in_detail: bool = False) -> Cycle:
        """The whole cycle of each policy under each draw, with the draws on the faster axis."""
        members = np.arange(self.count)
        return self._followed(self._spread(members, 1), members, 1, cells, None, in_detail)

    def _spread(self, members: Array, copies: int) -> dict[Key, Array]:
        """Some policies on the axes (copy, policy, draw)."""
        shape = (copies, len(members), len(self.draws))
        given = {key: values[members].reshape(len(members), -1) for key, values in self.policies.items()}
        given |= {label(drawn(word)): values for word, values in self.draws.values.items()}
        return {key: np.broadcast_to(values, shape).copy() for key, values in given.items()}

    def _followed(
        self,
        given: Policies,
        members: Array,
        copies: int,
        cells: int,
        integrals: set[Node] | None,
        in_detail: bool = False,
    ) -> Cycle:
        guesses = {run: np.tile(lengths[members].ravel(), copies) for run, lengths in self._guesses.items()}
        flat, count = {key: values.ravel() for key, values in given.items()}, copies * len(members) * len(self.draws)
        cycle = Cycle(self.structure, flat, count, cells, integrals, guesses, in_detail, self._lengths)
        for run in cycle.runs:
            lengths = self._guesses.setdefault(run, np.zeros((self.count, len(self.draws))))
            lengths[members] = cycle.amounts["length", run].reshape(copies, len(members), -1)[0]
        return cycle

    def settle(self, cells: int, tolerance: float) -> None:
        if not (self._moving or self._ahead):
            return
        members = np.arange(self.count)
        if not self._sizes:
            self._guess(members, cells)
        else:  # more cells mend no policy that was far from closing
            members = members[self.misses < _HOPELESS]
        last = np.full(self.count, np.inf)
        for step in range(self.freedom.steps * bool(len(members))):
            misses, has_moved = self._step(members, cells, tolerance)
            is_stuck = (step >= self.freedom.steps // 3) & (misses > 0.9 * last[members])
            last[members] = misses
            # After a step from this near, Newton's method is within the tolerance.
            if not len(members := members[has_moved & ~is_stuck & (misses > math.sqrt(tolerance) / 20)]):
                break

    def _guess(self, members: Array, cells: int) -> None:
        """Follow the cycle as it stands, for the sizes of the stocks and a first value of what is anticipated."""
        shape = (self.count, len(self.draws))
        for _ in range(2 if self._ahead else 1):
            cycle = self._followed(self._spread(members, 1), members, 1, cells, self._integrals)
            for key in self._ahead:
                found = cycle.amounts[key].reshape(shape)
                self.policies[key] = np.where(np.isfinite(found) & (found != 0), found, self.policies[key])
        sizes = stock_sizes(self.structure, cycle.amounts)
        self._sizes = {f"{stock}.opening": size.reshape(shape).max(1) for stock, size in sizes.items()}

    def _scale(self, key: Key, members: Array) -> Array:
        """The size of a change in a moving part."""
        values, (low, high) = np.abs(self.policies[key][members]), self.freedom.bounds[key]
        if key in self._sizes:
            return np.maximum(self._sizes[key][members], 1e-3 * values)
        return np.where(
            values > 0, values, 1e-3 * (high - low if high < math.inf else self.policies[TIME_SCALE][members])
        )

    def _gaps(self, cycle: Cycle, members: Array, copies: int) -> Array:
        """What the moving parts must bring to 0, relative to its size, on the axes (copy, policy, draw, gap)."""
        structure, amounts, shape = self.structure, cycle.amounts, (copies, len(members), len(self.draws))
        sizes = stock_sizes(structure, amounts)
        pairs: list[tuple[Amount, Array]] = [
            (amounts["closing gap", stock], sizes[stock]) for stock in structure.carried
        ]
        for stock in structure.floating if np.any(self.freedom.least_stock) else ():
            is_least = np.broadcast_to(self.freedom.least_stock, self.count)[members, None]
            pairs.append(((amounts["lowest", stock].reshape(shape) * is_least).ravel(), sizes[stock]))
        pairs += [(ARRAYS.evaluate(tree, cycle.known), size_of(tree, cycle.known, {})) for tree in self._equations]
        for stock in structure.carried:
            self._sizes[f"{stock}.opening"][members] = sizes[stock].reshape(shape)[0].max(1)
        gaps = np.zeros((*shape, len(pairs) if self._moving else 0))
        for place, pair in enumerate(pairs if self._moving else ()):
            gap, size = (np.broadcast_to(each, math.prod(shape)).reshape(shape) for each in pair)
            gaps[..., place] = gap / size[0].max(1, keepdims=True)
        return gaps

    def _step(self, members: Array, cells: int, tolerance: float) -> tuple[Array, Array]:
        """One step for some policies. Gives the largest gap of each before it, and whether it has moved."""
        moving, ahead = self._moving, self._ahead
        copies = 1 + len(moving) + len(ahead)
        given = self._spread(members, copies)
        scales = np.reshape([self._scale(key, members) for key in moving], (len(moving), len(members))).T
        own_scales = [np.where(given[key][0] != 0, np.abs(given[key][0]), 1.0) for key in ahead]
        for nudged, (key, scale) in enumerate(
            zip((*moving, *ahead), (*scales.T[..., None], *own_scales), strict=True), 1
        ):
            given[key][nudged] += _NUDGE * scale
        cycle = self._followed(given, members, copies, cells, self._integrals)
        shortfalls = [
            (cycle.amounts[key].reshape(given[key].shape) - given[key]) / scale
            for key, scale in zip(ahead, own_scales, strict=True)
        ]
        gaps = np.concatenate([self._gaps(cycle, members, copies), *(each[..., None] for each in shortfalls)], -1)
        is_finite = np.isfinite(gaps).all((0, 2, 3))
        gaps[:, ~is_finite] = 0.0
        rows, columns = gaps.shape[-1] - len(ahead), 1 + len(moving)
        # The gaps, and their slopes by each unknown: (policy, draw, gap, 1 + unknown).
        table = np.moveaxis(np.concatenate([gaps[:1], (gaps[1:] - gaps[:1]) / _NUDGE]), 0, -1)
        # Each draw anticipates values of its own, which are eliminated first.
        following = -np.linalg.pinv(table[:, :, rows:, columns:]) @ table[:, :, rows:, :columns]
        reduced = table[:, :, :rows, :columns] + table[:, :, :rows, columns:] @ following
        expected = np.einsum("pdgc,d->pgc", reduced, self.draws.weights)
        misses = np.maximum(
            np.abs(expected[..., 0]).max(1, initial=0.0), np.abs(gaps[0, ..., rows:]).max((1, 2), initial=0.0)
        )
        steps = self._move(members, expected[..., 0], expected[..., 1:], scales)
        for place, (key, scale) in enumerate(zip(ahead, own_scales, strict=True)):
            last = self.policies[key][members]
            new = last + scale * (following[:, :, place, 0] + np.vecdot(following[:, :, place, 1:], steps[:, None]))
            self.policies[key][members] = np.where(last > 0, np.maximum(new, last / _MOST_FACTOR**2), new)
        self.misses[members] = np.where(is_finite, misses, np.inf)
        has_moved = np.abs(steps).max(1, initial=0.0) + np.abs(following[..., 0]).max((1, 2), initial=0.0) > tolerance
        return misses, is_finite & has_moved

    def _move(self, members: Array, gaps: Array, slopes: Array, scales: Array) -> Array:
        """Take the step of least norm that a bound does not block, and give it in units of `scales`."""
        if not self._moving:
            return scales
        values = np.array([self.policies[key][members] for key in self._moving]).T
        low, high = np.array([self.freedom.bounds[key] for key in self._moving]).T
        is_opening = np.array([key in self._sizes for key in self._moving])
        slopes = np.where(np.abs(slopes) > _NOISE, slopes, 0.0)
        if self.slopes.shape[1] != slopes.shape[1]:
            self.slopes = np.zeros((self.count, *slopes.shape[1:]))
        self.slopes[members] = slopes
        ease = np.broadcast_to(np.where(is_opening, _EASE_OF_AN_OPENING, 1.0), values.shape)
        for _ in range(2):
            steps = -ease * (np.linalg.pinv(slopes * ease[:, None], rcond=1e-11) @ gaps[..., None])[..., 0]
            is_blocked = ((values <= low) & (steps < 0)) | ((values >= high) & (steps > 0))
            if not is_blocked.any():
                break
            ease = np.where(is_blocked, 0.0, ease)
        new = values + scales * steps
        limited = np.clip(new, values / _MOST_FACTOR, values * _MOST_FACTOR)
        new = np.clip(np.where((values > 0) & (low >= 0) & ~is_opening, limited, new), low, high)
        for key, column in zip(self._moving, new.T, strict=True):
            self.policies[key][members] = column
        return np.asarray((new - values) / scales)

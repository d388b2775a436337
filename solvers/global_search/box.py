"""The box of decisions: its sample, the lines through a point, and the moves in several decisions at once."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from perishopt.solvers.global_search.sampling import latin_hypercube
from perishopt.solvers.types import Mask, Vector

_AT_BOUNDS = 0.12  # the share of a sample that lies on each bound of a decision
_DECADES = 6  # that the logarithmic scale spans below the width of a range
_WIDE = 10.0  # a range is not covered on that scale if its ends differ by less than this factor
_NEAR = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2])  # steps on each side of a point, as shares of the levels' spacing
_NEAR = np.concatenate([-_NEAR, _NEAR])


@dataclass(frozen=True)
class Range:
    """The `levels` of one decision in order, and their `shares`, which a sample covers evenly from 0 to 1."""

    levels: Vector
    shares: Vector
    whole: bool = False
    open_ends: tuple[bool, bool] = (False, False)  # whether the decision may go on below and above its levels

    @classmethod
    def between(cls, lowest: float, highest: float, count: int, whole: bool = False) -> "Range":
        """About `count` levels on a linear scale, and as many on a logarithmic one. Bounds are often careless."""
        width = highest - lowest
        levels = (
            np.arange(lowest, highest + 1) if whole and width < 2 * count else np.linspace(lowest, highest, count + 1)
        )
        if len(levels) == count + 1 and not (lowest > 0 and highest < _WIDE * lowest):
            origin, reach = min(max(lowest, 0.0), highest), max(highest, -lowest)
            # Most levels fall in the upper decades.
            sizes = min(width, reach) * 10 ** (-_DECADES * (np.arange(1, count + 1) / count) ** 1.5)
            levels = np.concatenate([levels, origin + sizes, origin - sizes]).clip(lowest, highest)
        levels = np.unique(np.round(levels) if whole else levels)
        return cls(levels, np.arange(len(levels)) / (len(levels) - 1), whole)

    def at(self, shares: Vector) -> Vector:
        values = np.interp(shares, self.shares, self.levels)
        return np.round(values) if self.whole else values

    def share_of(self, values: Vector) -> Vector:
        return np.interp(values, self.levels, self.shares)

    def through(self, value: float) -> Vector:
        """The levels, with `value` and some values just beside it, in order."""
        places = np.arange(len(self.levels))
        if self.whole:
            near = np.clip(value + np.arange(-2, 3), self.levels[0], self.levels[-1])
        else:
            near = np.interp(np.interp(value, self.levels, places) + _NEAR, places, self.levels)
        return np.unique(np.concatenate([self.levels, near, [value]]))


class Box:
    """A point is a row with a value for each named decision."""

    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self.names, self.ranges = list(ranges), list(ranges.values())
        self.whole: Mask = np.array([each.whole for each in self.ranges], dtype=bool)
        self.lower, self.upper = (np.array([each.levels[end] for each in self.ranges]) for end in (0, -1))

    def __len__(self) -> int:
        return len(self.ranges)

    def sample(self, count: int, rng: np.random.Generator) -> Vector:
        """A Latin hypercube over the levels, which reaches past the bounds so that some of it lies on them."""
        shares = (latin_hypercube(count, len(self), rng) - _AT_BOUNDS) / (1 - 2 * _AT_BOUNDS)
        return np.stack([each.at(column) for each, column in zip(self.ranges, shares.T, strict=True)], 1)

    def coordinates(self, points: Vector) -> Vector:
        """The points in the unit cube, in which a sample is uniform."""
        shares = [each.share_of(column) for each, column in zip(self.ranges, points.T, strict=True)]
        return np.reshape(shares, (len(self), len(points))).T

    def lines(self, point: Vector) -> list[Vector]:
        """For each decision, the points that differ from `point` in it alone, in order."""
        lines = []
        for axis, each in enumerate(self.ranges):
            levels = each.through(point[axis])
            lines.append(point[None].repeat(len(levels), 0))
            lines[-1][:, axis] = levels
        return lines

    def steps(self, points: Vector) -> Vector:
        """For each point, on a new middle axis, those with one whole number moved by one. A bound holds it back."""
        moves = np.eye(len(self))[self.whole]
        return np.clip(points[:, None] + np.concatenate([-moves, moves]), self.lower, self.upper)


def joint_moves(point: Vector, options: Sequence[Sequence[float]], most: int, rng: np.random.Generator) -> Vector:
    """Up to `most` points at which two or more decisions take one of their `options`.

    Swaps come first, then moves of three decisions, and so on. The first kind that does not fit is sampled.
    """
    axes, moved = [axis for axis, own in enumerate(options) if len(own)], [np.zeros((0, len(point)))]
    for count in range(2, len(axes) + 1):
        listed = list(itertools.islice(_moves(axes, options, count), most + 1))
        if len(listed) > most:
            listed = list(dict.fromkeys(_random_move(axes, options, count, rng) for _ in range(most)))
        if listed:
            table = np.array(listed)
            moved.append(point[None].repeat(len(listed), 0))
            np.put_along_axis(moved[-1], table[:, 0].astype(np.intp), table[:, 1], 1)
        if (most := most - len(listed)) <= 0 or len(listed) < math.comb(len(axes), count):
            break
    return np.concatenate(moved)


_Move = tuple[tuple[int, ...], tuple[float, ...]]  # some decisions, and their new values


def _moves(axes: list[int], options: Sequence[Sequence[float]], count: int) -> Iterator[_Move]:
    for chosen in itertools.combinations(axes, count):
        for values in itertools.product(*(options[axis] for axis in chosen)):
            yield chosen, values


def _random_move(axes: list[int], options: Sequence[Sequence[float]], count: int, rng: np.random.Generator) -> _Move:
    draws = rng.random((2, len(axes)))
    chosen = sorted(axes[place] for place in draws[0].argsort()[:count].tolist())
    return tuple(chosen), tuple(options[a][int(len(options[a]) * u)] for a, u in zip(chosen, draws[1], strict=False))

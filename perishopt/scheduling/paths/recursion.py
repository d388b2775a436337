"""Bellman's recursion over a network of lots, with the number of lots free or held."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perishopt.scheduling.paths.network import Network
from perishopt.simulation.numerics import Array


@dataclass(frozen=True)
class Path:
    """`loss` and `uses`, of the side limits, leave the opening stock out. The loss is infinite if a rule is broken."""

    deliveries: Array
    stockouts: Array
    loss: float
    uses: Array

    @classmethod
    def along(cls, network: Network, arcs: list[tuple[int, int, int]]) -> "Path":
        """From each lot's delivery and place among that delivery's arcs."""
        rows, _, forth = np.array(arcs).T
        totals = np.sum([network.arcs[row][:, a, b] for row, a, b in arcs], axis=0)
        deliveries = network.deliveries[rows]
        return cls(
            deliveries, np.maximum(network.nodes[network.anchors[rows] + forth], deliveries), totals[0], totals[2:]
        )


class Recursion:
    """`weights[i]` has the length of each arc of delivery i. A value has a column for each number of lots, if
    `count` holds it, and otherwise only one."""

    def __init__(self, network: Network, weights: list[Array], count: int | None) -> None:
        network.span.deadline.remaining()
        self.network, self.weights, self.count = network, weights, count
        self._anchors = network.anchors.tolist()
        self._to_end = values = self._fresh(-1)
        self._from_delivery: list[tuple[Array, Array]] = []
        for anchor, weight in zip(self._anchors[::-1], weights[::-1], strict=True):
            height, width = weight.shape
            best = self._one_more((weight[:, :, None] + values[anchor : anchor + width]).min(1))
            self._from_delivery.append((best, values[anchor].copy()))
            before = values[anchor - height + 1 : anchor + 1]
            np.minimum(before, best[::-1], out=before)
        self._from_delivery.reverse()
        self.length = float(values[0, -1])

    def _fresh(self, node: int) -> Array:
        values = np.full((len(self.network.nodes), 1 + (self.count or 0)), np.inf)
        values[node, 0] = 0.0
        return values

    def _one_more(self, values: Array) -> Array:
        if self.count is not None:
            values[:, 1:], values[:, 0] = values[:, :-1], np.inf
        return values

    @cached_property
    def path(self) -> Path:
        """A shortest path, if `length` is finite. Of equally good deliveries it takes the latest."""
        network, arcs = self.network, []
        node, row, column = 0, -1, self.count or 0
        firsts = network.anchors - network.heights + 1
        reach = np.minimum.accumulate(firsts[::-1])[::-1].tolist()
        while node < len(network.nodes) - 1:
            rows = range(max(row + 1, bisect_left(self._anchors, node)), bisect_right(reach, node))
            row = min(
                (row for row in reversed(rows) if firsts[row] <= node),
                key=lambda row: self._from_delivery[row][0][self._anchors[row] - node, column],
            )
            anchor, column = self._anchors[row], column - (self.count is not None)
            onward = self._to_end[anchor : anchor + network.widths[row], column].copy()
            onward[0] = self._from_delivery[row][1][column]
            forth = int((self.weights[row][anchor - node] + onward).argmin())
            arcs.append((row, anchor - node, forth))
            node = anchor + forth
        return Path.along(network, arcs)

    @cached_property
    def _forward(self) -> tuple[Array, Array]:
        """The shortest way to each node, and the shortest whole path through each delivery."""
        values, through = self._fresh(0), np.empty(len(self.weights))
        for row, (anchor, weight) in enumerate(zip(self._anchors, self.weights, strict=True)):
            height, width = weight.shape
            before = values[anchor - height + 1 : anchor + 1][::-1]
            through[row] = (before + self._from_delivery[row][0][:, ::-1]).min()
            after = values[anchor : anchor + width]
            np.minimum(after, self._one_more((weight[:, :, None] + before[:, None, :]).min(0)), out=after)
        return values, through

    def slacks(self) -> tuple[Array, Array]:
        """How much longer than the shortest the best path through each node is, and through each delivery."""
        from_start, through = self._forward
        return (from_start + self._to_end[:, ::-1]).min(1) - self.length, through - self.length

    def arc_slacks(self, row: int) -> Array:
        """The same for each arc of a delivery."""
        anchor, (height, width) = self._anchors[row], self.weights[row].shape
        before = self._one_more(self._forward[0][anchor - height + 1 : anchor + 1][::-1].copy())
        around = (before[:, None, :] + self._to_end[anchor : anchor + width, ::-1]).min(2)
        return around + self.weights[row] - self.length

    def longest_arcs_matter(self) -> Array:
        """For each delivery, whether its longest lot is the best way to a node, so that a longer one might be too."""
        network, from_start = self.network, self._forward[0][:, 0]
        lasts = network.anchors + network.widths - 1
        by_longest = from_start[network.anchors] + np.array([weight[0, -1] for weight in self.weights])
        return np.isfinite(by_longest) & (by_longest <= from_start[lasts]) & (lasts < len(network.nodes) - 1)

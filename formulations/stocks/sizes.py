"""The usual size of each thing in a model around a policy, by which its variables and rows are scaled."""

import math
from collections.abc import Mapping, Sequence

from perishopt.formulations.stocks.layout import Layout
from perishopt.instances.stocks.description import Key

REACH = 30.0  # the search region holds the cycles within this factor of the start's


class Sizes:
    """`values` has a start's values under each draw, and `reported` what a result would say of it.

    `objective` is the objective's size, and `lengths` bounds the cycle in place of the usual region.
    """

    def __init__(
        self,
        layout: Layout,
        values: Sequence[Mapping[Key, float]],
        reported: Mapping[str, float],
        objective: float,
        lengths: tuple[float, float] | None,
    ) -> None:
        self._system, self._values, self._reported = layout.structure.system, values, reported
        self._runs = sum(runs[-1] for runs in layout.runs)
        self._stocks = {s: max(self._largest(f"{s}.peak"), self._largest(("lowest", s))) for s in self._system.stocks}
        shortest, longest = lengths or (reported["cycle_length"] / REACH, reported["cycle_length"] * REACH)
        # One draw's cycle may be longer than the expected one, which the region bounds.
        longest_run = longest * (REACH if self._system.laws else 1.0)
        offsets = (each for own in values for key, each in own.items() if isinstance(key, tuple) and key[0] == "early")
        self._plain = {
            "time": self._largest("cycle_length") or 1.0,
            "shortest": shortest,
            "longest cycle": longest,
            "longest": longest_run,
            "widest": 2 * max(longest_run, REACH * max(offsets, default=0.0)),
            "money": sum(abs(each) for key, each in reported.items() if key.startswith("cost.") or key == "revenue"),
            "objective": objective,
        }

    def _largest(self, key: Key) -> float:
        return max((abs(own[key]) for own in self._values if math.isfinite(own.get(key, math.nan))), default=0.0)

    def of(self, kind: Key, *key: Key) -> float:
        """The size for the key of `Builder.size`."""
        largest = max(self._stocks.values())
        if kind == "stock":  # one that stays empty takes its size from the others
            size = own if (own := self._stocks[str(key[0])]) > 1e-7 * largest else 1e-2 * largest
        elif kind == "phase":
            size = max(self._largest(("length", (key[0], 0))), 0.1 * self._plain["time"] / self._runs)
        elif kind == "margin":
            size = self._largest(("margin size", *key))
        elif kind == "value":
            size = self._of_a_value(key[0], largest)
        else:
            size = abs(self._reported[str(key[0])]) if kind == "reported" else self._plain.get(str(kind), 1.0)
        return size if 1e-100 < size < math.inf else 1.0

    def _of_a_value(self, key: Key, stock: float) -> float:
        """The size of a decision, or of a value that a phase anticipates."""
        control = self._system.decisions.get(str(key).removeprefix("decisions."))
        if control is None:
            is_a_time = str(key).endswith((".start", ".end", ".length"))
            return max(self._largest(key), 1e-2 * self._plain["time"] * is_a_time)
        width = stock if control.is_open else control.highest - control.lowest
        return max(self._largest(key), 1.0) if control.integer else self._largest(key) or 1e-2 * width

"""An instance at given values of the decisions that all cycles share, with the stretches that have no demand."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import cast

import numpy as np

from perishopt.instances.equations import Equations, equations_of, numbers_of
from perishopt.instances.equations.names import QUANTITIES
from perishopt.instances.formulas.algebra import is_rough
from perishopt.instances.formulas.tree import AGE, WAIT, Node, T
from perishopt.instances.laws import TableDemand
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.chain import chain_of
from perishopt.simulation.expressions import Amount, ArrayArithmetic
from perishopt.simulation.numerics import Array

Known = dict[str | Node, Array | float]
OF_A_LOT = frozenset({*QUANTITIES, "stockout", "cycle_length", "integral"})
_ON_THE_BOUNDARY = 1e-7
_PROBED_PANELS = 1024  # along the horizon, in which a peak of demand is looked for
_MOST_HALVINGS, _MOST_CUTS = 16, 20_000


class Conditions(ArrayArithmetic):
    """NumPy's arithmetic, which records each condition on decisions or quantities that it meets.

    On its boundary a condition takes the side given in `sides`, and is added to `undecided`.
    """

    def __init__(self, sides: Mapping[Node, bool] | None = None) -> None:
        super().__init__()
        self._sides = sides or {}
        self.truths: dict[Node, Array] = {}
        self.undecided: dict[Node, None] = {}

    def constant(self, value: float) -> Amount:
        return np.float64(value)  # an `if` may yield it alone, where an array is expected

    def evaluate(self, root: Node, known: Mapping, found: dict[Node, Amount] | None = None) -> Array:
        if root.operation != "holds":
            return cast(Array, super().evaluate(root, known, found))
        amount, threshold = (self.evaluate(operand, known, found) for operand in root.operands)
        near = np.abs(amount - threshold) <= _ON_THE_BOUNDARY * np.abs(threshold)
        if near.any():
            self.undecided[root] = None
        self.truths[root] = truth = np.where(near, self._sides.get(root, True), amount >= threshold)
        return truth


class Laws:
    """What the simulator needs to know of the form of an instance's equations."""

    def __init__(self, equations: Equations) -> None:
        self.breakpoints = {clock: [time for on, time in equations.clocked if on is clock] for clock in (T, AGE, WAIT)}
        hazards = [tree for hazard in equations.hazards.values() for tree in hazard.trees()]
        timed = [equations.demand, *hazards, *equations.nonnegative.values()]
        timed += [equations.rates[key] for key in ("costs.holding", "costs.holding_slope")]
        timed += filter(None, (equations.price, equations.share, equations.credit_over))
        # Then neither phase of a lot depends on the other, and one pass prices every start of its shortage.
        self.separable = not equations.integrals and not any(tree.names & OF_A_LOT for tree in timed)
        # Then a lot's totals are running integrals from its delivery, and one pass prices every stockout too.
        self.cumulative = self.separable and not any("stock" in tree.names for tree in timed)
        timed += [integral.operands[0] for integral in equations.integrals]
        self.rough_in_age = any(is_rough(tree, {"age", "since_onset"}) for tree in timed)
        self.rough_in_time = any(is_rough(tree, {"t"}) for tree in timed)
        self.rough_in_stock = any(is_rough(tree, {"stock", "backlog"}) for tree in timed)


_laws_of = lru_cache(maxsize=64)(Laws)


class Calendar:
    """`decisions` has the price, unless the instance gives it, and the user's own decisions."""

    def __init__(self, instance: Instance, decisions: Mapping[str, float]) -> None:
        assert instance.horizon is not None
        self.instance, self.horizon, self.decisions = instance, instance.horizon, dict(decisions)
        numbers = numbers_of(instance)
        self.equations = equations_of(instance, numbers)
        self.chain = chain_of(instance, self.equations, numbers)
        self.laws = _laws_of(self.equations)
        given = {"price": numbers.get("price.value"), "cycles": instance.fix.cycles}
        scalars = numbers | {name: level for name, level in given.items() if level is not None} | self.decisions
        self.numbers: dict[str, float] = scalars
        self.known: Known = {name: np.float64(level) for name, level in scalars.items()}
        self.length = float(self.horizon.length)
        self.rounding = 1e-11 * self.length  # times that are this close are one time
        self.discount = numbers.get("discounting.rate", 0.0)
        self._table = instance.demand if isinstance(instance.demand, TableDemand) else None

    @property
    def tables(self) -> dict[str, Callable[[Array], Amount]]:
        """The names that are looked up by the time."""
        return {"demand": self.table_rate}

    @cached_property
    def _rates(self) -> Array:
        assert self._table is not None
        return np.array(self._table.values) / self._table.period

    def table_rate(self, times: Array) -> Array | float:
        """The demand table's rate, or 0 without one."""
        if self._table is None:
            return 0.0
        return self._rates[np.clip((times / self._table.period).astype(np.intp), 0, len(self._rates) - 1)]

    @cached_property
    def table_borders(self) -> Array:
        """The times within the horizon at which the demand table's rate changes."""
        if self._table is None:
            return np.zeros(0)
        times = (np.flatnonzero(np.diff(self._rates)) + 1.0) * self._table.period
        return times[times < self.length - self.rounding]

    @cached_property
    def borders(self) -> Array:
        """0, the times at which a law changes for every lot alike, and the horizon's end."""
        with np.errstate(all="ignore"):
            fixed = [time for time in self.laws.breakpoints[T] if not time.names & OF_A_LOT]
            times = np.array([Conditions().evaluate(time, self.known) for time in fixed], dtype=float)
        times = np.append(times, self.table_borders)
        times = np.unique(times[(times > self.rounding) & (times < self.length - self.rounding)])
        return np.concatenate([[0.0], times[np.diff(times, prepend=0.0) > self.rounding], [self.length]])

    def typical_demand(self, times: Array, age: Array | float = 1e-300, stock: float = 1.0) -> Array:
        """Demand at these times, by default for a fresh lot, with a stand-in for whatever else it depends on."""
        others = {"age": age, "stock": stock, "stockout": self.length / 8, "cycle_length": self.length / 8}
        with np.errstate(all="ignore"):
            known = self.known | others | {"t": times, "demand": self.table_rate(times)}
            return np.broadcast_to(Conditions().evaluate(self.equations.demand, known), times.shape)

    @cached_property
    def demand_scale(self) -> float:
        rates = np.abs(self.typical_demand(np.linspace(0, self.length, 259)[1:-1]))
        return float(np.nan_to_num(rates, posinf=0.0).mean() if self._table is None else self._rates.mean()) or 1.0

    def cuts_between(self, edges: Array) -> Array:
        """The times at which to halve these intervals, again and again, until Gauss's rule integrates the demand."""
        if "t" not in self.equations.demand.names:
            return np.zeros(0)
        points, weights = np.polynomial.legendre.leggauss(8)

        def integrals(parts: int) -> Array:
            shares = (np.arange(parts)[:, None] + (points + 1) / 2) / parts
            rates = self.typical_demand(starts[:, None, None] + widths[:, None, None] * shares)
            return (rates @ weights).mean(1) * widths / 2

        starts, widths, cuts, allowed = edges[:-1], np.diff(edges), np.zeros(0), 0.0
        for _ in range(_MOST_HALVINGS):
            finer = integrals(4 + int(_PROBED_PANELS * widths.max(initial=0.0) / self.length))
            allowed = allowed or 1e-8 * np.nan_to_num(np.abs(finer), posinf=0.0).sum() / len(edges)
            rough = np.abs(integrals(1) - finer) > allowed
            if not rough.any() or len(cuts) > _MOST_CUTS:
                break
            middles = starts[rough] + widths[rough] / 2
            starts, widths = np.append(starts[rough], middles), np.tile(widths[rough] / 2, 2)
            cuts = np.append(cuts, middles)
        return np.sort(cuts)

    @cached_property
    def cuts(self) -> Array:
        """The borders, and the times between them that resolve a narrow peak of demand."""
        return np.sort(np.append(self.borders, self.cuts_between(self.borders)))

    def stock_exponent(self, usual: float) -> float:
        """b, if demand is like stock**b as a usual stock runs out; otherwise 0."""
        times = np.linspace(0, self.length, 35)[1:-1]
        low, lower = (self.typical_demand(times, stock=share * usual).sum() for share in (1e-60, 1e-70))
        exponent = float(np.log10(low / lower)) / 10 if low > lower > 0 else 0.0
        return exponent if 1e-3 < exponent < 1 else 0.0

    @cached_property
    def closed(self) -> tuple[Array, Array]:
        """The starts and the ends of the stretches without demand."""
        shares = np.sqrt(np.linspace(0.001, 0.999, 1 if self._table else 41))
        times = self.borders[:-1, None] + np.diff(self.borders)[:, None] * shares
        ages = np.append(0.0, self.length * np.geomspace(1e-4, 1, 40))[: len(shares)]
        shut = (self.typical_demand(times) == 0).all(1) & (self.typical_demand(times, ages) == 0).all(1)
        change = np.diff(shut.astype(int), prepend=0, append=0)
        return self.borders[change > 0], self.borders[change < 0]

    def last_sale(self, times: Array) -> Array:
        """The end of the last demand up to each time."""
        starts, ends = (np.append(side, np.inf) for side in self.closed)
        return np.minimum(times, starts[np.searchsorted(ends, times - self.rounding)])

    def next_demand(self, times: Array) -> Array:
        """The start of the first demand from each time on; the horizon's end if there is none."""
        starts, ends = (np.append(-np.inf, side) for side in self.closed)
        return np.maximum(times, ends[np.searchsorted(starts, times + self.rounding) - 1])

    def snapped(self, times: Array, within: float) -> Array:
        """The times, with those this near to a border moved onto it."""
        borders = self.borders
        nearest = borders[np.searchsorted((borders[:-1] + borders[1:]) / 2, times)]
        return np.where(np.abs(nearest - times) <= within, nearest, times)

    @cached_property
    def steps(self) -> Array:
        """The times at which deliveries may come under `horizon.step`."""
        assert self.horizon.step is not None
        count = int(self.length / self.horizon.step * (1 + 1e-10)) + 1
        return self.snapped(np.arange(count) * self.horizon.step, 1e-10 * self.length)

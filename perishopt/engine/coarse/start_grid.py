"""The grid of policies that the coarse search prices: every time scale that the data could call for."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from perishopt.engine.coarse.controls import sample_controls
from perishopt.engine.coarse.scales import Scales
from perishopt.formulations.decisions import LEFT_OVER
from perishopt.instances.data import Data
from perishopt.instances.equations import decay_laws
from perishopt.instances.formulas.tree import subtrees
from perishopt.simulation.completion import Partial
from perishopt.simulation.numerics import Amount, Array
from perishopt.simulation.policies import Policies

_RATIOS = np.array([2, 4, 8, 16, 64, 256, 4096, 65536], dtype=float)
_DENSE_RATIOS = np.union1d(_RATIOS, 4.0 ** np.arange(1, 13))
FAR = 16.0  # natural cycles
_REACH = 1e8  # the first and last time, relative to the natural cycle
_STOCK_SHARES = np.array([0.15, 0.3, 0.45, 0.6, 0.75, 0.9])
_MOST_POLICIES = 20_000  # beyond this, fewer values of the controls are tried


class StartGrid:
    """`times` are those of the event that `measures` names. The first and last stand for zero and infinity."""

    def __init__(self, data: Data, scales: Scales, extended: bool = False) -> None:
        """If `extended`, unknown rules may force any cycle."""
        self.data, self.scales, self.centre = data, scales, scales.centre
        instance, equations, fix = data.instance, data.equations, data.instance.fix
        self.endless_stock = _REACH * scales.order
        marks = np.array([self.centre, *scales.marks])
        ratios = _DENSE_RATIOS if extended or instance.limits.waste is not None else _RATIOS
        inner = np.concatenate([self.centre * ratios, self.centre / ratios, marks])
        self.shortest = min(self.centre / _REACH, marks.min() / 1e4)
        self.longest = self.longest_stock = self.reach = max(self.centre * _REACH, marks.max() * 1e4)
        if not (instance.horizon or instance.limits.cycle_length or fix.cycle_length):
            # Such a cycle is as good as endless, and a longer one would overflow.
            self.longest = min(self.reach, max(scales.cycle_explodes_at, 2 * marks.max()))
            self.longest_stock = min(self.reach, max(scales.explodes_at, 2 * marks.max()))
        self.times = np.unique([self.shortest, *inner[inner < self.longest], self.longest_stock, self.longest])
        if not equations.is_elementary:  # far past a limit, formulas are slow to price and of no use
            limits = (instance.limits.cycle_length, None if instance.shortage else instance.limits.shelf_life)
            self.times = self.times[self.times <= max(2 * min(filter(None, limits), default=math.inf), self.shortest)]
        self.measures = "cycle_length"
        if (chain := data.chain).has_run:
            # If the surplus dies away, most restarts of the supply come too late to clear the backlog.
            steady = equations.is_elementary and not any(link.phase.may_run_dry for link in chain.links)
            counted = instance.horizon or "ordering.step" in data.numbers or fix.cycle_length is not None
            if f"fix.{chain.next_supply}" in data.numbers or (steady and not (scales.fades or counted)):
                self.measures = chain.next_supply

    @cached_property
    def endless(self) -> float:
        """The time from which a cycle stands for an endless one."""
        return min(self.reach / 100, self.longest)

    @property
    def explodes(self) -> bool:
        """Whether the grid's stockouts end early, since demand grows too large to compute with."""
        return self.longest_stock < self.reach

    def holds_for_ever(self, stockout: Amount) -> Amount:
        """Whether stock lasts so long that the demand which it drives explodes."""
        return (stockout >= self.longest_stock) & (self.longest_stock < self.longest)

    def piles_up_stock(self, amounts: Mapping[str, Amount]) -> Amount:
        """Whether so much is left at the cycle's end that it stands for an endless amount."""
        return sum(amounts.get(name, 0.0) for name in LEFT_OVER) > self.endless_stock

    @cached_property
    def may_ripple(self) -> bool:
        """Whether a law may rise and fall, as seasons do."""
        instance, equations = self.data.instance, self.data.equations
        laws = (instance.demand, instance.shortage, *decay_laws(instance).values())
        if equations.is_elementary:
            return False
        waves = any(node.operation in ("sin", "cos") for node in subtrees(*equations.trees()))
        return waves or not all(law.built_in() for law in laws if law)

    @cached_property
    def policies(self) -> Partial:
        """The grid, on the axes (controls, storage, stockout, end of the shortage)."""
        data, instance, numbers = self.data, self.data.instance, self.data.numbers
        chain, switch = data.chain, data.chain.switch
        storages, flexible = chain.options_to_try()
        ends, free = self._ends()
        grid = {self.measures: ends.reshape(1, 1, 1, -1)} if instance.shortage else {}
        stockouts = np.concatenate([[0.0], self.times[self.times < ends.max()], ends]) if instance.shortage else ends
        if instance.shortage and len(ends) == 1:
            stockouts = np.append(stockouts, ends * _STOCK_SHARES)
        if instance.limits.shelf_life and not data.equations.is_elementary:  # as for the times
            stockouts = stockouts[stockouts <= max(2 * instance.limits.shelf_life, stockouts.min())]
        if self.longest_stock < self.longest:
            stockouts = stockouts[stockouts <= self.longest_stock]
        stockouts = np.unique(numbers.get("fix.stockout", stockouts))
        if "fix.stockout" in numbers or f"fix.{switch}" not in numbers:
            grid["stockout"] = stockouts.reshape(1, 1, -1, 1)
        elif numbers[f"fix.{switch}"] == 0 and (without_lead := chain.option_that_skips(chain.lead)) in chain.allowed:
            grid["stockout"], storages = stockouts.reshape(1, 1, -1, 1), [chain.code(without_lead)]
        else:
            grid[switch] = np.full((1, 1, 1, 1), numbers[f"fix.{switch}"])
        grid["storage"] = np.array(storages).reshape(1, -1, 1, 1)
        most = max(_MOST_POLICIES // math.prod(Policies(grid).shape), 16)
        controls = sample_controls(data, self.scales.order, min(most, 64))
        grid |= {name: levels.reshape(-1, 1, 1, 1) for name, levels in controls.items()}
        if "fix.order_quantity" in numbers and "written_off" in data.controls and not instance.shortage:
            grid["order_quantity"] = np.full((1, 1, 1, 1), numbers["fix.order_quantity"])
        return Partial(Policies(grid), flexible, stretch=free, round_up="least")

    def _ends(self) -> tuple[Array, bool]:
        """The times at which the shortage ends, and whether it may end at any other."""
        numbers = self.data.numbers
        for key in ("fix.cycle_length", f"fix.{self.data.chain.next_supply}"):
            if key in numbers:
                return np.array([numbers[key]]), False
        if "fix.cycles" in numbers:
            return np.array([numbers["horizon.length"] / numbers["fix.cycles"]]), False
        if "ordering.step" in numbers and "horizon.length" in numbers:
            steps = max(round(numbers["horizon.length"] / numbers["ordering.step"]), 1)
            small = np.arange(1, min(math.isqrt(steps), 10**6) + 1)
            small = small[steps % small == 0] if steps < 2**62 else small[:1]
            return numbers["ordering.step"] * np.union1d(small, steps / small), False
        counted = "ordering.step" in numbers or "horizon.length" in numbers
        return np.unique(self.whole(self.times)), not counted

    def whole(self, lengths: Array) -> Array:
        """Cycle lengths, shortened to whole steps or to whole parts of the horizon."""
        numbers = self.data.numbers
        if "ordering.step" in numbers:
            return numbers["ordering.step"] * np.floor(lengths / numbers["ordering.step"] + 1e-9).clip(1)
        if "horizon.length" in numbers:
            return numbers["horizon.length"] / np.ceil(numbers["horizon.length"] / lengths - 1e-9).clip(1)
        return lengths


def given_in(template: Partial, policy: Policies) -> Policies:
    """A policy's values of the decisions that the grid gives. The others follow from them."""
    return Policies({name: policy.get(name, levels.ravel()) for name, levels in template.decisions.items()})

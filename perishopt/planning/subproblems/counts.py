"""An item's whole numbers, and the columns that the simulator can give for them without a search.

Such a column is an estimate: a feasible policy that no model has been solved for. Before it enters a plan, a search
with its whole numbers fixed takes its place.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from perishopt.engine.coarse.controls import free_controls
from perishopt.instances.data import Data, data_of
from perishopt.instances.laws import ConstantDemand
from perishopt.instances.schema import decay_laws, given, sign
from perishopt.instances.tables import Item
from perishopt.planning.limits import use_of
from perishopt.planning.subproblems.columns import PACKS, STEPS, Column
from perishopt.planning.subproblems.pricing import changed
from perishopt.simulation.batches import price_each, price_each_accurately
from perishopt.simulation.completion import Partial
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import Priced
from perishopt.solvers.types import Vector

_KEPT, _ACCURACY = 1e-9, 1e-7
_FIRST_CELLS = (6, 12, 24, 48)
_SIZES = (2, 4, 8, 12, 16, 24, 32, 48, 64)  # requests of one size are simulated together


def with_counts(item: Item, counts: Mapping[str, int]) -> Item:
    """The item with these whole numbers fixed."""
    rules, fixes = item.instance.ordering, dict[str, object]()
    for name, count in counts.items():
        if name == STEPS and rules and rules.step:
            fixes["fix.cycle_length"] = count * rules.step
        elif name == PACKS and rules and rules.pack:
            fixes["fix.order_quantity"] = count * rules.pack
        else:
            fixes[f"fix.{name}"] = count
    return changed(item, fixes)


def with_cycle(item: Item, length: float) -> Item:
    return changed(item, {"fix.cycle_length": float(length)})


def held_at(item: Item, estimate: Column) -> Item:
    """The item whose optimum is the policy that an estimate stands for."""
    if not (estimate.delivery or STEPS in estimate.counts):
        return with_counts(item, estimate.counts)
    # The packs follow from the cycle. As a minimum they spare the branching, and add no second equation.
    least = {"ordering.minimum": estimate.counts[PACKS] * _pack(item)} if PACKS in estimate.counts else {}
    return changed(item, least | {"fix.cycle_length": estimate.start["cycle_length"]})


def neighbours(item: Item, column: Column) -> list[dict[str, int]]:
    """Each whole number that the item is free to choose, at one more and one fewer."""
    instance, fixed, found = item.instance, given(item.instance.fix), []
    for name, count in column.counts.items():
        decision = instance.decisions.named.get(name)
        low, high = (decision.min, decision.max) if decision else (1, math.inf)
        if {STEPS: "cycle_length", PACKS: "order_quantity"}.get(name, name) not in fixed:
            found += [{name: other} for other in (count - 1, count + 1) if low <= other <= high]
    return found


def follows_from_cycle(item: Item) -> bool:
    """Whether the cycle's length settles the whole policy: the order is the least that the rules allow."""
    instance = item.instance
    if instance.shortage or instance.rented or instance.production or instance.horizon:
        return False
    data = data_of(instance)
    if free_controls(data) or data.equations.conditions or given(instance.fix).keys() - {*data.controls}:
        return False
    # Under formulas or growing stock, it may pay to order more than the cycle needs.
    growing = any(law.creates_stock for law in decay_laws(instance).values())
    return not ((growing or not data.equations.is_elementary) and "written_off" in data.controls)


def estimated_by(item: Item) -> str | None:
    """The whole number for whose values the simulator can give columns, if there is one."""
    rules = item.instance.ordering
    if not (rules and (rules.step or rules.pack) and follows_from_cycle(item)):
        return None
    return STEPS if rules.step else PACKS


def lasts_longest(item: Item) -> bool:
    """Whether packs are best made to last: a longer cycle then only spreads the cost of the same order further."""
    instance, rules = item.instance, item.instance.ordering
    steady = instance.objective == "cost" or (
        instance.objective == "profit" and type(instance.demand) is ConstantDemand
    )
    timed = instance.costs.holding_slope or instance.credit or instance.discounting
    return bool(steady and not timed and rules and rules.pack and rules.service is None)


def is_discrete(item: Item) -> bool:
    """Whether whole numbers settle the item's best policy, so that its estimates are exact."""
    name = estimated_by(item)
    return name == STEPS or (name == PACKS and lasts_longest(item))


def longest_cycle(item: Item) -> float:
    """Of an item that `follows_from_cycle`, as far as its limits on time say."""
    limits = item.instance.limits
    return min(limits.shelf_life or math.inf, limits.cycle_length or math.inf, item.instance.demand.lasts_until)


def columns_by_cycle(requests: Sequence[tuple[Item, Vector]]) -> list[list[Column | None]]:
    """Estimates for items that follow from their cycles, at these lengths. None where a rule is broken."""
    priced = _simulated([(item, {"stockout": lengths}) for item, lengths in requests])
    return [_columns(item, own) for (item, _), own in zip(requests, priced, strict=True)]


def cycles_by_packs(requests: Sequence[tuple[Item, Vector]]) -> list[Vector]:
    """How long these numbers of packs last, for items that follow from their cycles."""
    priced = _simulated([(item, {"order_quantity": packs * _pack(item)}) for item, packs in requests])
    return [own.policies.cycle_length for own in priced]


def columns_by_count(requests: Sequence[tuple[Item, Vector]]) -> list[list[Column]]:
    """Estimates at these values of the whole number that each item is `estimated_by`, where they keep its rules."""
    steps = [item.instance.ordering.step if item.instance.ordering else None for item, _ in requests]
    lasting = iter(cycles_by_packs([request for request, step in zip(requests, steps, strict=True) if not step]))
    lengths = [
        (item, counts * step if step else _cut_short(next(lasting), longest_cycle(item)))
        for (item, counts), step in zip(requests, steps, strict=True)
    ]
    return [list(filter(None, own)) for own in columns_by_cycle(lengths)]


def _cut_short(lengths: Vector, longest: float) -> Vector:
    return np.unique(np.fmin(lengths, longest))


def _pack(item: Item) -> float:
    assert item.instance.ordering and item.instance.ordering.pack
    return item.instance.ordering.pack


def _simulated(requests: Sequence[tuple[Item, dict[str, Vector]]]) -> list[Priced]:
    def partial(data: Data, given: dict[str, Vector], size: int) -> Partial:
        fixed = {name: np.array([own.lowest]) for name, own in data.controls.items() if name != "written_off"}
        padded = {name: np.resize(levels, size) if len(levels) else np.ones(size) for name, levels in given.items()}
        return Partial(Policies(fixed | padded | {"storage": np.zeros(1, dtype=int)}), round_up="whole")

    counts = [len(next(iter(given.values()))) for _, given in requests]
    sizes = [next((size for size in _SIZES if size >= count), count) for count in counts]
    tasks = [
        (data := data_of(item.instance), partial(data, own, n)) for (item, own), n in zip(requests, sizes, strict=True)
    ]
    priced = price_each(tasks, _FIRST_CELLS, 1e-12)
    rough = [place for place, own in enumerate(priced) if (own.error > _ACCURACY).any()]
    for place, own in zip(
        rough, price_each_accurately([tasks[place] for place in rough], _ACCURACY, False), strict=True
    ):
        priced[place] = own
    return [own.take(slice(count)) for own, count in zip(priced, counts, strict=True)]


def _columns(item: Item, priced: Priced) -> list[Column | None]:
    numbers, lengths = priced.data.numbers, priced.policies.cycle_length
    with np.errstate(all="ignore"):
        uses, losses = np.array(use_of(item, priced.amounts())).T, sign(item.instance) * priced.objective
        kept = (priced.violation <= _KEPT) & (priced.error <= 1e-6) & np.isfinite(uses).all(1)
    counts = {PACKS: priced.decisions[PACKS]} if "ordering.pack" in numbers else {}
    counts |= {STEPS: lengths / numbers["ordering.step"]} if "ordering.step" in numbers else {}
    return [
        Column(
            float(losses[index]),
            float(priced.gross[index]),
            uses[index],
            start={"cycle_length": float(lengths[index])},
            counts={name: round(levels[index]) for name, levels in counts.items()},
            attained=True,
        )
        if kept[index]
        else None
        for index in range(len(lengths))
    ]

"""The item table as `Goods`, with an error for each key that cannot be used and a warning for each that is not."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from perishopt.instances.data import data_of
from perishopt.instances.errors import InstanceError
from perishopt.instances.fields import as_written, contents_of, varies
from perishopt.instances.files.loading import Source
from perishopt.instances.schema import ONLY_BY_THE_DAY, Instance
from perishopt.instances.sections import WEEKDAYS, Ordering
from perishopt.instances.tables import Item, ItemTable, Spelling, TableSource, read_items
from perishopt.instances.tables.items.base import Tables
from perishopt.instances.tables.items.sources import Joined
from perishopt.instances.tables.problems import MOST_LINES, Problems, in_words
from perishopt.ordering.goods import FOREVER, Array, Goods, Index
from perishopt.simulation.expressions import ARRAYS

LONGEST_LEAD_TIME = 365
_OLDEST = 731  # days for which a decay law is followed; an older lot decays as on the last of them
_MOST_HAZARD = 50.0  # in a day, which leaves nothing
_NUMBERS = {f"costs.{key}" for key in ("order", "purchase", "holding", "decay", "lost_sale")}
_NUMBERS |= {f"ordering.{key}" for key in ("pack", "minimum", "lead_time", "service")}
_NUMBERS |= {"price.value", "limits.shelf_life", "demand.freshest_first"}
_IN_USE = ("name", "description", "ordering.days", "decay.", "parameters.", "definitions.", "demand.")
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def read_goods(
    source: TableSource, base: Source | None, settings: Sequence[str], join: Joined, current: str | None, how: Spelling
) -> tuple[ItemTable, Goods]:
    """Read an item table that needs no demand. Each item's instance gets a demand of 1 that nothing may use."""
    idle: dict[str, list[str]] = defaultdict(list)

    def without_demand(tables: Tables, _: str) -> Tables:
        demand = tables.get("demand", {})
        if not isinstance(demand, dict):
            return tables  # validation says what is wrong
        for key in sorted(demand.keys() - {"freshest_first"}):
            idle[f"demand.{key}"].append(str(tables["name"]))
        own = {key: value for key, value in demand.items() if key == "freshest_first"}
        return {**tables, "demand": {"rate": 1.0, "deviation": 0.0, **own}}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{re.escape(ONLY_BY_THE_DAY)}")
        spelling = how.decimal, how.encoding, how.sheet
        table = read_items(
            source,
            base,
            *spelling,
            dates=how.dates,
            settings=settings,
            join=join,
            current=current,
            demand=without_demand,
        )
    if table.time_unit not in (None, "day"):
        raise InstanceError(
            f"{table.source}: counts time in {table.time_unit}s, and orders are by the day. "
            'Convert it in a base file, as in holding = "[Holding] / 365".'
        )
    faults: dict[str, list[str]] = defaultdict(list)
    doubts: dict[str, list[str]] = defaultdict(list)
    hazards = [_daily_hazards(item.instance) for item in table.items]
    for item, hazard in zip(table.items, hazards, strict=True):
        for found, texts in (faults, _faults(item.instance, hazard)), (doubts, _doubts(item.instance)):
            for text in texts:
                found[text].append(item.name)
        for key in _idle_keys(item.instance):
            idle[key].append(item.name)
    if faults:
        lines = [f"{table.source}: {fault.format(in_words(names))}" for fault, names in faults.items()]
        raise InstanceError("\n".join(lines[:MOST_LINES]))
    problems = Problems(table.source)
    for doubt, names in doubts.items():
        problems.warn(doubt.format(in_words(names)))
    if idle:
        problems.warn(f"these keys have no meaning for ordering by the day, and are not used: {', '.join(idle)}.")
    if table.unused:
        problems.warn(
            f"these columns are not used: {in_words(table.unused, 20)}. A base file's formulas can name them."
        )
    return table, _goods(table.items, hazards)


def _rules(instance: Instance) -> Ordering:
    return instance.ordering or Ordering.model_construct()


def _lost_sale(instance: Instance) -> float:
    return instance.costs.lost_sale + ((instance.price and instance.price.value) or 0.0)


def _shelf_life(instance: Instance) -> int:
    life = instance.limits.shelf_life
    return FOREVER if life is None or varies(life) else math.floor(min(life + 1e-9, FOREVER))


def _faults(instance: Instance, hazards: Array) -> Iterator[str]:
    """The reasons why an item cannot be ordered by the day, with {} for its name."""
    for key, formula in contents_of(instance).formulas.items():
        if key in _NUMBERS and varies(formula):
            yield f"{key}: is a formula that varies, for {{}}. Ordering by the day needs one number."
        elif (key in _NUMBERS or key.startswith(_IN_USE)) and "demand." in formula.text:
            yield f"{key}: names a key of [demand], for {{}}. Demand comes from the sales here, so give a number."
    if not _lost_sale(instance) and _rules(instance).service is None:
        yield (
            "nothing says what it costs to run out of {}. Give costs.lost_sale or price.value, or a target such as "
            "--set ordering.service=0.95."
        )
    if _shelf_life(instance) < 1:
        yield "limits.shelf_life: is less than a day for {}. Give the days on which a lot can be sold."
    if _rules(instance).lead_time > LONGEST_LEAD_TIME:
        yield f"ordering.lead_time: is more than {LONGEST_LEAD_TIME} days, the limit, for {{}}. Give it in days."
    if not (hazards >= -1e-12).all():
        yield "decay: the hazard is negative, undefined or set by a decision for {}. Give a law of the age alone."


def _doubts(instance: Instance) -> Iterator[str]:
    """What an item's owner may not expect, with {} for its name."""
    if 0 < _lost_sale(instance) <= instance.costs.purchase:
        yield (
            "a lost sale costs no more than the purchase that it saves for {}, so it never pays to order. "
            "Give price.value, or include the selling price in costs.lost_sale."
        )
    if _lost_sale(instance) and _rules(instance).service is not None:
        yield "ordering.service: is not used for {}, since the cost of a lost sale decides how much to risk."
    for key, days, way in (
        ("limits.shelf_life", instance.limits.shelf_life or 0.0, "down"),
        ("ordering.lead_time", _rules(instance).lead_time, "up"),
    ):
        if 1e-9 < days % 1 < 1 - 1e-9:
            yield f"{key}: is rounded {way} to whole days for {{}}."


def _idle_keys(instance: Instance) -> Iterator[str]:
    for table, given in as_written(instance).items():
        keys = [f"{table}.{key}" for key in given] if isinstance(given, dict) else [table]
        yield from (key for key in keys if key not in _NUMBERS and not key.startswith(_IN_USE))


def _daily_hazards(instance: Instance) -> Array:
    """The integral of the hazard over each day of a lot's age that it can outlive; NaN where there is none."""
    ages = np.arange(min(max(_shelf_life(instance), 2), _OLDEST), dtype=float)
    if instance.decay is None or (law := (data := data_of(instance)).equations.hazards.get("own")) is None:
        return np.zeros(1)
    clocks = {"since_onset", "age"} if instance.on_calendar else {"since_onset", "t"}
    tree = law.cumulative or law.rate
    assert tree is not None
    if not (tree.names | law.onset.names) <= clocks | data.numbers.keys():
        return np.full(1, np.nan)
    known: dict[str, float | Array] = dict(data.numbers)
    with np.errstate(all="ignore"):
        if law.cumulative is not None:
            since = np.maximum(ages - ARRAYS.evaluate(law.onset, data.numbers), 0.0)
            so_far = ARRAYS.evaluate(tree, known | {"since_onset": since}) + 0 * ages
            return np.diff(np.minimum(so_far - so_far[0], _MOST_HAZARD * (1 + ages) ** 2))
        # Gauss's rule between the breakpoints, in the square root of time, which also suits a hazard like 1/√t.
        edges = np.union1d(ages, [time for time in data.times.values() if 0 < time < ages[-1]])
        roots, widths = (_POINTS + 1) / 2, np.diff(edges)
        times = edges[:-1, None] + widths[:, None] * roots**2
        rates = ARRAYS.evaluate(tree, known | {"t": times, "age": times}) + 0 * times
        return np.bincount(edges[:-1].astype(int), widths * (rates @ (_WEIGHTS * roots))).astype(float)


def _numbered(keys: Iterable[Hashable]) -> Index:
    """A number for each key, from 0, that is the same for equal keys."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _goods(items: Sequence[Item], hazards: Sequence[Array]) -> Goods:
    instances = [item.instance for item in items]
    rules = [_rules(instance) for instance in instances]
    lead_times = [math.ceil(own.lead_time - 1e-9) for own in rules]
    lost_sale = np.array([_lost_sale(instance) for instance in instances])
    suppliers = [item.supplier if item.delivery_cost else place for place, item in enumerate(items)]
    law = _numbered(hazard.tobytes() for hazard in hazards)
    distinct = (np.clip(hazards[first], 0, _MOST_HAZARD) for first in np.unique(law, return_index=True)[1])
    daily = np.array([np.pad(hazard, (0, _OLDEST - len(hazard)), "edge") for hazard in distinct])
    return Goods(
        order=np.array([instance.costs.order for instance in instances]),
        purchase=np.array([instance.costs.purchase for instance in instances]),
        holding=np.array([instance.costs.holding for instance in instances]),
        decay=np.array([instance.costs.decay for instance in instances]),
        lost_sale=lost_sale,
        service=np.where(lost_sale > 0, np.nan, [own.service or np.nan for own in rules]),
        freshest_first=np.array([instance.demand.freshest_first or 0.0 for instance in instances]),
        shelf_life=np.array([_shelf_life(instance) for instance in instances], np.int64),
        lead_time=np.array(lead_times, np.int64),
        pack=np.array([own.pack or 0.0 for own in rules]),
        minimum=np.array([own.minimum or 0.0 for own in rules]),
        delivers=np.array([[own.days is None or day[:3] in own.days for day in WEEKDAYS] for own in rules]),
        supplier=_numbered(suppliers),
        vehicle=_numbered(zip(suppliers, lead_times, (own.days for own in rules), strict=True)),
        delivery_cost=np.array([item.delivery_cost or 0.0 for item in items]),
        law=law,
        hazards=np.cumsum(np.pad(daily, ((0, 0), (1, 0))), axis=1),
    )

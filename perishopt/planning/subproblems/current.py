"""What today's order sizes cost. An order lasts until it is used up or expires, whatever the ordering rules say."""

from collections.abc import Sequence
from contextlib import suppress

from perishopt.engine.evaluation import evaluate
from perishopt.instances.data import data_of
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance, given
from perishopt.instances.tables import Item
from perishopt.planning.limits import ZERO
from perishopt.planning.subproblems.pricing import changed, solve_pricing
from perishopt.results import Evaluation


def price_current(items: Sequence[Item], screen: bool) -> list[Evaluation | None]:
    """Decisions that the size leaves open, such as a shortage, are taken at their best. None if nothing computes."""
    priced = [_evaluated(item, order_quantity=item.current) if item.current else None for item in items]
    for keeps_limits in (True, False):
        places = [place for place, item in enumerate(items) if item.current and priced[place] is None]
        tasks = [(_at_current_size(items[place], keeps_limits), ZERO) for place in places]
        for place, pricing in zip(places, solve_pricing(tasks, screen), strict=True):
            if pricing.status == "optimal":
                priced[place] = _evaluated(items[place], **pricing.columns[0].accounts["policy"])
    return priced


def _evaluated(item: Item, **decisions: object) -> Evaluation | None:
    with suppress(InstanceError):
        priced = evaluate(item.instance, **decisions)
        if "shelf_life" in priced.violations and not (item.instance.shortage or item.instance.production):
            others = {name: priced.policy[name] for name in data_of(item.instance).controls if name in priced.policy}
            expired = {"stockout": item.instance.limits.shelf_life, "order_quantity": item.current}
            return evaluate(_with_write_off(item), **others | expired)
        return priced
    return None


def _with_write_off(item: Item) -> Instance:
    """Only under a pack or a minimum may an order be more than its cycle uses."""
    rules = item.instance.ordering
    return changed(item, {} if rules and (rules.pack or rules.minimum) else {"ordering.minimum": item.current}).instance


def _at_current_size(item: Item, keeps_limits: bool) -> Item:
    instance = item.instance
    dropped = ["ordering.pack", "ordering.minimum", "ordering.step"] if instance.ordering else []
    if not keeps_limits:
        dropped += [f"limits.{name}" for name in given(instance.limits)]
        dropped += [f"constraints.{name}" for name in instance.constraints.named]
        dropped += [f"fix.{name}" for name in given(instance.fix).keys() & {"cycle_length", "cycles", "stockout"}]
    return changed(item, dict.fromkeys(dropped) | {"fix.order_quantity": item.current})

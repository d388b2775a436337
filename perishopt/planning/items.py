"""The unit that the items' objectives must share, and the items' names in messages."""

from collections.abc import Iterable

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.schema import Instance
from perishopt.instances.tables import Item, ItemTable

_MOST_NAMED = 5


def objective_unit(instance: Instance) -> str:
    if instance.objective == "cost_per_cycle":
        return "per cycle"
    return f"over a horizon of {instance.horizon.length:.12g}" if instance.horizon else "per unit time"


def require_one_unit(table: ItemTable) -> None:
    by_unit: dict[str, list[Item]] = {}
    for item in table.items:
        by_unit.setdefault(objective_unit(item.instance), []).append(item)
    if len(by_unit) > 1:
        kinds = "; ".join(f"{unit} for {named(some)}" for unit, some in list(by_unit.items())[:_MOST_NAMED])
        raise InstanceError(
            f"{table.source}: objective: the items' objectives cannot be added. They are {kinds}. "
            "Give all items the same horizon.length or none, and use cost_per_cycle for all or none."
        )


def named(items: Iterable[Item]) -> str:
    names = [brief(item.name) for item in items]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

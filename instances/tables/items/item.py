"""An item table as it was read."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from perishopt.instances.errors import InstanceError, InstanceWarning, brief
from perishopt.instances.schema import Instance, decay_laws
from perishopt.instances.tables.cells import Cell
from perishopt.instances.tables.numbers import NumberReader
from perishopt.instances.tables.problems import in_words
from perishopt.instances.tables.writing import Dialect


@dataclass(frozen=True)
class Item:
    """One row of an item table."""

    name: str
    volume: float
    instance: Instance
    extra: dict[str, Cell]  # the columns that pass through
    row: int  # the number that messages give
    supplier: str | None = None
    delivery_cost: float | None = None  # the same for all items of a supplier; None where they share no deliveries
    current: float | None = None  # from the column that `read_items(current=...)` names; None for an empty cell


@dataclass(frozen=True)
class NotOrdered:
    """A row without demand. It is listed with the plan, and takes no part in it."""

    name: str
    reason: str
    extra: dict[str, Cell]
    row: int


@dataclass(frozen=True)
class ItemTable:
    """The items of a table, and what a plan must know of the file that they came from."""

    source: str
    items: tuple[Item, ...]
    not_ordered: tuple[NotOrdered, ...] = ()
    unused: tuple[str, ...] = ()  # the columns of numbers that only pass through, unless a warning has named them
    dialect: Dialect = field(default_factory=Dialect)
    numbers: NumberReader = field(default_factory=lambda: NumberReader([], None, "."), compare=False, repr=False)
    time_unit: str | None = None  # such as "day", where the input shows it

    def read_limit(self, text: str | None, flag: str) -> float | None:
        """A shared limit as it was typed, read by the rules for this table's cells."""
        if text is not None and "%" in text:
            raise InstanceError(f"{flag}: {brief(text)} is a share. Give the limit in the table's own units.")
        return None if text is None else self.numbers.read_option(text, flag)

    def warn_of_idle_inputs(self, capacity: float | None, budget: float | None) -> None:
        """Warn of what was given and cannot change a plan under these shared limits."""
        if self.unused:
            self._warn(
                f"not used in the plan, and only passed through: {in_words(self.unused, 20)}. "
                "--starter prints a base file that can put them to use."
            )
        free = [item for item in self.items if item.instance.costs.purchase == 0]
        if wasting := [item for item in free if _decays_at_no_cost(item.instance)]:
            self._warn(f"decay costs nothing for {_names(wasting)}. Give costs.purchase or costs.decay.")
        if budget is not None and free:
            whom = "nothing" if len(free) == len(self.items) else f"nothing for {_names(free)}"
            self._warn(f"the budget limits {whom}, since costs.purchase is 0. Give the price of a unit.")
        if capacity is not None and not any(item.volume for item in self.items):
            self._warn("the capacity limits nothing, since every volume is 0.")

    def _warn(self, doubt: str) -> None:
        warnings.warn(f"{self.source}: {doubt}", InstanceWarning, stacklevel=4)


def _decays_at_no_cost(instance: Instance) -> bool:
    priced = instance.costs.decay or (instance.rented and instance.rented.decay_cost)
    decays = any(getattr(law, "rate", None) != 0 for law in decay_laws(instance).values())
    return decays and not priced and "extra_costs" not in instance.model_fields_set


def _names(items: Iterable[Item]) -> str:
    return in_words([item.name for item in items], 3)

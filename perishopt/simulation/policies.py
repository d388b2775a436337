"""Many policies at once: named decisions, as arrays that broadcast against each other."""

from collections.abc import Mapping, Sequence

import numpy as np

from perishopt.simulation.numerics import Array

STORAGES = ("own", "both", "rented")
OWN, BOTH, RENTED = range(3)
Policy = Mapping[str, float | str]
_ZERO = np.zeros(())


def side(index: int) -> str:
    """The decision that forces a condition to hold (1) or not (0). Without it, the amounts settle the condition."""
    return f"side.{index}"


class Policies(dict[str, Array]):
    """The events, `storage` as an index into STORAGES, and the controls."""

    @classmethod
    def of(cls, policies: Sequence[Policy]) -> "Policies":
        """A flat batch of complete policies with the same decisions."""
        names = [name for name in policies[0] if name != "storage"]
        table = np.array([[policy[name] for name in names] for policy in policies], dtype=float)
        storage = np.array([STORAGES.index(str(policy["storage"])) for policy in policies])
        return cls(zip(names, table.T, strict=True), storage=storage)

    @property
    def storage(self) -> Array:
        return self["storage"]

    @property
    def switch(self) -> Array:
        """When production stops or the rented warehouse runs empty; otherwise 0."""
        return self.get("production_stop", self.get("rented_empty", _ZERO))

    @property
    def stockout(self) -> Array:
        return self["stockout"]

    @property
    def supply(self) -> Array:
        """The next delivery, or the restart of production."""
        return self["production_restart" if "production_restart" in self else "cycle_length"]

    @property
    def cycle_length(self) -> Array:
        return self["cycle_length"]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast(*{getattr(array, "shape", ()): array for array in self.values()}.values()).shape

    def changed(self, decisions: Mapping[str, Array]) -> "Policies":
        return Policies({**self, **decisions})

    def flat(self, shape: tuple[int, ...] | None = None) -> "Policies":
        shape = self.shape if shape is None else shape
        return Policies({name: flattened(array, shape) for name, array in self.items()})

    def take(self, index: Array | slice | list[int]) -> "Policies":
        """Some of a flat batch."""
        return Policies({name: array[index] for name, array in self.items()})


def flattened(amount: Array | float, shape: tuple[int, ...]) -> Array:
    """An amount for every policy of a batch, in a row."""
    if isinstance(amount, np.ndarray) and amount.shape == shape:
        return amount.reshape(-1)
    whole = np.empty(shape, dtype=np.result_type(amount))
    whole[...] = amount
    return whole.reshape(-1)

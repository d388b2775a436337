"""Many policies at once: named decisions, as arrays that broadcast against each other."""

from collections.abc import Mapping, Sequence

import numpy as np

from perishopt.instances.stocks.chain import Chain
from perishopt.simulation.numerics import Array

Policy = Mapping[str, float | str]


def side(index: int) -> str:
    """The decision that forces a condition to hold (1) or not (0). Without it, the amounts settle the condition."""
    return f"side.{index}"


class Policies(dict[str, Array]):
    """The events, `storage` as the code of one of the chain's options, and the controls."""

    @classmethod
    def of(cls, chain: Chain, policies: Sequence[Policy]) -> "Policies":
        """A flat batch of complete policies with the same decisions."""
        names = [name for name in policies[0] if name != "storage"]
        table = np.array([[policy[name] for name in names] for policy in policies], dtype=float)
        storage = np.array([chain.code(str(policy["storage"])) for policy in policies])
        return cls(zip(names, table.T, strict=True), storage=storage)

    @property
    def storage(self) -> Array:
        return self["storage"]

    @property
    def stockout(self) -> Array:
        return self["stockout"]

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

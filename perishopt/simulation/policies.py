"""Many policies at once, as arrays that broadcast against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from perishopt.instances.schema import Instance, price_range
from perishopt.simulation.numerics import Array

STORAGES = ("own", "both", "rented")
OWN, BOTH, RENTED = range(3)


@dataclass(frozen=True)
class Policies:
    storage: Array  # an index into STORAGES
    price: Array
    switch: Array  # when production stops or the rented warehouse runs empty; otherwise 0
    stockout: Array
    supply: Array  # the next delivery, or the restart of production
    cycle_length: Array

    @classmethod
    def of(cls, policies: Sequence[Mapping[str, Any]]) -> "Policies":
        """From complete policies, as `decisions` gives them."""

        def row(policy: Mapping[str, Any]) -> list[float]:
            storage = STORAGES.index(policy["storage"])
            switch = {OWN: policy.get("production_stop", 0.0), RENTED: policy["stockout"]}
            return [
                storage,
                policy.get("price", 0.0),
                switch[storage] if storage in switch else policy["rented_empty"],
                policy["stockout"],
                policy.get("production_restart", policy["cycle_length"]),
                policy["cycle_length"],
            ]

        return cls(*np.array([row(policy) for policy in policies], dtype=float).T)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(array) for array in vars(self).values()))

    def flat(self) -> "Policies":
        return Policies(*(array.ravel() for array in np.broadcast_arrays(*vars(self).values())))

    def take(self, index: Any) -> "Policies":
        """Some of a flat batch."""
        return Policies(*(array[index] for array in vars(self).values()))

    def named(self, instance: Instance) -> dict[str, Array]:
        """The numeric decisions that the instance has, under their public names."""
        names = {}
        if instance.production or instance.rented:
            names["production_stop" if instance.production else "rented_empty"] = self.switch
        names["stockout"] = self.stockout
        if instance.production:
            names["production_restart"] = self.supply
        names["cycle_length"] = self.cycle_length
        if price_range(instance):
            names["price"] = self.price
        if instance.horizon:
            names["cycles"] = instance.horizon.length / self.cycle_length
        return names

    def decisions(self, instance: Instance, index: int) -> dict[str, Any]:
        """One policy of a flat batch, as users see it."""
        policy: dict[str, Any] = {name: float(array[index]) for name, array in self.named(instance).items()}
        if "cycles" in policy and abs(policy["cycles"] - round(policy["cycles"])) <= 1e-7 * policy["cycles"]:
            policy["cycles"] = round(policy["cycles"])
        policy["storage"] = STORAGES[int(self.storage[index])]
        if policy["storage"] != "both":
            policy.pop("rented_empty", None)
        return policy

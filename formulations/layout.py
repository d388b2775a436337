"""What a model is built from, split into its structure and its numbers.

Instances with one structure share a model, and differ only in the values of its parameters.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from perishopt.instances.fields import Table
from perishopt.instances.keys import numbers
from perishopt.instances.laws import ConstantDemand, DecayLaw, Law
from perishopt.instances.schema import Instance, breakpoints, decay_laws, events, price_range, storage_options

# The phase that each event ends. The last one is "short" for a delivery.
PHASE_BEFORE = {
    "production_stop": "producing",
    "rented_empty": "rented",
    "stockout": "drawing",
    "production_restart": "short",
    "cycle_length": "recovering",
}


@dataclass(frozen=True)
class Region:
    """Where the model looks for a policy, and the sizes that it expects there."""

    shortest: float  # bounds on the cycle length
    longest: float
    longest_stock: float  # bound on the stockout
    time: float
    quantity: float
    money: float  # per cycle
    objective: float
    price: float = 1.0
    last_onset: float = 0.0  # before `longest_stock`, which steep decay puts very near it


@dataclass(frozen=True)
class Mesh:
    """Each segment has `elements` elements of `degree` Gauss-Legendre points."""

    degree: int = 8
    elements: int = 1


@dataclass(frozen=True)
class Charges:
    """What a shared resource costs this item, in the objective's units."""

    peak_stock: float = 0.0
    order_quantity: float = 0.0


@dataclass(frozen=True)
class Layout:
    instance: Instance
    region: Region
    mesh: Mesh = Mesh()
    charges: Charges | None = None
    # Whether something besides the instance's own capacity may constrain `peak_stock`.
    open_ended: bool = True
    exact_peak: bool = False  # see `peak.define_peak`

    @cached_property
    def edges(self) -> list[float]:
        """The start of each epoch in the region."""
        return [0.0, *(time for time in breakpoints(self.instance) if time < self.region.longest)]

    @cached_property
    def phases(self) -> dict[str, str]:
        """The phase before each event, in order."""
        phases = {event: PHASE_BEFORE[event] for event in events(self.instance)}
        if self.instance.shortage and not self.instance.production:
            phases["cycle_length"] = "short"
        return phases

    def epochs(self, phase: str) -> range:
        """The epochs that a phase can reach."""
        end = self.region.longest if phase in ("short", "recovering") else self.region.longest_stock
        return range(sum(edge < end for edge in self.edges))

    def epoch_from(self, time: float | None) -> int:
        """The epoch that starts at a breakpoint; one past the last if it is out of reach."""
        return len(self.edges) if time is None else sum(edge < time for edge in self.edges)

    @cached_property
    def decay_laws(self) -> dict[str, DecayLaw]:
        """The law of each warehouse in which something decays."""
        return {warehouse: law for warehouse, law in decay_laws(self.instance).items() if law.active}

    @property
    def first_epoch_after_credit(self) -> int:
        return self.epoch_from(self.instance.credit.period if self.instance.credit else None)

    @property
    def demand_can_outrun_production(self) -> bool:
        production = self.instance.production
        return bool(production and production.rate and not isinstance(self.instance.demand, ConstantDemand))

    @property
    def stock_can_grow(self) -> bool:
        """Whether a hazard is ever negative."""
        return any(law.creates_stock for law in self.decay_laws.values())

    @property
    def peak_can_fall_anywhere(self) -> bool:
        """Whether the peak matters to the model and may lie between two events."""
        matters = self.open_ended or self.charges is not None or self.instance.limits.capacity is not None
        matters = matters or self.instance.rented is not None
        sags = bool(self.instance.production and self.decay_laws) or self.demand_can_outrun_production
        return matters and (self.stock_can_grow or sags)

    @cached_property
    def parameters(self) -> dict[str, float]:
        instance, region = self.instance, self.region
        values = numbers(instance) | {f"region.{key}": size for key, size in vars(region).items()}
        # Share of the time scale over which a singular hazard is blended in, so that its derivatives stay finite.
        values["mesh.blend"] = 1e-9
        for epoch, (start, end) in enumerate(zip(self.edges, [*self.edges[1:], region.longest], strict=True)):
            values |= {f"epoch.{epoch}.start": start, f"epoch.{epoch}.width": (end - start) / region.time}
        if prices := price_range(instance):
            values["price.lowest"], values["price.highest"] = prices
        if math.isfinite(instance.demand.lasts_until):
            values["demand.lasts_until"] = instance.demand.lasts_until
        if instance.shortage and instance.shortage.urgency is not None:
            values["shortage.patience"] = 1 / (instance.shortage.urgency + 0.1 / region.time)
        if instance.production:
            demand = region.quantity / region.time
            values["production.stretch"] = max(1.0, 0.1 * instance.production.output(demand) / demand)
        if instance.rented:
            values["rented.most_own_stock"] = min(instance.rented.own_capacity / region.quantity, 1e6)
        if horizon := instance.horizon:
            growth = horizon.inflation * horizon.length
            values["horizon.inflated_length"] = horizon.length * (math.expm1(growth) / growth if growth else 1.0)
        if self.charges:
            values |= {f"charges.{key}": charge for key, charge in vars(self.charges).items()}
        return values

    @cached_property
    def structure(self) -> tuple[Any, ...]:
        """Everything that the builder reads other than through a parameter."""
        instance = self.instance
        return (
            _skeleton(instance),
            tuple(self.parameters),
            instance.objective,
            storage_options(instance),
            self.mesh,
            self.peak_can_fall_anywhere,
            self.peak_can_fall_anywhere and self.exact_peak,
            len(self.epochs("drawing")),
            self.epoch_from(instance.demand.ramp_end),
            self.first_epoch_after_credit,
            tuple((name, self.epoch_from(law.starts_at), law.smooth) for name, law in self.decay_laws.items()),
            instance.limits.waste == 0,
            self.stock_can_grow,
        )


def _skeleton(table: Table) -> tuple[Any, ...]:
    constants = [getattr(table, key) for key in table.constants()] if isinstance(table, Law) else []
    inner = (_skeleton(value) for value in vars(table).values() if isinstance(value, Table))
    return (type(table), *constants, *inner)

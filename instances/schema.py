"""The tables of an instance, and what follows directly from them."""

from collections.abc import Mapping
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, SerializeAsAny, StrictStr, model_validator
from pydantic_core import PydanticCustomError

from perishopt.instances.consistency import check_consistency
from perishopt.instances.errors import brief, suggest
from perishopt.instances.fields import Count, NonNegative, Number, Positive, Share, Table
from perishopt.instances.laws import DecayLaw, DemandLaw, Law, PriceDemand, ShortageLaw

Storage = Literal["own", "rented", "both"]


def _by_kind(family: type[Law]) -> BeforeValidator:
    def pick(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        kind = table.get("kind", next(iter(family.kinds)))
        if not isinstance(kind, str) or kind not in family.kinds:
            advice = f"{brief(kind)} is not known. {suggest(brief(kind).strip(chr(39)), family.kinds)}"
            raise PydanticCustomError("kind", "{advice}", {"advice": advice})
        return family.kinds[kind].model_validate(dict(table))

    return BeforeValidator(pick)


Demand = Annotated[SerializeAsAny[DemandLaw], _by_kind(DemandLaw)]
Decay = Annotated[SerializeAsAny[DecayLaw], _by_kind(DecayLaw)]
Shortage = Annotated[SerializeAsAny[ShortageLaw], _by_kind(ShortageLaw)]


class Costs(Table):
    order: NonNegative = 0.0
    purchase: NonNegative = 0.0
    holding: NonNegative = 0.0
    holding_slope: NonNegative = 0.0
    decay: NonNegative = 0.0
    backorder: NonNegative = 0.0
    lost_sale: NonNegative = 0.0


class Production(Table):
    multiple: Number | None = None
    rate: Positive | None = None

    def output(self, demand: Any) -> Any:
        """P(t), given D(t)."""
        return self.rate if self.multiple is None else self.multiple * demand


class Rented(Table):
    own_capacity: NonNegative
    holding: NonNegative = 0.0
    decay_cost: NonNegative | None = None
    decay: Decay | None = None
    use: Literal["best", "own", "rented", "both"] = "best"


class Credit(Table):
    period: NonNegative
    interest_charged: NonNegative = 0.0
    interest_earned: NonNegative = 0.0


class Price(Table):
    value: NonNegative | None = None
    min: NonNegative | None = None
    max: NonNegative | None = None


class Horizon(Table):
    length: Positive
    inflation: Number = 0.0


class Fix(Table):
    production_stop: NonNegative | None = None
    rented_empty: NonNegative | None = None
    stockout: NonNegative | None = None
    production_restart: NonNegative | None = None
    cycle_length: Positive | None = None
    price: NonNegative | None = None
    cycles: Count | None = None
    storage: Storage | None = None


class Limits(Table):
    capacity: NonNegative | None = None
    budget: NonNegative | None = None
    shelf_life: NonNegative | None = None
    waste: Share | None = None
    cycle_length: Positive | None = None
    fill_rate: Share | None = None


class Instance(Table):
    """One inventory problem, immutable. Make one with `perishopt.load`."""

    name: StrictStr = ""
    description: StrictStr = ""
    objective: Literal["cost", "cost_per_cycle", "profit"] = "cost"
    demand: Demand
    decay: Decay | None = None
    shortage: Shortage | None = None
    costs: Costs
    production: Production | None = None
    rented: Rented | None = None
    credit: Credit | None = None
    price: Price | None = None
    horizon: Horizon | None = None
    fix: Fix = Fix.model_construct()
    limits: Limits = Limits.model_construct()

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        check_consistency(self)
        return self

    def to_dict(self) -> dict[str, Any]:
        """The instance as nested dicts, with the keys that were given; `load` reads it back."""
        return _given(self)

    def with_values(self, values: Mapping[str, Any]) -> "Instance":
        """A copy with dotted keys changed, as in `{"costs.holding": 2}`. None removes a key."""
        from perishopt.instances.keys import assign
        from perishopt.instances.validation import validate

        return validate(assign(self.to_dict(), values), self.name or "instance")


def _given(table: Table) -> dict[str, Any]:
    return {
        key: _given(value) if isinstance(value, Table) else value
        for key, value in table
        if value is not None and (key in table.model_fields_set or key == "kind")
    }


def given(table: Table) -> dict[str, Any]:
    """The keys of a flat table that have a value."""
    return {key: value for key, value in table if value is not None}


def sign(instance: Instance) -> float:
    """The factor that turns the objective into something to minimise."""
    return -1.0 if instance.objective == "profit" else 1.0


def inflation(instance: Instance) -> float:
    return instance.horizon.inflation if instance.horizon else 0.0


def price_range(instance: Instance) -> tuple[float, float] | None:
    """The lowest and highest price, which are equal if it is given; None if there is no price."""
    price = instance.price or Price.model_construct()
    if price.value is not None:
        return price.value, price.value
    demand = instance.demand
    if not isinstance(demand, PriceDemand):
        return None
    if instance.fix.price is not None:
        return instance.fix.price, instance.fix.price
    no_sales = demand.rate / demand.price_slope if demand.price_slope else inf
    return price.min or 0.0, min(no_sales, inf if price.max is None else price.max)


def storage_options(instance: Instance) -> tuple[str, ...]:
    if instance.rented is None:
        return ("own",)
    use = instance.fix.storage or instance.rented.use
    return ("own", "both", "rented") if use == "best" else (use,)


def rented_decay_cost(instance: Instance) -> Any:
    assert instance.rented is not None
    return instance.costs.decay if instance.rented.decay_cost is None else instance.rented.decay_cost


def events(instance: Instance) -> tuple[str, ...]:
    """The events of a cycle in their order. Without shortages, the stockout ends the cycle."""
    first = ("production_stop",) if instance.production else ("rented_empty",) if instance.rented else ()
    if instance.shortage is None:
        return (*first, "stockout")
    restart = ("production_restart",) if instance.production else ()
    return (*first, "stockout", *restart, "cycle_length")


def decay_laws(instance: Instance) -> dict[str, DecayLaw]:
    """The law of each warehouse that has one."""
    laws = {"own": instance.decay, "rented": instance.rented.decay if instance.rented else None}
    return {warehouse: law for warehouse, law in laws.items() if law is not None}


def breakpoints(instance: Instance) -> dict[float, str]:
    """The times after 0 at which a law changes, in order, each with its name."""
    rented_decay = instance.rented.decay if instance.rented else None
    named = {
        "ramp end": instance.demand.ramp_end,
        "decay onset": instance.decay and instance.decay.starts_at,
        "rented decay onset": rented_decay and rented_decay.starts_at,
        "credit period": instance.credit and instance.credit.period,
    }
    times = sorted({time for time in named.values() if time})
    return {time: " and ".join(name for name in named if named[name] == time) for time in times}

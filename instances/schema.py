"""An instance, how one is made from nested dicts, and what follows directly from its tables."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

from pydantic import ModelWrapValidatorHandler, ValidationError, ValidationInfo, model_validator

from perishopt.instances.calendars import horizon_warnings, with_length
from perishopt.instances.consistency import check_consistency, constant_formulas, unused_names
from perishopt.instances.equations import decay_key, decay_laws, equations_of, fixed_breakpoints, numbers_of
from perishopt.instances.equations.numbers import price_range
from perishopt.instances.errors import InstanceError, InstanceWarning, brief
from perishopt.instances.fields import Table, as_written, contents_of
from perishopt.instances.keys import assign
from perishopt.instances.laws import DecayLaw
from perishopt.instances.limits import Limits
from perishopt.instances.sections import Costs, Fix, Sections
from perishopt.instances.stocks.checks import refuse_built_in_tables
from perishopt.instances.validation import explained

__all__ = ["Costs", "Fix", "Instance", "Limits", "decay_laws", "price_range", "validate"]

ONLY_BY_THE_DAY = "used only by `order` and `replay`, and left out here."


class Instance(Sections):
    """One inventory problem, immutable. Make one with `perishopt.load`."""

    @model_validator(mode="wrap")
    @classmethod
    def _tables_agree(cls, data: object, read: ModelWrapValidatorHandler[Self], info: ValidationInfo) -> Self:
        if isinstance(data, Mapping) and data.keys() & {"stocks", "phases"}:
            if cls is not StockInstance:
                return StockInstance.model_validate(data, context=info.context)  # type: ignore[return-value]
            refuse_built_in_tables(data)
        instance = with_length(read(data))
        # A formula of plain numbers is a number, and must be in its key's range. So such a file is read twice.
        if info.context is None and instance is not data and (constants := constant_formulas(instance)):
            return cls.model_validate(data, context=constants)
        check_consistency(instance)
        return instance

    def to_dict(self) -> dict[str, Any]:
        """The instance as nested dicts, with the keys that were given; `load` reads it back."""
        return as_written(self)

    def with_values(self, values: Mapping[str, object]) -> "Instance":
        """A copy with dotted keys changed, as in `{"costs.holding": 2}`. None removes a key."""
        return validate(tables_with(self, values), self.name or "instance")


class StockInstance(Instance):
    """An instance with `[stocks]` and `[[phases]]`. Its demand is in the rates of its phases."""

    demand: None = None  # type: ignore[assignment]
    costs: Costs = Costs.model_construct()


def tables_with(instance: Instance, values: Mapping[str, object]) -> dict[str, object]:
    """What to validate for a copy with dotted keys changed. A table that no change can affect stays as it is."""
    with_formulas = {key.partition(".")[0] for key in contents_of(instance).formulas}
    entries = instance.entries().items()
    tables = {key: value for key, value in entries if value is not None and key in instance.model_fields_set}
    return assign(tables | {key: as_written(getattr(instance, key)) for key in with_formulas}, values)


def validate(data: object, source: str) -> Instance:
    """The instance that nested dicts describe. Errors and warnings start with `source`."""
    if not isinstance(data, Mapping):
        raise InstanceError(f"{source}: expected tables such as [demand] and [costs], not {brief(data)}.")
    try:
        instance = Instance.model_validate(dict(data))
    except ValidationError as error:
        raise explained(error, data, source) from None
    laws = {decay_key(warehouse): law for warehouse, law in decay_laws(instance).items()}
    for key, law in (
        laws | {f"stocks.{word}.decay": each.decay for word, each in instance.stocks.named.items()}
    ).items():
        if isinstance(law, DecayLaw) and law.creates_stock:
            message = f"{key}.onset: the hazard is negative before the location, so stock grows."
            warnings.warn(f"{source}: {message}", InstanceWarning, stacklevel=3)
    if unused := unused_names(instance):
        warnings.warn(f"{source}: {', '.join(unused[:20])}: used in no formula.", InstanceWarning, stacklevel=3)
    by_the_day = {
        "demand.freshest_first": instance.demand and instance.demand.freshest_first,
        "ordering.days": instance.ordering and instance.ordering.days,
    }
    if keys := [key for key, value in by_the_day.items() if value]:
        warnings.warn(f"{source}: {', '.join(keys)}: {ONLY_BY_THE_DAY}", InstanceWarning, stacklevel=3)
    for message in horizon_warnings(instance):
        warnings.warn(f"{source}: {message}", InstanceWarning, stacklevel=3)
    return instance


def given(table: Table) -> dict[str, Any]:
    """The keys of a flat table that have a value."""
    return {key: value for key, value in table.entries().items() if value is not None}


def sign(instance: Instance) -> float:
    """The factor that turns the objective into something to minimise."""
    return -1.0 if instance.objective == "profit" else 1.0


def inflation(instance: Instance) -> float:
    return instance.horizon.inflation if instance.horizon else 0.0


def storage_options(instance: Instance) -> tuple[str, ...]:
    if instance.rented is None:
        return ("own",)
    use = instance.fix.storage or instance.rented.use
    return ("own", "both", "rented") if use == "best" else (use,)


def rented_decay_cost(instance: Instance) -> float:
    assert instance.rented is not None
    return instance.costs.decay if instance.rented.decay_cost is None else instance.rented.decay_cost


def events(instance: Instance) -> tuple[str, ...]:
    """The events of a cycle in their order. Without shortages, the stockout ends the cycle."""
    first = ("production_stop",) if instance.production else ("rented_empty",) if instance.rented else ()
    if instance.shortage is None:
        return (*first, "stockout")
    restart = ("production_restart",) if instance.production else ()
    return (*first, "stockout", *restart, "cycle_length")


def breakpoints(instance: Instance) -> dict[float, str]:
    """The times after 0 at which a law changes whatever is decided, in order, each with its name."""
    numbers = numbers_of(instance)
    return fixed_breakpoints(equations_of(instance, numbers), numbers)

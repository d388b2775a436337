"""The tables of an instance and their keys."""

import re
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    SerializeAsAny,
    StrictBool,
    StrictStr,
    ValidationInfo,
    model_validator,
)
from pydantic_core import PydanticCustomError

from perishopt.instances.errors import brief, suggest
from perishopt.instances.fields import (
    Count,
    ListedTable,
    NamedTable,
    NonNegative,
    Number,
    Positive,
    Share,
    Table,
    as_number,
)
from perishopt.instances.formulas.parser import parse
from perishopt.instances.laws import DecayLaw, DemandLaw, Law, ShortageLaw, Term
from perishopt.instances.random_laws import RandomLaw

Storage = Literal["own", "rented", "both"]
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def _law_of(family: type[Law], table: object, info: ValidationInfo) -> object:
    if not isinstance(table, Mapping):
        return table
    kind = family.kind_of(table)
    if not isinstance(kind, str) or kind not in family.kinds:
        fault = "is missing" if kind is None and "kind" not in table else f"{brief(kind)} is not known"
        advice = f"{fault}. {suggest(brief(kind).strip(chr(39)), family.kinds)}"
        raise PydanticCustomError("kind", "{advice}", {"advice": advice})
    return family.kinds[kind].model_validate(dict(table), context=info.context)


def _by_kind(family: type[Law]) -> BeforeValidator:
    return BeforeValidator(lambda table, info: _law_of(family, table, info))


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

    def output(self, demand: Term) -> Term:
        """P(t), given D(t)."""
        if self.multiple is not None:
            return self.multiple * demand
        return 0.0 if self.rate is None else self.rate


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
    length: Positive = 0.0  # if it is left out, the instance takes that of its demand table
    inflation: Number = 0.0
    clock: Literal["cycle", "calendar"] = "cycle"
    step: Positive | None = None
    start: Literal["best", "stock"] = "best"
    opening_stock: NonNegative | None = None


class Leftover(Table):
    fate: Literal["kept", "salvaged"]
    salvage: Number | None = None


class Discounting(Table):
    rate: NonNegative


def _weekdays(text: object) -> str:
    """The days of the week that a text names, in their standard spelling.

    >>> _weekdays("thursday, MON"), _weekdays("Sat-Mon")
    ('Mon Thu', 'Mon Sat Sun')
    """
    found: set[int] = set()
    spans = re.sub(r"\s*(–|-|\bto\b)\s*", "-", text.casefold()) if isinstance(text, str) else ""
    for span in [part for part in re.split(r"[\s,;/&+.]+|\band\b", spans) if part] or [""]:
        ends = [
            [day for day, name in enumerate(WEEKDAYS) if name.casefold().startswith(end)] for end in span.split("-")
        ]
        if len(ends) > 2 or any(len(days) != 1 for days in ends):
            raise ValueError(f'must be days of the week in English, such as "Mon Thu" or "Mon-Fri", not {brief(text)}.')
        (first,), (last,) = ends[0], ends[-1]
        found |= {(first + later) % 7 for later in range((last - first) % 7 + 1)}
    return " ".join(WEEKDAYS[day][:3] for day in sorted(found))


class Ordering(Table):
    pack: Positive | None = None
    minimum: NonNegative | None = None
    step: Positive | None = None
    lead_time: NonNegative = 0.0
    service: Annotated[Number, Field(ge=0.5, lt=1)] | None = None
    days: Annotated[str, BeforeValidator(_weekdays)] | None = None  # on which an order can arrive


class Decision(Table):
    min: Number
    max: Number
    integer: StrictBool = False

    def check_fixed(self, word: str, value: float) -> None:
        if not self.min <= value <= self.max or (self.integer and not float(value).is_integer()):
            kind = "whole number" if self.integer else "number"
            raise ValueError(f"fix.{word}: must be a {kind} from {self.min:g} to {self.max:g}, not {value:g}.")


class Decisions(NamedTable):
    __pydantic_extra__: dict[str, Decision]  # type: ignore[assignment]

    @property
    def named(self) -> dict[str, Decision]:  # type: ignore[override]
        return self.__pydantic_extra__ or {}


def _relation(text: object) -> object:
    if not isinstance(text, str):
        raise ValueError(f'must be a comparison in quotes, such as "order_quantity <= 500", not {brief(text)}.')
    parse(text, relation=True)
    return text


class Constraints(NamedTable):
    __pydantic_extra__: dict[str, Annotated[object, BeforeValidator(_relation)]]


def _hazard(value: object, info: ValidationInfo) -> object:
    if isinstance(value, Mapping | DecayLaw):
        return _law_of(DecayLaw, value, info)
    if (rate := as_number(value)) < 0:
        raise ValueError(f"must be 0 or more, not {rate:g}. Write growth in the rates of the phases.")
    return rate


class Stock(Table):
    decay: Annotated[DecayLaw | float | None, PlainValidator(_hazard)] = None
    holding: NonNegative = 0.0


class Stocks(NamedTable):
    __pydantic_extra__: dict[str, Stock]  # type: ignore[assignment]

    @property
    def named(self) -> dict[str, Stock]:  # type: ignore[override]
        return self.__pydantic_extra__ or {}


def _equation(text: object) -> object:
    if not isinstance(text, str) or "==" not in text or parse(text, relation=True).operation != "==":
        raise ValueError(f'must be an equation in quotes, with ==, such as "shelf == 0", not {brief(text)}.')
    return text


class PhaseTable(Table):
    set: NamedTable = NamedTable.model_construct()
    rates: NamedTable = NamedTable.model_construct()
    until: Annotated[str, BeforeValidator(_equation)] | None = None
    length: NonNegative | None = None
    repeat: NonNegative | None = None

    @model_validator(mode="after")
    def _has_one_end(self) -> Self:
        if self.until is not None and self.length is not None:
            raise ValueError("has both `until` and `length`. Keep one, and put the other in [constraints].")
        return self


class Phases(ListedTable):
    __pydantic_extra__: dict[str, PhaseTable]  # type: ignore[assignment]

    @property
    def named(self) -> dict[str, PhaseTable]:  # type: ignore[override]
        return self.__pydantic_extra__ or {}


class Random(NamedTable):
    __pydantic_extra__: dict[str, Annotated[SerializeAsAny[RandomLaw], _by_kind(RandomLaw)]]  # type: ignore[assignment]

    @property
    def named(self) -> dict[str, RandomLaw]:  # type: ignore[override]
        return self.__pydantic_extra__ or {}


class ClosedForm(Table):
    """What a paper derives: formulas for decisions, and an objective, which is optimised over any that are left."""

    decisions: NamedTable = NamedTable.model_construct()
    objective: Number | None = None
    source: StrictStr = ""


class ClosedForms(NamedTable):
    __pydantic_extra__: dict[str, ClosedForm]  # type: ignore[assignment]

    @property
    def named(self) -> dict[str, ClosedForm]:  # type: ignore[override]
        return self.__pydantic_extra__ or {}


class Fix(NamedTable):
    """The built-in decisions. Those of `[decisions]` go by their own names."""

    production_stop: NonNegative | None = None
    rented_empty: NonNegative | None = None
    stockout: NonNegative | None = None
    production_restart: NonNegative | None = None
    cycle_length: Positive | None = None
    price: NonNegative | None = None
    cycles: Count | None = None
    storage: Storage | None = None
    order_quantity: Positive | None = None
    ending_stock: NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _takes_dotted_names(cls, table: object) -> object:
        """TOML reads `making.length = 2` as a table `making`."""
        if not isinstance(table, Mapping) or not any(isinstance(value, Mapping) for value in table.values()):
            return table
        nested = {key: value for key, value in table.items() if isinstance(value, Mapping) and value}
        dotted = {f"{key}.{part}": value for key, inner in nested.items() for part, value in inner.items()}
        return dotted | {key: value for key, value in table.items() if key not in nested}


class Limits(Table):
    capacity: NonNegative | None = None
    budget: NonNegative | None = None
    shelf_life: NonNegative | None = None
    waste: Share | None = None
    cycle_length: Positive | None = None
    fill_rate: Share | None = None


class Sections(Table):
    """The tables of an instance, each valid by itself."""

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
    leftover: Leftover | None = None
    discounting: Discounting | None = None
    ordering: Ordering | None = None
    parameters: NamedTable = NamedTable.model_construct()
    decisions: Decisions = Decisions.model_construct()
    definitions: NamedTable = NamedTable.model_construct()
    random: Random = Random.model_construct()
    stocks: Stocks = Stocks.model_construct()
    phases: Phases = Phases.model_construct()
    revenues: NamedTable = NamedTable.model_construct()
    extra_costs: NamedTable = NamedTable.model_construct()
    constraints: Constraints = Constraints.model_construct()
    closed_forms: ClosedForms = ClosedForms.model_construct()
    fix: Fix = Fix.model_construct()
    limits: Limits = Limits.model_construct()

    @property
    def on_calendar(self) -> bool:
        """Whether demand runs once along the horizon, so that each cycle has a length of its own."""
        return self.horizon is not None and self.horizon.clock == "calendar"

    @property
    def has_phases(self) -> bool:
        """Whether it states a system of its own, in `[stocks]` and `[[phases]]`."""
        return bool(self.phases.named)

    @property
    def is_described(self) -> bool:
        """Whether it is solved from a description of stocks and phases: its own, or under `[random]` a preset's."""
        return self.has_phases or bool(self.random.named)

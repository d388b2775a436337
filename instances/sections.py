"""The tables of an instance and their keys."""

import re
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self, get_args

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

from perishopt.instances.declarations import (
    FLOW,
    MONEY,
    NUMBER,
    PER_TIME,
    PRICE,
    QUANTITY,
    RENT,
    REQUIRED,
    TIME,
    key,
)
from perishopt.instances.errors import brief, suggest
from perishopt.instances.fields import (
    Count,
    ListedTable,
    NamedTable,
    NonNegative,
    Number,
    Positive,
    Table,
    as_number,
)
from perishopt.instances.formulas.parser import parse
from perishopt.instances.laws import DecayLaw, DemandLaw, Law, ShortageLaw, Term
from perishopt.instances.limits import Limits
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
    order: NonNegative = key(0.0, MONEY, "Paid in each cycle, for the order or the set-up")
    purchase: NonNegative = key(0.0, PRICE, "Paid for each unit bought or made")
    holding: NonNegative = key(0.0, RENT, "Paid for each unit in the own warehouse")
    holding_slope: NonNegative = key(0.0, RENT.per(TIME), "Makes that rate `holding + holding_slope·t`")
    decay: NonNegative = key(0.0, PRICE, "Paid for each unit that decays, on top of its purchase")
    backorder: NonNegative = key(0.0, RENT, "Paid for each unit of backlog")
    lost_sale: NonNegative = key(0.0, PRICE, "Paid for each unit of demand that is lost")


class SupplyTable(Table):
    """The keys of a built-in supply system, whose stocks and phases a function of `stocks/presets.py` gives."""

    # Whether its cycle is a chain of the named events, as `stocks/chain.py` needs. Only then has it all features.
    is_chain: ClassVar[bool] = False


class Production(SupplyTable):
    is_chain = True
    multiple: Number | None = key(None, NUMBER, "Production is this multiple of demand; above 1")
    rate: Positive | None = key(None, FLOW, "Instead of `multiple`: what is made; above the demand at time 0")

    def output(self, demand: Term) -> Term:
        """P(t), given D(t)."""
        if self.multiple is not None:
            return self.multiple * demand
        return 0.0 if self.rate is None else self.rate


class Rented(SupplyTable):
    is_chain = True
    own_capacity: NonNegative = key(REQUIRED, QUANTITY, "What the own warehouse holds")
    holding: NonNegative = key(0.0, RENT, "The holding cost in the rented warehouse")
    decay_cost: NonNegative | None = key(None, PRICE, "The cost of a unit that decays there; without it, `costs.decay`")
    decay: Decay | None = None
    use: Literal["best", "own", "rented", "both"] = key(
        "best", None, '`"own"`, `"rented"`, `"both"`, or the `"best"` of the three'
    )


class Credit(Table):
    period: NonNegative = key(REQUIRED, TIME, "The time until the supplier is paid. Credit needs a price.")
    interest_charged: NonNegative = key(0.0, PER_TIME, "The rate on the purchase value of stock held after the period")
    interest_earned: NonNegative = key(0.0, PER_TIME, "The rate on revenue taken during the period")


class Price(Table):
    value: NonNegative | None = key(None, PRICE, "The selling price")
    min: NonNegative | None = key(None, PRICE, "Instead of `value`: the lowest price, which is then a decision")
    max: NonNegative | None = key(None, PRICE, "The highest price. With `price` demand it is optional.")


class Horizon(Table):
    length: Positive = key(0.0, TIME, "The time that the cycles must fill. Only a demand table makes it optional.")
    inflation: Number = key(0.0, PER_TIME, "A continuous rate, such as 0.05; it may be negative")
    clock: Literal["cycle", "calendar"] = key(
        "cycle", None, '`"cycle"`: demand starts afresh in each of several equal cycles. `"calendar"`: it runs once.'
    )
    step: Positive | None = key(None, TIME, "On a calendar, deliveries fall on its multiples")
    start: Literal["best", "stock"] = key("best", None, 'On a calendar, `"stock"` forbids a shortage at the start')
    opening_stock: NonNegative | None = key(None, QUANTITY, "On a calendar, the stock on hand at time 0")


class Leftover(Table):
    fate: Literal["kept", "salvaged"] = key(
        REQUIRED, None, 'Stock may remain at the cycle\'s end, to be `"kept"` or `"salvaged"`'
    )
    salvage: Number | None = key(None, PRICE, "What a salvaged unit brings")


class Discounting(Table):
    rate: NonNegative = key(REQUIRED, PER_TIME, "Cash flows are discounted at this continuous rate")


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
    pack: Positive | None = key(None, QUANTITY, "The order is a whole multiple of it")
    minimum: NonNegative | None = key(None, QUANTITY, "The least order")
    step: Positive | None = key(None, TIME, "The cycle's length is a whole multiple of it")
    lead_time: NonNegative = key(0.0, TIME, "An order is placed this long before its delivery")
    service: Annotated[Number, Field(ge=0.5, lt=1)] | None = key(
        None, NUMBER, "The chance of a cycle without a stockout, from 0.5 to below 1. It needs `demand.deviation`."
    )
    days: Annotated[str, BeforeValidator(_weekdays)] | None = key(
        None, None, 'The weekdays on which an order can arrive, such as `"Mon Thu"`'
    )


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

    production_stop: NonNegative | None = key(None, TIME, "When production stops; with `[production]`")
    rented_empty: NonNegative | None = key(None, TIME, "When the rented warehouse runs out; with `[rented]`")
    stockout: NonNegative | None = key(None, TIME, "When stock runs out")
    production_restart: NonNegative | None = key(None, TIME, "When production starts again; with `[production]`")
    cycle_length: Positive | None = key(None, TIME, "When the cycle ends")
    price: NonNegative | None = key(None, PRICE, "The selling price; without `price.value`")
    cycles: Count | None = key(None, NUMBER, "The number of cycles; with `[horizon]`")
    storage: Storage | None = key(None, None, '`"own"`, `"rented"` or `"both"`; with `[rented]`')
    order_quantity: Positive | None = key(None, QUANTITY, "The size of the order")
    ending_stock: NonNegative | None = key(None, QUANTITY, "The stock left at the cycle's end; with `[leftover]`")

    @model_validator(mode="before")
    @classmethod
    def _takes_dotted_names(cls, table: object) -> object:
        """TOML reads `making.length = 2` as a table `making`."""
        if not isinstance(table, Mapping) or not any(isinstance(value, Mapping) for value in table.values()):
            return table
        nested = {word: value for word, value in table.items() if isinstance(value, Mapping) and value}
        dotted = {f"{word}.{part}": value for word, inner in nested.items() for part, value in inner.items()}
        return dotted | {word: value for word, value in table.items() if word not in nested}


class Sections(Table):
    """The tables of an instance, each valid by itself."""

    name: StrictStr = key("", None, "Shown in results and messages; without it, the file's name")
    description: StrictStr = key("", None, "Free text")
    objective: Literal["cost", "cost_per_cycle", "profit"] = key(
        "cost", None, '`"cost"` per unit time, `"cost_per_cycle"`, or `"profit"` per unit time'
    )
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
        """Whether it is solved as a cycle of free phases that must close, and not as a chain of events."""
        return self.has_phases or bool(self.random.named) or bool(self.free_supply)

    @property
    def free_supply(self) -> list[str]:
        """The tables of a built-in system that is no chain of events, if it has one."""
        return [word for word, table in self.supply_tables.items() if not table.is_chain]

    @property
    def supply_tables(self) -> dict[str, SupplyTable]:
        """Those that are given. Without any, all stock is delivered at once."""
        return {word: table for word in SUPPLY_TABLES if (table := getattr(self, word))}


SUPPLY_TABLES = {
    word: table
    for word, field in Sections.model_fields.items()
    for table in get_args(field.annotation)
    if isinstance(table, type) and issubclass(table, SupplyTable)
}

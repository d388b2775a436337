"""How a key is declared: once, with its type, default, unit and meaning.

Validation, the check of an item table's units of time, the manual's reference and the generator all read that.
"""

from typing import Any, NamedTuple

from pydantic import BaseModel, Field

REQUIRED = ...


class Unit(NamedTuple):
    """The powers of the three units that a file chooses."""

    time: float = 0
    quantity: float = 0
    money: float = 0

    def per(self, other: "Unit") -> "Unit":
        return Unit(*(own - power for own, power in zip(self, other, strict=True)))


NUMBER, TIME, QUANTITY, MONEY = Unit(), Unit(time=1), Unit(quantity=1), Unit(money=1)
PER_TIME, FLOW, PRICE = NUMBER.per(TIME), QUANTITY.per(TIME), MONEY.per(QUANTITY)
RENT = PRICE.per(TIME)


class Limit(NamedTuple):
    """What a key of `[limits]` bounds. The model, the check, calendars and the printed mathematics all read this."""

    amount: str  # a formula, with the names that one of `[constraints]` may use
    is_least: bool = False  # whether the key is a lower bound
    # On a calendar, whether it bounds the totals and not each lot. The amount must then be linear in the quantities
    # that add up, such as `decayed`, or a ratio of two such amounts.
    spans_horizon: bool = False
    # A file with `[stocks]` refuses the key, and shows this constraint instead. None if their reader takes it.
    for_stocks: str | None = 'room = "shelf <= 500"'


class Declaration(NamedTuple):
    meaning: str
    unit: Unit | None  # None for a text, and for a unit that depends on another key
    limit: Limit | None = None


def key(default: object, unit: Unit | None, meaning: str, limit: Limit | None = None) -> Any:
    """The field of a table. Its annotation gives its type and its range."""
    return Field(default, description=meaning, json_schema_extra={"declaration": Declaration(meaning, unit, limit)})  # type: ignore[dict-item]


def declaration_of(table: type[BaseModel], name: str) -> Declaration | None:
    """None for a key of a user's own law."""
    extra = table.model_fields[name].json_schema_extra
    return extra.get("declaration") if isinstance(extra, dict) else None  # type: ignore[return-value]

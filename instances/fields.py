"""The base class and the number types of every table in an instance."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Annotated, NamedTuple, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from perishopt.instances.errors import brief
from perishopt.instances.formulas.parser import parse

# Products of several inputs must stay inside the range of a float.
LARGEST, SMALLEST = 1e30, 1e-30


def as_number(value: object) -> float:
    if type(value) is float and SMALLEST <= abs(value) <= LARGEST:
        return value
    if isinstance(value, Decimal) and not value.is_snan():  # as databases return numbers
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"must be a number, not {brief(value)}.")
    if value != value or abs(value) > LARGEST:  # type: ignore[operator]
        raise ValueError(f"must be a finite number up to {LARGEST:g} in size, not {brief(value)}.")
    if 0 < abs(float(value)) < SMALLEST:
        raise ValueError(f"{brief(value)} is too small to compute with. Use 0, or other units.")
    return float(value)


def _whole(value: object) -> int:
    number = as_number(value)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {number:g}.")
    return int(number)


def amounts_in(values: object) -> tuple[float, ...]:
    if isinstance(values, Real):
        values = [values]
    if isinstance(values, str | bytes | Mapping | Set) or not isinstance(values, Collection) or not len(values):
        raise ValueError(f"must be a list of numbers such as [90, 120, 80], not {brief(values)}.")
    amounts = []
    for place, value in enumerate(values, 1):
        try:
            amounts.append(as_number(value))
        except ValueError as error:
            raise ValueError(f"entry {place}: {error}") from None
        if amounts[-1] < 0:
            raise ValueError(f"entry {place}: must be 0 or more, not {amounts[-1]:g}.")
    return tuple(amounts)


Amounts = Annotated[tuple, BeforeValidator(amounts_in)]
Number = Annotated[float, BeforeValidator(as_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(as_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(as_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(as_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]


class Formula(float):
    """A number given as a formula. Its value is NaN if it varies with time, stock or a decision."""

    text: str

    def __new__(cls, text: str, value: float = math.nan) -> Self:
        formula = super().__new__(cls, value)
        formula.text = text
        return formula

    def __reduce__(self) -> tuple[type[Self], tuple[str, float]]:
        return type(self), (self.text, float(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.text == other.text if varies(self) else float(self) == other

    def __hash__(self) -> int:
        return hash(self.text if varies(self) else float(self))


def varies(value: object) -> bool:
    """Whether the value of a key is a formula that has no single number."""
    return isinstance(value, Formula) and math.isnan(value)


def number_or_formula(value: object, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> object:
    """The validation's context has the value of each constant formula, once those are known."""
    if not isinstance(value, str):
        return check(value)
    parse(value)
    constants = info.context or {}
    return Formula(value, check(constants[value])) if value in constants else Formula(value)


def _formula(value: object, info: ValidationInfo) -> object:
    return number_or_formula(value, as_number, info)  # type: ignore[arg-type]


@cache
def is_numeric(table: type["Table"], key: str) -> bool:
    def numeric(annotation: object) -> bool:
        return annotation in (float, int) or any(map(numeric, get_args(annotation)))

    return numeric(table.model_fields[key].annotation)


class Table(BaseModel):
    """An immutable table of keys; unknown keys are errors. Any number may be given as a formula."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    __slots__ = ("_contents",)  # unlike an attribute, a slot is left out of copies, pickles and comparisons

    @field_validator("*", mode="wrap")
    @classmethod
    def _takes_formulas(cls, value: object, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> object:
        if isinstance(value, str) and is_numeric(cls, str(info.field_name)):
            return number_or_formula(value, check, info)
        return check(value)

    def entries(self) -> dict[str, object]:
        """Its keys and values, with the defaults and the user's own names."""
        return self.__dict__ | self.__pydantic_extra__ if self.__pydantic_extra__ else self.__dict__

    def constants(self) -> tuple[str, ...]:
        """Keys that enter the model as plain numbers, not as mutable parameters."""
        return ()

    def leaves(self, prefix: str = "") -> Iterator[tuple[str, object]]:
        """The dotted key and value of everything inside that is not a table itself."""
        for key, value in self.entries().items():
            if isinstance(value, Table):
                yield from value.leaves(f"{prefix}{key}.")
            elif value is not None:
                yield prefix + key, value


class Contents(NamedTuple):
    """What is inside a table, by dotted key. It is kept with the table and shared, so don't change it."""

    prefix: str
    numbers: dict[str, float]  # constant formulas too
    formulas: dict[str, Formula]
    skeleton: dict[str, object]  # for each of its own keys, everything but the values of numbers


def contents_of(table: Table, prefix: str = "") -> Contents:
    """The numbers, formulas and skeleton of a table whose keys start with `prefix`."""
    try:
        kept: Contents = object.__getattribute__(table, "_contents")
        if kept.prefix == prefix:
            return kept
    except AttributeError:
        pass
    _, numbers, formulas, skeleton = contents = Contents(prefix, {}, {}, {})
    constants = table.constants()
    for key, value in table.entries().items():
        if value is None:
            continue
        if isinstance(value, float | int):
            if isinstance(value, Formula):
                formulas[prefix + key] = value
                if varies(value):
                    skeleton[key] = value.text
                    continue
            numbers[prefix + key] = float(value)
            skeleton[key] = value if key in constants or type(value) is bool else None
        elif isinstance(value, Table):
            inner = contents_of(value, f"{prefix}{key}.")
            numbers |= inner.numbers
            formulas |= inner.formulas
            skeleton[key] = (type(value), *inner.skeleton.items())
        else:
            skeleton[key] = value
    object.__setattr__(table, "_contents", contents)
    return contents


def as_written(table: Table) -> dict[str, object]:
    """A table as nested dicts, with the keys that were given."""

    def written(value: object) -> object:
        if isinstance(value, ListedTable):
            return [{"name": word, **entry} for word, entry in as_written(value).items()]  # type: ignore[dict-item]
        if isinstance(value, Table):
            return as_written(value)
        return value.text if isinstance(value, Formula) else list(value) if isinstance(value, tuple) else value

    given = table.model_fields_set
    entries = table.entries().items()
    return {key: written(value) for key, value in entries if value is not None and (key in given or key == "kind")}


class NamedTable(Table):
    """A table whose keys the user names. Each holds a number or a formula, unless a subclass says otherwise."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[object, BeforeValidator(_formula)]]

    @property
    def named(self) -> dict[str, float]:
        return self.__pydantic_extra__ or {}  # type: ignore[return-value]


class ListedTable(NamedTable):
    """Tables in an order that matters. A file lists them, each with its `name`, which is its key here."""

    @model_validator(mode="before")
    @classmethod
    def _takes_a_list(cls, entries: object) -> object:
        return by_name(entries) if isinstance(entries, list | tuple) else entries

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ListedTable) and list(self.named.items()) == list(other.named.items())

    def __hash__(self) -> int:
        return hash(tuple(self.named))


def by_name(entries: Sequence[object]) -> dict[str, object]:
    """A list of tables as one table, with the `name` of each as its key."""
    found: dict[str, object] = {}
    for place, entry in enumerate(entries, 1):
        word = entry.get("name") if isinstance(entry, Mapping) else None
        if not isinstance(entry, Mapping) or not isinstance(word, str):
            raise ValueError(f'entry {place} has no name. Start it with a line such as name = "selling".')
        if word in found:
            raise ValueError(f"two entries have the name {brief(word)}. Rename one of them.")
        found[word] = {key: value for key, value in entry.items() if key != "name"}
    return found

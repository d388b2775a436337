"""The base class and the number types of every table in an instance."""

from decimal import Decimal
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from perishopt.instances.errors import brief

# Products of several inputs must stay inside the range of a float.
LARGEST, SMALLEST = 1e30, 1e-30


def _number(value: Any) -> float:
    if isinstance(value, Decimal) and not value.is_snan():  # as databases return numbers
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " without quotes" if isinstance(value, str) else ""
        raise ValueError(f"must be a number{hint}, not {brief(value)}.")
    if value != value or abs(value) > LARGEST:  # type: ignore[operator]
        raise ValueError(f"must be a finite number up to {LARGEST:g} in size, not {brief(value)}.")
    if 0 < abs(float(value)) < SMALLEST:
        raise ValueError(f"{brief(value)} is too small to compute with. Use 0, or other units.")
    return float(value)


def _whole(value: Any) -> int:
    number = _number(value)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {number:g}.")
    return int(number)


Number = Annotated[float, BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]


class Table(BaseModel):
    """An immutable table of keys; unknown keys are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

"""The options that read a forecast file."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import DateOption, DatesOption, DecimalOption, EncodingOption, SheetOption, tables_with
from perishopt.instances.errors import InstanceError

if TYPE_CHECKING:
    from perishopt.instances.schema import Instance
    from perishopt.instances.tables.items.base import ItemForecasts

ForecastOption = Annotated[
    str | None, typer.Option(metavar="FILE", help="Take demand from dates and amounts in a CSV, TSV or xlsx file.")
]
QuantityOption = Annotated[str | None, typer.Option(metavar="COLUMN", help="The forecast's column of amounts.")]
DailyOption = Annotated[
    bool, typer.Option("--daily", help="Count time in days, though the forecast has weeks or months.")
]


@dataclass(frozen=True)
class ForecastFile:
    """Each field is an option of the commands that `takes_forecast`."""

    forecast: ForecastOption = None
    daily: DailyOption = False
    date: DateOption = None
    quantity: QuantityOption = None
    dates: DatesOption = None
    decimal: DecimalOption = None
    encoding: EncodingOption = None
    sheet: SheetOption = None

    def load(self, source: str, settings: list[str] | None) -> "Instance":
        from perishopt.instances.schema import validate

        data = tables_with(source, settings)
        if self.forecast is None:
            refuse_without_forecast(**asdict(self))
        elif isinstance(data, dict):
            from perishopt.instances.records.forecasts import read_forecast

            spelling = {name: value for name, value in asdict(self).items() if name not in ("forecast", "daily")}
            data = read_forecast(self.forecast, **spelling).applied_to(data, source, self.daily)
        return validate(data, source)


@dataclass(frozen=True)
class ItemForecastFile:
    """The same for a table of items, whose --decimal and --encoding hold for both files."""

    forecast: Annotated[
        str | None, typer.Option(metavar="FILE", help="Schedule each item's deliveries for its forecast in this file.")
    ] = None
    daily: DailyOption = False
    date: DateOption = None
    item: Annotated[str | None, typer.Option(metavar="COLUMN", help="The forecast's column of items.")] = None
    quantity: QuantityOption = None
    dates: DatesOption = None
    forecast_sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The forecast's sheet.")] = None

    def read(self, decimal: str | None, encoding: str | None, joins: bool = False) -> "ItemForecasts | None":
        """With `joins`, --dates may be meant for a dated list."""
        if self.forecast is None:
            refuse_without_forecast(**asdict(self) | ({"dates": None} if joins else {}))
            return None
        from perishopt.instances.records.forecasts import item_forecasts

        spelling = {name: getattr(self, name) for name in ("date", "item", "quantity", "dates")}
        try:
            return item_forecasts(
                self.forecast, self.daily, decimal=decimal, encoding=encoding, sheet=self.forecast_sheet, **spelling
            )
        except InstanceError as error:
            raise InstanceError(str(error).replace(" --sheet", " --forecast-sheet")) from None


NO_FORECAST, NO_ITEM_FORECAST = ForecastFile(), ItemForecastFile()


def refuse_without_forecast(**options: object) -> None:
    if name := next((name for name, value in options.items() if value), None):
        raise InstanceError(f"--{name.replace('_', '-')}: says how to read a forecast. Give the file with --forecast.")


def takes_forecast(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's parameter `forecast` to Typer as the fields of its class."""
    return takes_options(command, "forecast")


def takes_options(command: Callable[..., None], name: str) -> Callable[..., None]:
    """Show a command's parameter whose default is a dataclass to Typer as that class's fields."""
    parameters = dict(inspect.signature(command).parameters)
    kind = type(parameters.pop(name).default)
    parameters |= inspect.signature(kind).parameters

    @functools.wraps(command)
    def run(**options: object) -> None:
        command(**{name: kind(*(options.pop(field.name) for field in fields(kind)))}, **options)

    run.__signature__ = inspect.Signature([*parameters.values()])  # type: ignore[attr-defined]
    run.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return run

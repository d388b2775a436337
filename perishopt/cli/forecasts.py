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


NO_FORECAST = ForecastFile()


def refuse_without_forecast(**options: object) -> None:
    if name := next((name for name, value in options.items() if value), None):
        raise InstanceError(f"--{name.replace('_', '-')}: says how to read a forecast. Give the file with --forecast.")


def takes_forecast(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's parameter `forecast` to Typer as the fields of `ForecastFile`."""

    @functools.wraps(command)
    def run(**options: object) -> None:
        command(forecast=ForecastFile(*(options.pop(field.name) for field in fields(ForecastFile))), **options)  # type: ignore[arg-type]

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "forecast"]
    parameters = [*own, *inspect.signature(ForecastFile).parameters.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run

"""`perishopt evaluate`."""

from typing import Annotated

import typer

from perishopt.cli.common import JsonOption, SetOption, SourceArgument, print_json, say
from perishopt.cli.display import describe_evaluation
from perishopt.cli.forecasts import NO_FORECAST, ForecastFile, takes_forecast
from perishopt.instances.errors import InstanceError, brief

_LISTS = ("deliveries", "stockouts")


def evaluate(
    source: SourceArgument,
    decisions: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="DECISION=VALUE...", help="Such as stockout=1.5 cycle_length=2.73, or deliveries=0,3,7."
        ),
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
    forecast: ForecastFile = NO_FORECAST,
) -> None:
    """Price a given policy, and say which limits it breaks."""
    from perishopt import solving
    from perishopt.instances.keys import parse_settings

    instance = forecast.load(source, settings)
    repeated = [f"{word}.length" for word, phase in instance.phases.named.items() if phase.repeat is not None]
    words = (word.partition("=") for word in decisions or [])
    lists = {name: text for name, _, text in words if name in _LISTS or (name in repeated and {",", "["} & set(text))}
    chosen = parse_settings(word for word in decisions or [] if word.partition("=")[0] not in lists)
    chosen |= {name: _times(name, text) for name, text in lists.items()}
    priced = solving.evaluate(instance, **chosen)
    if as_json:
        print_json(priced.to_dict())
    else:
        say(describe_evaluation(priced))


def _times(name: str, text: str) -> list[float]:
    try:
        return [float(time) for time in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise InstanceError(f"{name}: {brief(text)} is not a list of times. Write it like 0,1.5,4.") from None


def register(app: typer.Typer) -> None:
    app.command()(takes_forecast(evaluate))

"""`perishopt list` and `perishopt show`."""

import tomllib
from typing import TYPE_CHECKING, Annotated

import typer

from perishopt.cli.common import JsonOption, SetOption, SourceArgument, print_json, say, table
from perishopt.cli.forecasts import NO_FORECAST, ForecastFile, takes_forecast
from perishopt.instances import library
from perishopt.instances.errors import InstanceError

if TYPE_CHECKING:
    from perishopt.instances.schema import Instance


def list_instances(as_json: JsonOption = False) -> None:
    """List the bundled instances and item tables."""
    from perishopt.instances.tables.bundled import DESCRIPTIONS

    files = {name: (library.FOLDER / f"{name}.toml").read_text("utf-8") for name in library.names()}
    instances = {name: tomllib.loads(text)["description"] for name, text in files.items()}
    if as_json:
        kinds = {"instance": instances, "table": DESCRIPTIONS}
        print_json(
            [{"name": name, "kind": kind, "description": text} for kind in kinds for name, text in kinds[kind].items()]
        )
    else:
        lines = table([*instances.items(), *DESCRIPTIONS.items()], "<<")
        say("\n".join(["Instances, for `perishopt solve`", *lines[: len(instances)]]))
        say("\n".join(["", "Item tables, for `perishopt plan`", *lines[len(instances) :]]))


def show(
    source: SourceArgument,
    settings: SetOption = None,
    as_json: JsonOption = False,
    math: Annotated[bool, typer.Option("--math", help="Print the model as LaTeX, and solve it for its cases.")] = False,
    forecast: ForecastFile = NO_FORECAST,
) -> None:
    """Print an instance, or a bundled item table, as a file to start from."""
    from perishopt.instances.files.loading import to_toml
    from perishopt.instances.tables import read_items
    from perishopt.instances.tables.bundled import bundled_table

    path = bundled_table(source)
    if math and as_json:
        raise InstanceError("--math and --json both say what to print. Give one of them.")
    if math and path:
        raise InstanceError(f"--math: prints the model of one instance, and {source} is an item table. Leave it out.")
    if math:
        _show_mathematics(forecast.load(source, settings))
    elif path is None:
        instance = forecast.load(source, settings)
        print_json(instance.to_dict()) if as_json else say(to_toml(instance).rstrip())
    elif settings or forecast != NO_FORECAST:
        flag = "--set" if settings else "--forecast"
        raise InstanceError(f"{flag}: changes an instance, and {source} is an item table. Save it, and edit the cells.")
    elif as_json:
        items = read_items(source).items
        print_json([{"name": item.name, "volume": item.volume, "instance": item.instance.to_dict()} for item in items])
    else:
        say(path.read_text("utf-8").rstrip())


def _show_mathematics(instance: "Instance") -> None:
    from perishopt.reporting.mathematics.printing import latex_document
    from perishopt.solving import solve

    say(latex_document(solve(instance)))


def register(app: typer.Typer) -> None:
    app.command("list")(list_instances)
    app.command()(takes_forecast(show))

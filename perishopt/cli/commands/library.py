"""`perishopt list` and `perishopt show`."""

import tomllib

import typer

from perishopt.cli.common import JsonOption, SetOption, SourceArgument, load_with, print_json, say, table
from perishopt.instances import library


def list_instances(as_json: JsonOption = False) -> None:
    """List the bundled instances."""
    files = {name: (library.FOLDER / f"{name}.toml").read_text("utf-8") for name in library.names()}
    rows = [(name, tomllib.loads(text)["description"]) for name, text in files.items()]
    if as_json:
        print_json([{"name": name, "description": description} for name, description in rows])
    else:
        say("\n".join(table(rows, "<<", 0)))


def show(source: SourceArgument, settings: SetOption = None, as_json: JsonOption = False) -> None:
    """Print an instance as a file to start from."""
    from perishopt.instances.files import to_toml

    instance = load_with(source, settings)
    if as_json:
        print_json(instance.to_dict())
    else:
        say(to_toml(instance).rstrip())


def register(app: typer.Typer) -> None:
    app.command("list")(list_instances)
    app.command()(show)

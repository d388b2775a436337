"""`perishopt solvers`."""

import typer

from perishopt.cli.common import JsonOption, print_json, say, table


def solvers(as_json: JsonOption = False) -> None:
    """List the NLP solvers, each with its version or the command that installs it."""
    from perishopt.solvers.backends import catalogue

    entries = catalogue()
    if as_json:
        print_json([entry.to_dict() for entry in entries])
        return
    rows = [(entry.name, entry.description, entry.version or f"not installed: {entry.install}") for entry in entries]
    say("\n".join(table(rows, "<<<", 0)))
    say("\n--solver also takes the name of a Pyomo solver, or the name or path of a program that reads NL files.")


def register(app: typer.Typer) -> None:
    app.command()(solvers)

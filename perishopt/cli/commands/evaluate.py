"""`perishopt evaluate`."""

from typing import Annotated

import typer

from perishopt.cli.common import JsonOption, SetOption, SourceArgument, load_with, print_json, say
from perishopt.cli.display import describe_evaluation


def evaluate(
    source: SourceArgument,
    decisions: Annotated[
        list[str] | None,
        typer.Argument(metavar="DECISION=VALUE...", help="Such as stockout=1.5 cycle_length=2.73."),
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Price a given policy, and say which limits it breaks."""
    from perishopt.engine import evaluation
    from perishopt.instances.keys import parse_settings

    priced = evaluation.evaluate(load_with(source, settings), **parse_settings(decisions or []))
    if as_json:
        print_json(priced.to_dict())
    else:
        say(describe_evaluation(priced))


def register(app: typer.Typer) -> None:
    app.command()(evaluate)

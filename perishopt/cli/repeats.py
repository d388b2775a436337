"""The rule for an option that is given twice. Typer alone would keep the last value in silence."""

import copy
from collections.abc import Iterable
from typing import Any

import typer
from typer.core import TyperCommand, TyperOption

from perishopt.cli.common import note
from perishopt.instances.errors import brief


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse once as if every option could be repeated, to see all the values that each was given."""
        probe = copy.copy(self)
        probe.params = [copy.copy(parameter) for parameter in self.params]
        single = [option for option in probe.params if isinstance(option, TyperOption) and not option.multiple]
        for option in single:
            option.multiple = True
        given = probe.make_parser(ctx).parse_args(list(args))[0]
        for option in single:
            *earlier, last = given.get(option.name or "") or [None]
            if not (replaced := [value for value in earlier if value != last]):
                continue
            if option.is_flag:
                note(f"warning: {option.opts[0]} is given with {option.secondary_opts[0]}, and the later one applies.")
            else:
                note(f"warning: {option.opts[0]} takes one value, and {brief(last)} replaces {brief(replaced[-1])}.")
        for parameter in self.params:
            if "=VALUE" in (parameter.metavar or ""):
                _warn_of_replaced(given.get(parameter.name or "") or ())
        return super().parse_args(ctx, args)


def _warn_of_replaced(settings: Iterable[str]) -> None:
    """Settings apply in their order, so a later one may overrule an earlier one of the same key."""
    latest: dict[str, str] = {}
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if latest.get(key, value) != value:
            note(f"warning: {brief(key)} is given twice, and {brief(value)} replaces {brief(latest[key])}.")
        latest[key] = value


def warn_of_repeats(app: typer.Typer) -> None:
    """Make every command of `app` name the value that a later one replaces. Scripts rely on the last one winning."""
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance:
            warn_of_repeats(group.typer_instance)

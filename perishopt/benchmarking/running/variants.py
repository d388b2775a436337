"""Named variants of solvers, from a TOML file or a dict: a table for each, with `solver` and `options`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from perishopt.benchmarking.problem_set.catalogue import one_line
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.files.loading import parse_toml, read_text
from perishopt.solvers.backends import Options, Solver

Config = str | os.PathLike[str] | Mapping[str, Mapping[str, object]]
_KEYS = ("solver", "options")
_EXAMPLE = 'Write a table for each variant, such as [loose] with solver = "ipopt" and options = { tol = 1e-4 }.'


@dataclass(frozen=True)
class Variant:
    """A solver under the `name` that its runs get. `source` says where it was given, for messages."""

    name: str
    solver: Solver
    options: Options
    source: str = ""


def read_variants(config: Config) -> list[Variant]:
    """A solver's path in a file is relative to that file."""
    if isinstance(config, Mapping):
        source, folder, tables = "config", "", config
    elif isinstance(config, str | os.PathLike):
        source, folder, tables = os.fspath(config), os.path.dirname(os.path.abspath(config)), _tables(Path(config))
    else:
        raise InstanceError(f"config: must be the path of a TOML file or a dict, not {brief(config)}.")
    if not tables:
        raise InstanceError(f"{source}: names no variant. {_EXAMPLE}")
    return [_variant(name, table, source, folder) for name, table in tables.items()]


def _tables(path: Path) -> Mapping[str, Mapping[str, object]]:
    text = read_text(path)
    try:
        return parse_toml(text)
    except RecursionError:
        raise InstanceError(f"{path}: is nested too deeply. {_EXAMPLE}") from None
    except ValueError as error:
        raise InstanceError(f"{path}: is not valid TOML: {error!s:.200}. {_EXAMPLE}") from None


def _variant(name: object, table: object, source: str, folder: str) -> Variant:
    if not (isinstance(name, str) and name and name == one_line(name)):
        raise InstanceError(f"{source}: {brief(name)} cannot name a variant. Use one line of text.")
    where = f"{source}: {name[:60]}"
    if not isinstance(table, Mapping):
        raise InstanceError(f"{where}: is not a table. {_EXAMPLE}")
    for key, value in table.items():
        if key not in _KEYS:
            dotted = isinstance(value, Mapping) and "solver" in value
            advice = f'A name with a dot needs quotes, as in ["{name}.{key}"].' if dotted else suggest(str(key), _KEYS)
            raise InstanceError(f"{where}: has the unknown key {brief(key)}. {advice}")
    solver, options = table.get("solver"), table.get("options", {})
    if not (isinstance(solver, str | os.PathLike) or callable(solver)):
        raise InstanceError(f'{where}: needs the name or the path of a solver, as in solver = "ipopt".')
    if not isinstance(options, Mapping):
        raise InstanceError(f"{where}: options must be a table, as in options = {{ max_iter = 50 }}.")
    if isinstance(solver, str) and os.path.dirname(solver):
        solver = os.path.join(folder, os.path.expanduser(solver))
    return Variant(name, solver, options, where)

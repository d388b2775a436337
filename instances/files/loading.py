"""Load an instance from a bundled name, a TOML or JSON file, or a dict; write one as TOML."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from perishopt.instances import library
from perishopt.instances.errors import InstanceError, brief, nearest
from perishopt.instances.files.spelling import respelled
from perishopt.instances.files.text import decode, read_bytes
from perishopt.instances.schema import Instance, validate

Source = Instance | Mapping[str, Any] | str | os.PathLike[str]
LARGEST_FILE = 2**20
# Python's TOML reader needs time and memory quadratic in the depth of a dotted key.
MOST_DOTS_IN_A_KEY = 50
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MOST_DOTS_IN_A_KEY}}}", re.MULTILINE)
DEEPEST = 20
_CODE_FENCE = re.compile(r"\A```\w*|^```\Z", re.MULTILINE)


def load(source: Source) -> Instance:
    """Read an instance from a bundled name, the path of a TOML or JSON file, or nested dicts.

    Bad input raises `InstanceError`.

    >>> load("eoq").demand.rate
    1300.0
    """
    if isinstance(source, Instance):
        return source
    if isinstance(source, Mapping):
        name = source.get("name")
        return validate(source, name if isinstance(name, str) and name else "instance")
    return validate(read_tables(source), os.fspath(source))


def read_tables(source: str | os.PathLike[str]) -> Any:
    """The unvalidated content of a file or bundled instance, named after the file by default."""
    if not isinstance(source, str | os.PathLike):
        raise InstanceError(f"Expected an instance, a name, a path or a dict, not {brief(source)}.")
    path = _locate(source)
    data = _parse(read_text(path), path)
    return {"name": path.stem} | respelled(data, str(path)) if isinstance(data, dict) else data


def read_text(path: Path) -> str:
    """The text of a TOML or JSON file, without what editors and web pages add to it."""
    text = decode(read_bytes(path, LARGEST_FILE), str(path))
    return _CODE_FENCE.sub("", text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip())


def _locate(source: str | os.PathLike[str]) -> Path:
    path = Path(source)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InstanceError(f"{path}: is an item table, not an instance. `perishopt plan` reads it.")
    if source in library.names() and not os.path.isfile(path):
        return library.FOLDER / f"{source}.toml"
    if not os.path.exists(path):
        match = nearest(path.stem, library.names())
        advice = f"Did you mean '{match}'?" if match else "`perishopt list` shows the bundled names."
        raise InstanceError(f"{str(source)[:200]}: no such file or bundled instance. {advice}")
    return path


def _parse(text: str, path: Path) -> Any:
    if not text.strip():
        raise InstanceError(f"{path}: is empty. `perishopt show eoq` prints an example.")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        if is_json:
            return _shallow(json.loads(text, object_pairs_hook=_without_repeats))
        return parse_toml(text)
    except RecursionError:
        raise InstanceError(f"{path}: is nested too deeply. An instance has four levels at most.") from None
    except ValueError as error:
        raise InstanceError(
            f"{path}: is not valid {'JSON' if is_json else 'TOML'}: {str(error)[:200]}. Numbers are written "
            "like 1500 or 0.25, text in straight quotes; `perishopt show eoq` prints an example."
        ) from None


def parse_toml(text: str) -> Any:
    """The tables of a TOML text. Raises `RecursionError` if they are nested too deeply, or else `ValueError`."""
    if _DEEP_KEY.search(text):
        raise RecursionError
    return _shallow(tomllib.loads(text))


def _shallow(data: Any, depth: int = 0) -> Any:
    """`data`, unless copying it later could exhaust the stack."""
    if depth > DEEPEST:
        raise RecursionError
    for inner in data.values() if isinstance(data, dict) else data if isinstance(data, list) else ():
        _shallow(inner, depth + 1)
    return data


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {brief(key)} appears twice")
        table[key] = value
    return table


def to_toml(instance: Instance) -> str:
    import tomli_w

    return tomli_w.dumps(instance.to_dict())

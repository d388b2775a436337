"""Dotted keys such as `costs.holding`: listing, reading and changing them."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.fields import Table
from perishopt.instances.laws import Law
from perishopt.instances.schema import Instance

TEXT_KEYS = ("name", "description", "objective", "kind", "use", "storage")


def _table_in(annotation: Any) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _declared_at(path: Iterable[str]) -> type[Table] | None:
    table: type[Table] | None = Instance
    for name in path:
        field = table.model_fields.get(name) if table else None
        table = _table_in(field.annotation) if field else None
    return table


def family_at(path: Iterable[str]) -> type[Law] | None:
    """The family of laws that a table belongs to, if it is a law."""
    table = _declared_at(path)
    return table if table is not None and issubclass(table, Law) else None


def table_at(path: tuple[str, ...], data: Mapping[str, Any]) -> type[Table]:
    """The class that validates the table at `path` of `data`."""
    family = family_at(path)
    if family is None:
        return _declared_at(path) or Instance
    for name in path:
        data = data[name]
    return family.kinds[data.get("kind", next(iter(family.kinds)))]


def all_keys(path: tuple[str, ...] = ()) -> list[str]:
    """Every dotted key of a value that some instance can have."""
    family = family_at(path)
    tables = list(family.kinds.values()) if family else [_declared_at(path) or Instance]
    keys = []
    for name in dict.fromkeys(name for table in tables for name in table.model_fields):
        below = (*path, name)
        keys += all_keys(below) if _declared_at(below) else [".".join(below)]
    return keys


def numbers(table: Table, prefix: str = "") -> dict[str, float]:
    """Every number of an instance by dotted key, defaults included."""
    found: dict[str, float] = {}
    for name, value in table.__dict__.items():
        if isinstance(value, Table):
            found |= numbers(value, f"{prefix}{name}.")
        elif isinstance(value, int | float):
            found[prefix + name] = value
    return found


def assign(data: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of nested `data` with dotted keys set, or removed where the value is None.

    A law that changes its kind keeps only the keys that the new kind has.
    """
    result = copy.deepcopy(dict(data))
    for key, value in sorted(values.items(), key=_turn):
        *path, name = str(key).split(".")
        if _declared_at(path) is None or (value is None and not _exists(str(key))):
            raise InstanceError(f"{brief(key)} is not a known key. {suggest(str(key), all_keys())}")
        if name == "kind" and value is None and family_at(path):
            law = ".".join(path)
            raise InstanceError(f"{key}: cannot be removed. Name a kind, or remove the whole table with {law}=none.")
        table = result
        for part in path:
            if not isinstance(table.get(part), dict):
                if value is None:
                    table = {}
                    break
                table[part] = {}
            table = table[part]
        family = family_at(path)
        if name == "kind" and family is not None and isinstance(value, str) and value in family.kinds:
            for stale in table.keys() - family.kinds[value].model_fields.keys():
                del table[stale]
        if value is None:
            table.pop(name, None)
        else:
            table[name] = value
    return result


def _turn(setting: tuple[str, Any]) -> tuple[bool, bool]:
    """Removals go first and kinds next, so that neither wipes out a value set in the same call."""
    key, value = setting
    return value is not None, not str(key).endswith(".kind")


def _exists(key: str) -> bool:
    return any(known == key or known.startswith(f"{key}.") for known in all_keys())


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Read `key=value` words from a command line. The value `none` removes a key."""
    values: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key or not text:
            raise InstanceError(f"{brief(setting)}: expected key=value, such as costs.holding=2.")
        if text.lower() == "none":
            values[key] = None
        elif key.rpartition(".")[2] in TEXT_KEYS:
            quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
            values[key] = text[1:-1] if quoted else text
        else:
            try:
                values[key] = float(text)
            except ValueError:
                raise InstanceError(
                    f"{key[:60]}: {brief(text)} is not a number. Write it like 1500 or 0.25, with no separators."
                ) from None
    return values

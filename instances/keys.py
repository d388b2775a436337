"""Dotted keys such as `costs.holding`: listing, reading and changing them."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, get_args

from perishopt.instances.declarations import Unit, declaration_of
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.fields import NamedTable, Table, as_written, by_name, varies
from perishopt.instances.formulas.parser import FormulaError, parse
from perishopt.instances.laws import Law
from perishopt.instances.random_laws import RandomLaw
from perishopt.instances.sections import (
    ClosedForm,
    ClosedForms,
    Decision,
    Decisions,
    Phases,
    PhaseTable,
    Random,
    Sections,
    Stock,
    Stocks,
)

_KEYWORD_KEYS = ("objective", "kind", "use", "storage", "fate", "clock", "start")
TEXT_KEYS = ("name", "description", "source", "first_date", *_KEYWORD_KEYS)
_ENTRIES: dict[type[Table], type[Table]] = {
    Decisions: Decision,
    ClosedForms: ClosedForm,
    Stocks: Stock,
    Phases: PhaseTable,
    Random: RandomLaw,
}


def _table_in(annotation: object) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _declared_at(path: Iterable[str]) -> type[Table] | None:
    return _declared(*path)


@lru_cache(maxsize=1024)
def _declared(*path: str) -> type[Table] | None:
    table: type[Table] | None = Sections
    for name in path:
        field = table.model_fields.get(name) if table else None
        table = _table_in(field.annotation) if field else _ENTRIES.get(table) if table else None
    return table


def has_own_names(path: Iterable[str]) -> bool:
    """Whether the user names the keys of a table."""
    table = _declared_at(path)
    return table is not None and issubclass(table, NamedTable)


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. A column's name, in brackets, and a name in `[fix]` may have dots."""
    if key.startswith("fix."):
        return key.split(".", 1)
    head, bracket, rest = key.partition("[")
    *path, last = head.split(".")
    return [*path, last + bracket + rest]


def is_key(key: str) -> bool:
    """Whether some instance can have a value at a dotted key."""
    *path, name = split_key(key)
    if has_own_names(path):
        return _declared_at([*path, name]) is None
    table = _declared_at(path)
    return table is not None and (key in all_keys(tuple(path)) or (table is Stock and name in Stock.model_fields))


def family_at(path: Iterable[str]) -> type[Law] | None:
    """The family of laws that a table belongs to, if it is a law."""
    table = _declared_at(path)
    return table if table is not None and issubclass(table, Law) else None


def choices_of(key: str) -> list[str]:
    """The words that a key such as `objective` or `decay.kind` takes."""
    *path, name = split_key(key)
    if name == "kind" and (family := family_at(path)):
        return list(family.kinds)
    table = _declared_at(path)
    field = table.model_fields.get(name) if table else None
    return _words_in(field.annotation) if field else []


def _words_in(annotation: object) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return [word for part in get_args(annotation) for word in _words_in(part)]


def table_at(path: tuple[str, ...], data: Mapping[str, Any]) -> type[Table]:
    """The class that validates the table at `path` of `data`."""
    family = family_at(path)
    if family is None:
        return _declared_at(path) or Sections
    for name in path:
        data = data[name]
    return family.kinds[str(family.kind_of(data))]


def all_keys(path: tuple[str, ...] = ()) -> list[str]:
    """Every dotted key of a value that some instance can have, but for those that the user names."""
    family = family_at(path)
    tables = list(family.kinds.values()) if family else [_declared_at(path) or Sections]
    keys = []
    for name in dict.fromkeys(name for table in tables for name in table.model_fields):
        below = (*path, name)
        keys += all_keys(below) if _declared_at(below) else [".".join(below)]
    return keys


def tables_with(key: str) -> list[type[Table]]:
    """The classes that declare a dotted key: several, if it belongs to a law."""
    *path, name = split_key(key)
    family = family_at(path)
    tables = family.kinds.values() if family else filter(None, [_declared_at(path)])
    return [table for table in tables if name in table.model_fields]


def unit_of(key: str) -> Unit | None:
    """None if it has none, or if that depends on the kind of its law."""
    declared = (declaration_of(table, split_key(key)[-1]) for table in tables_with(key))
    units = {each.unit for each in declared if each}
    return units.pop() if len(units) == 1 else None


def own_keys(data: Mapping[str, object]) -> dict[str, str]:
    """For each name that the user has given in nested `data`, the dotted key that sets its value."""
    keys: dict[str, str] = {}
    for table, setter in (("parameters", "parameters"), ("definitions", "definitions"), ("decisions", "fix")):
        entries = data.get(table)
        names = entries.named if isinstance(entries, NamedTable) else entries if isinstance(entries, Mapping) else ()
        keys |= {name: f"{setter}.{name}" for name in names}
    return keys


def numbers(table: Table) -> dict[str, float]:
    """Every number of an instance by dotted key, defaults included."""
    return {
        key: value
        for key, value in table.leaves()
        if isinstance(value, int | float) and not isinstance(value, bool) and not varies(value)
    }


def assign(data: Mapping[str, Any], values: Mapping[str, object]) -> dict[str, Any]:
    """A copy of nested `data` with dotted keys set, or removed where the value is None.

    A law that changes its kind keeps only the keys that the new kind has.
    """
    result = _copied(data)
    for key, value in sorted(values.items(), key=_turn):
        *path, name = split_key(str(key))
        if _declared_at(path) is None or (value is None and not _exists(str(key))):
            own = own_keys(data)
            advice = suggest(own.get(str(key), str(key)), [*all_keys(), *own.values()])
            raise InstanceError(f"{brief(key)} is not a known key. {advice}")
        if name == "kind" and value is None and family_at(path):
            law = ".".join(path)
            raise InstanceError(f"{key}: cannot be removed. Name a kind, or remove the whole table with {law}=none.")
        table = result
        for part in path:
            if isinstance(inner := table.get(part), Table):
                table[part] = as_written(inner)
            elif isinstance(inner, list) and _declared_at([part]) is Phases:
                table[part] = _copied(_phases_by_name(inner))
            elif not isinstance(inner, dict):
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


def _copied(data: Mapping[str, object]) -> dict[str, Any]:
    return {key: _copied(value) if isinstance(value, dict) else value for key, value in data.items()}


def _phases_by_name(listed: list[object]) -> dict[str, object]:
    try:
        return by_name(listed)
    except ValueError as error:
        raise InstanceError(f"phases: {error}") from None


def _turn(setting: tuple[str, object]) -> tuple[bool, bool]:
    """Removals go first and kinds next, so that neither wipes out a value set in the same call."""
    key, value = setting
    return value is not None, not str(key).endswith(".kind")


def _exists(key: str) -> bool:
    return is_key(key) or _declared_at(split_key(key)) is not None


def parse_settings(settings: Iterable[str]) -> dict[str, object]:
    """Read `key=value` words from a command line. The value `none` removes a key."""
    values: dict[str, object] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key or not text:
            raise InstanceError(f"{brief(setting)}: expected key=value, such as costs.holding=2.")
        if text.lower() == "none":
            values[key] = None
        elif is_text(key) or key.startswith("constraints."):
            values[key] = _unquoted(text)
        elif key.endswith(".integer") and text.lower() in ("true", "false"):
            values[key] = text.lower() == "true"
        else:
            values[key] = _number_or_formula(key, _unquoted(text))
    return values


def is_text(key: str) -> bool:
    """Whether a key takes words, and not a number or a formula."""
    *path, name = split_key(key)
    if _declared_at(path) is ClosedForm:  # whose `objective` is a number
        return name == "source"
    if _declared_at(path) is PhaseTable:
        return name == "until"
    return key in ("fix.storage", "ordering.days") or (name in TEXT_KEYS and not has_own_names(path))


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _number_or_formula(key: str, text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text)
    try:
        parse(text)
    except FormulaError as error:
        if re.search(r"[*/^(+]", text):
            raise InstanceError(f"{key[:60]}: {error}") from None
        raise InstanceError(
            f"{key[:60]}: {brief(text)} is not a number. Write it like 1500 or 0.25, with no separators."
        ) from None
    return text

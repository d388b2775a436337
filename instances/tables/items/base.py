"""The base of an item table: values for empty cells, and formulas that name columns in square brackets."""

import copy
import json
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from perishopt.instances import keys
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.files.loading import Source, read_tables
from perishopt.instances.files.spelling import keyword
from perishopt.instances.formulas.parser import FormulaError, parse
from perishopt.instances.formulas.tree import Node
from perishopt.instances.keys import all_keys, assign, split_key
from perishopt.instances.schema import Instance, validate
from perishopt.instances.sections import SUPPLY_TABLES
from perishopt.instances.tables.numbers import NumberReader, readings
from perishopt.instances.validation import InvalidKeys

COLUMN = re.compile(r"\[[^\[\]]+\]")
# What an item has besides its instance. The table [columns] gives these.
ITEM_KEYS = ("name", "volume", "supplier", "delivery_cost")
CURRENT = "current"  # the key of the one more column that a caller may ask for
# A starter file has these with every line still a comment. Empty, they mean nothing.
_IDLE_WHEN_EMPTY = ("decay", "price", "limits", "ordering", "credit", "production", "rented", "horizon")

Tables = dict[str, object]
"""Nested tables of keys, as a TOML file gives them."""


@lru_cache(maxsize=1024)
def is_text(key: str) -> bool:
    return key == "supplier" or keys.is_text(key)


def folded(header: str) -> str:
    """A header as formulas match it: without case and spacing, and with round brackets for square ones."""
    text = unicodedata.normalize("NFKC", header).casefold().replace("[", "(").replace("]", ")")
    return re.sub(r"[\s_]+", "", text)


def reference(header: str) -> str:
    """A header as a formula names it."""
    return f"[{' '.join(header.split()).replace('[', '(').replace(']', ')')}]"


def toml_line(key: str, formula: str) -> tuple[str, str]:
    """The table of a base file that a key belongs in, and its line there."""
    table, _, name = key.rpartition(".")
    return table or "columns", f"{name} = {json.dumps(formula, ensure_ascii=False)}"


def line_to_write(key: str, formula: str) -> str:
    """
    >>> line_to_write("limits.shelf_life", "[Life] * 7")
    'shelf_life = "[Life] * 7" under [limits]'
    """
    table, line = toml_line(key, formula)
    return f"{line} under [{table}]"


def value_at(data: Tables, key: str) -> object:
    """The value of a dotted key; None if there is none."""
    value: object = data
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def put(data: Tables, key: str, value: object) -> None:
    """Change a dotted key that exists. None removes it, and its table too if that leaves it empty."""
    above, _, name = key.rpartition(".")
    table = value_at(data, above) if above else data
    assert isinstance(table, dict)
    table[name] = value
    if value is None:
        del table[name]
        if not table and above not in ("", "demand", "costs"):
            put(data, above, None)


@dataclass(frozen=True)
class ColumnFormula:
    """A formula that names columns. For a key that holds text it is a pattern, such as "[Product] [Size]"."""

    text: str
    tree: Node | None
    references: tuple[str, ...]  # with their brackets

    @property
    def is_number(self) -> bool:
        """Whether it has only columns and numbers, and so is one number for each row."""
        tree = self.tree
        return tree is not None and tree.names <= set(self.references) and tree.operation not in _RELATIONS

    @property
    def is_one_column(self) -> bool:
        return self.text.strip() in self.references


_RELATIONS = ("<", "<=", ">", ">=", "==")


@dataclass(frozen=True)
class ItemForecasts:
    """The demand of the items, from a forecast file."""

    source: str
    unit: str | None  # of time, if a period is a day, a week or a month
    apply: Mapping[str, Callable[[Tables, str], Tables] | None]  # by name; None where every amount is 0


@dataclass
class Base:
    """A base file with `--set` applied."""

    source: str = "base"
    data: Tables = field(default_factory=dict)  # the instance's keys, column formulas included
    formulas: dict[str, ColumnFormula] = field(default_factory=dict)  # also those of [columns]
    settings: dict[str, str] = field(default_factory=dict)  # these overrule the table's own columns
    forecasts: ItemForecasts | None = None

    def names(self, header: str) -> bool:
        return any(folded(header) == folded(name[1:-1]) for each in self.formulas.values() for name in each.references)

    def gives(self, key: str) -> bool:
        if self.forecasts and key in ("demand", "demand.rate"):
            return True
        return key in self.formulas or key in self.settings or value_at(self.data, key) is not None

    def overrules(self, key: str, header: str) -> bool:
        """Whether a column that is headed like a key must not be read as that key."""

        def named_by(other: str) -> bool:
            references = self.formulas[other].references if other in self.formulas else ()
            return any(folded(header) == folded(name[1:-1]) for name in references)

        if any(f"{key}.".startswith(f"{changed}.") for changed in self.settings):
            return True
        if key in ITEM_KEYS and key in self.formulas and self.formulas[key].references:
            return True
        return named_by(key) or (key == "volume" and named_by("demand.rate"))  # a sales volume

    def origin(self, key: str) -> str:
        """Where a key was given, for a message."""
        if key == CURRENT:
            return "--current"
        return f"--set {key}" if key in self.settings else f"{self.source}: {'columns.' * (key in ITEM_KEYS)}{key}"

    def read_numbers(self, numbers: NumberReader) -> None:
        """Put in the numbers of `--set`, which wait for the table's decimal mark."""
        for key, text in self.settings.items():
            if not is_text(key) and readings(text):
                value = numbers.read_option(text, f"--set {key}")
                if key in ITEM_KEYS:
                    self.formulas[key] = self.compile(key, repr(value))
                else:
                    self.data = assign(self.data, {key: value})

    def compile(self, key: str, text: str) -> ColumnFormula:
        references = tuple(dict.fromkeys(COLUMN.findall(text)))
        try:
            tree = None if is_text(key) else parse(text, key.startswith("constraints."))
        except FormulaError as error:
            raise InstanceError(f"{self.origin(key)}: {error}") from None
        formula = ColumnFormula(text, tree, references)
        if key in ITEM_KEYS and (not formula.is_number if tree else key == "name" and not references):
            example = "[Litres] / 1000" if tree else "[SKU]"
            raise InstanceError(
                f'{self.origin(key)}: {brief(text)} must name its columns in square brackets, as in "{example}".'
            )
        return formula


def read_base(
    source: Source | None,
    settings: Sequence[str] = (),
    current: str | None = None,
    forecasts: ItemForecasts | None = None,
) -> Base:
    """Read and check a base. It need not be complete, but the rows cannot mend a misspelt key or formula."""
    given = {} if source is None else source.to_dict() if isinstance(source, Instance) else source
    tables = given if isinstance(given, Mapping) else read_tables(given)
    if not isinstance(tables, Mapping):
        raise InstanceError(f"base: expected tables such as [demand] and [costs], not {brief(tables)}.")
    base = Base(os.fspath(source) if isinstance(source, str | os.PathLike) else "base", _as_dicts(tables))
    base.forecasts = forecasts
    columns = _take_columns(base)
    for setting in settings:
        _apply(setting, base, columns)
    refuse_described(base.data, base.source)
    texts = {key: text for key, text in _leaves(base.data) if isinstance(text, str) and COLUMN.search(text)}
    texts = {key: text for key, text in texts.items() if not key.startswith("closed_forms.")}  # these may cite [1]
    base.formulas = {key: base.compile(key, text) for key, text in (texts | columns).items()}
    if current is not None:
        base.formulas[CURRENT] = base.compile(CURRENT, current if COLUMN.fullmatch(current) else reference(current))
    _check_keys(base)
    return base


def refuse_described(tables: Mapping[str, object], source: str) -> None:
    systems = (word for word, table in SUPPLY_TABLES.items() if not table.is_chain)
    for table in (table for table in ("stocks", "phases", "random", *systems) if tables.get(table)):
        raise InstanceError(f"{source}: {table}: is not available for a table of items. `perishopt solve` takes it.")


def _as_dicts(tables: Mapping[str, object]) -> Tables:
    return {key: _as_dicts(value) if isinstance(value, Mapping) else value for key, value in tables.items()}


def _leaves(tables: Tables, prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in tables.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        elif "." not in str(name):  # validation explains a dotted key in quotes
            yield f"{prefix}{name}", value


def _take_columns(base: Base) -> dict[str, str]:
    """Remove from the base what is not part of every item's instance, and return the lines of [columns]."""
    data, columns = base.data, {}
    if COLUMN.fullmatch(name := str(data.pop("name", ""))):
        columns["name"] = name
    if not COLUMN.fullmatch(str(data.get("description"))):
        data.pop("description", None)
    for table in _IDLE_WHEN_EMPTY:
        if data.get(table) == {}:
            del data[table]
    for title in [title for title in data if folded(str(title)) == "columns"]:
        lines = data.pop(title)
        if not isinstance(lines, dict):
            raise InstanceError(f'{base.source}: columns: must be a table. Write [columns], and name = "[SKU]" below.')
        for typed, value in lines.items():
            key = next((key for key in ITEM_KEYS if folded(key) == folded(str(typed))), None)
            if key is None:
                advice = suggest(str(typed), ITEM_KEYS)
                raise InstanceError(
                    f"{base.source}: columns.{str(typed)[:60]}: is not a key of [columns]. {advice} "
                    "An instance's key goes in its own table, such as [demand]."
                )
            if isinstance(value, bool) or not isinstance(value, str | int | float):
                raise InstanceError(f'{base.origin(key)}: must be text in quotes, such as "[A]", not {brief(value)}.')
            columns[key] = str(value)
    return columns


def _apply(setting: str, base: Base, columns: dict[str, str]) -> None:
    key, _, text = (part.strip() for part in setting.partition("="))
    if not key or not text:
        raise InstanceError(f"--set {brief(setting)}: expected key=value, such as costs.holding=2.")
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    key = key.removeprefix("columns.")
    base.settings[key] = text
    is_number = not is_text(key) and bool(readings(text))
    if key in ITEM_KEYS:
        columns.pop(key, None)
        columns |= {} if is_number or text.casefold() == "none" else {key: text}
    elif text.casefold() == "none":
        base.data = assign(base.data, {key: None})
    elif key.endswith(".integer"):
        base.data = assign(base.data, keys.parse_settings([setting]))
    else:
        is_keyword = is_text(key) and key != "description" and not COLUMN.search(text)
        base.data = assign(base.data, {key: keyword(key, text) if is_keyword else 1.0 if is_number else text})


def _check_keys(base: Base) -> None:
    trial = copy.deepcopy(base.data)
    for key, formula in base.formulas.items():
        if value_at(trial, key) == formula.text and formula.is_number:
            put(trial, key, 1.0)
    try:
        with warnings.catch_warnings(action="ignore"):  # the rows will give their own
            validate(trial, base.source)
    except InvalidKeys as error:
        slips = [f"{base.origin(key)}: {advice}" for key, advice in error.problems if not _is_key(key)]
        if slips:
            raise InstanceError("\n".join(slips)) from None


def _is_key(key: str) -> bool:
    return (
        keys.is_key(key)
        or keys.has_own_names(split_key(key)[:-1])
        or any(f"{known}.".startswith(f"{key}.") for known in all_keys())
    )

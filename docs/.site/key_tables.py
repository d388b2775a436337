"""Write the tables of keys in reference/instances.md from their declarations: python docs/.site/key_tables.py"""

import re
from pathlib import Path

from pydantic.fields import FieldInfo

from perishopt.instances.declarations import Unit, declaration_of
from perishopt.instances.fields import Table
from perishopt.instances.keys import all_keys, tables_with

PAGE = Path(__file__).resolve().parents[1] / "reference/instances.md"
# Each marker names the tables whose keys follow it. `top` is the top level, and `others` all that no marker names.
MARKED = re.compile(r"<!-- keys: ([\w ]+) -->\n.*?<!-- end -->", re.DOTALL)


def page() -> str:
    text = PAGE.read_text("utf-8")
    named = {table for tables in MARKED.findall(text) for table in tables.split()}

    def filled(marker: re.Match[str]) -> str:
        tables = {key: key.partition(".")[0] if "." in key else "top" for key in all_keys()}
        keys = [key for key, table in tables.items() if (table if table in named else "others") in marker[1].split()]
        rows = [_row(key) for key in keys if not key.endswith(".kind") and key.count(".") < 2 and _built_in(key)]
        head = ["| Key | Meaning | Unit | Default |", "|---|---|---|---|"]
        return "\n".join([f"<!-- keys: {marker[1]} -->", "", *head, *rows, "", "<!-- end -->"])

    return MARKED.sub(filled, text)


def _built_in(key: str) -> list[type[Table]]:
    return [table for table in tables_with(key) if table.__module__.startswith("perishopt.")]


def _row(key: str) -> str:
    """A law's key may have another unit or default in each kind."""
    name, tables = key.rpartition(".")[2], _built_in(key)
    declared = [declaration_of(table, name) for table in tables]
    units = {each.unit for each in declared}
    unit = "By kind" if len(units) > 1 else _in_words(*units)
    fields = [table.model_fields[name] for table in tables]
    defaults = dict.fromkeys("Required" if _is_required(field) else _written(field.default) for field in fields)
    return f"| `{key}` | {declared[0].meaning} | {unit} | {' or '.join(defaults)} |"


def _is_required(field: FieldInfo) -> bool:
    """A default that is out of range only stands in until loading has checked the key."""
    return field.is_required() or any(getattr(rule, "gt", ...) == field.default for rule in field.metadata)


def _written(default: object) -> str:
    return f"{default:g}" if isinstance(default, float) else f'`"{default}"`' if default else ""


def _in_words(unit: Unit | None) -> str:
    """Such as money/(quantity·time)."""
    if unit is None or not any(unit):
        return ""
    forms = {0.5: "√{}", 1: "{}", 2: "{}²", 3: "{}³"}
    powers = list(zip(unit._fields, unit, strict=True))[::-1]
    above, below = ([forms[abs(p)].format(word) for word, p in powers if p * side > 0] for side in (1, -1))
    divisor = f"({'·'.join(below)})" if len(below) > 1 else "".join(below)
    return "/".join(filter(None, ("·".join(above) or "1", divisor)))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

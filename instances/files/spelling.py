"""Keys and keywords in any letter case, as people type them in files."""

import re
import unicodedata

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.keys import all_keys, choices_of, has_own_names, is_text
from perishopt.instances.sections import Fix, Sections

_FREE_TEXT = ("name", "description", "source", "first_date")


def _folded(text: str) -> str:
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", text).strip().casefold())


def keyword(key: str, text: str) -> str:
    """The standard spelling of the value of a key such as `decay.kind`. Any other text stays as it was typed.

    >>> keyword("decay.kind", " Log-Gamma"), keyword("objective", "Sold / 2")
    ('log_gamma', 'Sold / 2')
    """
    choices, folded = choices_of(key), _folded(text).rstrip(".")  # a user's own kind may have capitals
    return text if text in choices else next((choice for choice in choices if _folded(choice) == folded), text)


def respelled(data: dict[str, object], source: str) -> dict[str, object]:
    """The content of an instance file with its keys and keywords in their standard spelling."""
    keys = (key for path in ((), ("phases", "any"), ("random", "any")) for key in all_keys(path))
    known = {part for key in keys for part in key.split(".")} | {"integer", "set", "rates", *Sections.model_fields}

    def respell(table: dict[str, object], prefix: str) -> dict[str, object]:
        result = {}
        # The user's own names keep their capitals: M and m are two parameters.
        standard = Fix.model_fields if prefix == "fix." else () if has_own_names(prefix.split(".")[:-1]) else known
        for typed, value in table.items():
            name = _folded(typed) if _folded(typed) in standard else typed
            if name in result:
                raise InstanceError(f"{source}: {prefix}{name}: is given twice, once as {brief(typed)}. Remove one.")
            if isinstance(value, dict):
                value = respell(value, f"{prefix}{name}.")
            elif isinstance(value, list) and prefix + name == "phases":
                value = [respell(each, "phases.any.") if isinstance(each, dict) else each for each in value]
            elif isinstance(value, str) and is_text(prefix + name):
                value = unicodedata.normalize("NFC", value) if name in _FREE_TEXT else keyword(prefix + name, value)
            if value is not None or not (name in _FREE_TEXT and is_text(prefix + name)):
                result[name] = value
        return result

    return respell(data, "")

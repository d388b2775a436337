"""Keys and keywords in any letter case, as people type them in files."""

import re
import unicodedata
from typing import Any

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.keys import TEXT_KEYS, all_keys, family_at

_FREE_TEXT = ("name", "description")


def _folded(text: str) -> str:
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", text).strip().casefold())


def keyword(key: str, text: str) -> str:
    """The standard spelling of the value of a key such as `decay.kind`.

    >>> keyword("decay.kind", " Log-Gamma")
    'log_gamma'
    """
    family = family_at(key.split(".")[:-1])
    folded = _folded(text).rstrip(".")
    kinds = family.kinds if family else {}  # a user's own kind may have capitals
    return text if text in kinds else next((kind for kind in kinds if _folded(kind) == folded), folded)


def respelled(data: dict[str, Any], source: str) -> dict[str, Any]:
    """The content of an instance file with its keys and keywords in their standard spelling."""
    known = {part for key in all_keys() for part in key.split(".")}

    def respell(table: dict[str, Any], prefix: str) -> dict[str, Any]:
        result = {}
        for typed, value in table.items():
            name = _folded(typed) if typed not in known and _folded(typed) in known else typed
            if name in result:
                raise InstanceError(f"{source}: {prefix}{name}: is given twice, once as {brief(typed)}. Remove one.")
            if isinstance(value, dict):
                value = respell(value, f"{prefix}{name}.")
            elif isinstance(value, str) and name in TEXT_KEYS:
                value = unicodedata.normalize("NFC", value) if name in _FREE_TEXT else keyword(prefix + name, value)
            if value is not None or name not in _FREE_TEXT:
                result[name] = value
        return result

    return respell(data, "")

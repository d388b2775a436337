"""The bundled item tables: one CSV file each, in this folder."""

import os
from pathlib import Path

DESCRIPTIONS = {
    "chilled-goods": "Thirty items in one cold room, in days, cases and cubic metres. The data are made up.",
    "three-items": "The textbook example of three items that share a storage limit of 25.",
}


def bundled_table(name: object) -> Path | None:
    """The file of a bundled table, unless the user has a file of that name."""
    if isinstance(name, str) and name in DESCRIPTIONS and not os.path.isfile(name):
        return Path(__file__).parent / f"{name}.csv"
    return None

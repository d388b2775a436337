"""Random instances that once showed a fault, kept as files so that a change to the generator cannot replace them.

A file is named as the generator named the instance: family, seed, number. To add one, write `to_toml(instance)` there.
"""

from pathlib import Path

import perishopt

FOLDER = Path(__file__).parents[1] / "data" / "frozen"


def frozen(name):
    return perishopt.load(FOLDER / f"{name}.toml")

"""A system of stocks and phases to vary in tests, and the reference optima of the bundled ones."""

import json
from pathlib import Path

DATA = Path(__file__).parents[1] / "data"
OPTIMA = json.loads((DATA / "stock_optima.json").read_text("utf-8"))


def shelf(**changes):
    """The economic order quantity as a system: 100 a cycle, 4 a unit and year, and 1,200 a year."""
    phase = {"name": "selling", "set": {"shelf": "lot"}, "rates": {"shelf": "-D"}, "until": "shelf == 0"}
    tables = {"parameters": {"D": 1200}, "costs": {"order": 100}, "decisions": {"lot": {"min": 1, "max": 5000}}}
    return tables | {"stocks": {"shelf": {"holding": 4}}, "phases": [phase | changes.pop("phase", {})]} | changes

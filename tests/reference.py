"""The optima of the bundled instances, found by other code than ours."""

import json
from pathlib import Path

BUILT_IN, FORMULAS, ORDERING, CALENDARS = (
    json.loads((Path(__file__).parent / "data" / f"{group}_optima.json").read_text())
    for group in ("reference", "formula", "ordering", "calendar")
)

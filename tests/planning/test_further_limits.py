"""A third shared limit takes one entry in `planning/limits.py`. Each test runs in a process that has one."""

import json
import math
import subprocess
import sys

import pytest

SCRIPT = """
import importlib.util, json, pathlib, sys
import pandas as pd
import perishopt

name, path = "perishopt.planning.limits", pathlib.Path(perishopt.__file__).parent / "planning" / "limits.py"
entry = '''SHARED["weight"] = SharedLimit("load", lambda item: ({"a": 3, "b": 1}[item.name], "order_quantity"))\\n'''
source = path.read_text("utf-8").replace("LIMITS = tuple(SHARED)", entry + "LIMITS = tuple(SHARED)")
sys.modules[name] = limits = importlib.util.module_from_spec(importlib.util.spec_from_file_location(name, path))
exec(source, vars(limits))
from perishopt.planning import api

plans = []
for columns, levels, method in json.loads(sys.argv[1]):
    api.shared_limits = lambda **_: limits.shared_limits(**levels)  # in place of a new argument of `plan`
    plan = api.plan(pd.DataFrame(columns), method=method, jobs=1)
    plans.append(plan.to_dict() | {"units": plan.orders.to_dict("list").get("Units")})
print(json.dumps(plans))
"""
TWO = {"name": ["a", "b"], "demand.rate": 10, "costs.order": 50, "costs.holding": 0.1, "costs.purchase": [1, 2]}
# With the stockout at s, stock peaks at 50s and 100(2 - s) units are made.
MADE = {"name": ["a"], "demand.rate": 100, "production.rate": 200, "fix.production_restart": 1, "costs.purchase": 1}
MADE |= {"shortage.kind": "full", "costs.backorder": 3, "costs.order": 50, "costs.holding": 1}
pytestmark = pytest.mark.slow


def plans(*requests):
    run = subprocess.run([sys.executable, "-c", SCRIPT, json.dumps(requests)], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_it_binds_beside_a_limit_on_the_same_amount():
    """At the prices 0.05 for the budget and 0.1 for the weight, an order is √(500 / (0.05 + λ·rates))."""
    a, b = math.sqrt(500 / 0.4), math.sqrt(500 / 0.25)
    levels = {"capacity": 500, "budget": a + 2 * b, "weight": 3 * a + b}
    for plan in plans([TWO, levels, "decomposition"], [TWO, levels, "joint"]):
        assert plan["status"] == "optimal"
        assert plan["shadow_prices"] == pytest.approx({"capacity": 0, "budget": 0.05, "weight": 0.1}, rel=1e-4)
        assert [item["load"] for item in plan["items"]] == pytest.approx([3 * a, b])
        assert plan["units"] == [35, 44]


def test_three_limits_that_conflict_get_the_least_that_would_do():
    one, two, short = plans(
        [MADE, {"capacity": 20, "budget": 170, "weight": 390}, None],
        [MADE, {"capacity": 20, "budget": 130, "weight": 360}, None],
        [MADE, {"capacity": 20, "budget": 130, "weight": 200}, None],
    )
    assert [plan["status"] for plan in (one, two, short)] == ["infeasible"] * 3
    assert one["least"] == {"capacity": pytest.approx(35), "budget": None, "weight": pytest.approx(480)}
    assert "with this budget and weight the capacity must be at least 35" in one["message"]
    assert two["least"] == {"capacity": pytest.approx(40), "budget": None, "weight": None}
    assert short["message"].endswith("a weight of 200: more than one of the limits must be raised.")

"""Plan seeded tables under shared limits, and try to refute each answer with the brute force in `plan_search.py`.

    python benchmarks/plan_trust.py --count 300 --seed 0

A plan is refuted if the closed form gives it another cost, or finds that it breaks a rule or a limit. So it is if
brute force beats its bound, beats an `optimal` plan by more than the stated gap, or fits limits called infeasible.
The rounded orders of its sheet must keep the limits too.
"""

import time
import traceback
import warnings
from typing import NamedTuple

import campaign
import numpy as np
import pandas as pd
from plan_search import COST, SPACE, SPEND, Row, best_plan, evaluated, is_multiple

import perishopt
from perishopt.planning import Plan

TOLERANCE, OPTIMAL_GAP = 2e-6, 1e-4
# Each feature, with the share of the tables that have it.
CHANCES = {
    "decay": 0.6,
    "display": 0.15,
    "ageing": 0.2,
    "handling": 0.2,
    "discount": 0.45,
    "second discount": 0.3,
    "freight": 0.2,
    "pack": 0.3,
    "minimum": 0.2,
    "step": 0.3,
    "shelf life": 0.2,
    "service": 0.15,
    "supplier": 0.25,
    "backorders": 0.2,
}


class Table(NamedTuple):
    """The arguments of one plan."""

    rows: list[Row]
    base: dict
    limits: dict[str, float]

    def plan(self) -> Plan:
        frame = pd.DataFrame(self.rows)
        if "delivery_cost" in frame:
            frame["supplier"] = np.where(frame["delivery_cost"].notna(), "dairy", None)
        with warnings.catch_warnings(action="ignore"):
            return perishopt.plan(frame, base=self.base, jobs=1, **self.limits)


def draw_features(random: np.random.Generator) -> set[str]:
    features = {name for name, chance in CHANCES.items() if random.random() < chance}
    if "discount" not in features:
        features.discard("second discount")
    # The brute force lists no shortage beside a supplier or a surplus, and a safety stock allows none.
    if features & {"supplier", "pack", "minimum", "service"}:
        features.discard("backorders")
    return features


def draw_row(random: np.random.Generator, features: set[str]) -> dict[str, float]:
    """Sizes and times are drawn around those of the classical order quantity."""

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    sales, cycle, tariff = between(4, 60), between(2, 9), between(1, 6)
    keeping, lot = between(0.01, 0.06) * tariff, sales * cycle
    row = {"sales": sales, "tariff": tariff, "keeping": keeping, "setup": keeping * lot * cycle / 2}
    row |= {"costs.decay": between(0.1, 0.6), "volume": between(0.5, 2)}
    threshold = round(lot * between(0.6, 2))
    cells = {
        "decay": {"decay.rate": between(0.005, 0.06)},
        "display": {"display": between(0.005, 0.05)},
        "ageing": {"ageing": between(0.03, 0.4)},
        "handling": {"handling": row["setup"] / np.sqrt(lot) * between(0.2, 1.5)},
        "discount": {"break": threshold, "discount": between(0.02, 0.2)},
        "second discount": {"second": round(threshold * between(1.3, 2))},
        "freight": {"van": round(lot * between(0.4, 1.2)) + 0.5, "freight": row["setup"] * between(0.1, 1)},
        "pack": {"ordering.pack": max(round(lot / between(2, 10)), 1)},
        "minimum": {"ordering.minimum": round(lot * between(0.2, 0.9))},
        "step": {"ordering.step": 1},
        "shelf life": {"limits.shelf_life": round(cycle * between(0.7, 1.8)) + 1},
        "service": {"ordering.service": 0.95, "ordering.lead_time": 1, "demand.deviation": sales * between(0.1, 0.4)},
        "backorders": {"costs.backorder": keeping * between(1, 8)},
    }
    return row | {key: float(cell) for name, own in cells.items() if name in features for key, cell in own.items()}


def base_of(features: set[str]) -> dict:
    def term(name: str, formula: str) -> str:
        return formula if name in features else ""

    reduced = "[tariff] * (1 - [discount])"
    if "second discount" in features:
        reduced = f"if(order_quantity >= [second], [tariff] * (1 - 2*[discount]), {reduced})"
    order = "[setup]" + term("handling", " + [handling] * sqrt(order_quantity)")
    costs = {
        "order": order + term("freight", " + if(order_quantity > [van], [freight], 0)"),
        "purchase": term("discount", f"if(order_quantity >= [break], {reduced}, [tariff])") or "[tariff]",
        "holding": "[keeping]" + term("ageing", " * (1 + [ageing] * t)"),
    }
    shortage = {"shortage": {"kind": "full"}} if "backorders" in features else {}
    return {"demand": {"rate": "[sales]" + term("display", " + [display] * stock")}, "costs": costs} | shortage


def draw(seed: int) -> Table:
    """Two to four items, under one limit or both, at 35% to 100% of what the items would take without them."""
    random = np.random.default_rng(seed)
    features = draw_features(random)
    rows = [draw_row(random, features) for _ in range(random.integers(2, 5))]
    if "supplier" in features:
        del rows[3:]
        delivery = {"delivery_cost": rows[0]["setup"] * random.uniform(0.5, 3)}
        for row in rows[: random.integers(2, 4)]:
            row |= delivery
    free = best_plan(rows)
    levels = {"capacity": free[SPACE], "budget": free[SPEND]}
    names = [["capacity"], ["budget"], ["capacity", "budget"]][random.integers(3)]
    limits = {name: float(f"{levels[name] * random.uniform(0.35, 1):.4g}") for name in names}
    return Table(rows, base_of(features), limits)


def totals_of(table: Table, plan: Plan) -> np.ndarray:
    """The plan's cost, space and spend by the closed form. The cost is infinite if it breaks a rule."""
    totals = np.zeros(3)
    for row, item in zip(table.rows, plan.items, strict=True):
        decisions = (item.policy["cycle_length"], item.policy["stockout"], item.quantities["order_quantity"])
        totals += evaluated(row, *np.array(decisions)[:, None])[:, 0]
        if "delivery_cost" in row and not is_multiple(decisions[0], plan.suppliers[0]["cycle_length"]):
            totals[COST] = np.inf
    totals[COST] += sum(table.rows[0]["delivery_cost"] / own["cycle_length"] for own in plan.suppliers)
    return totals


def sheet_fits(table: Table, plan: Plan) -> bool:
    """Whether the rounded orders keep the shared limits. What fills a backlog is not stored, so that is left out."""
    sheet = plan.orders.set_index("Item").loc[[item.instance.name for item in plan.items]]
    units, stored = sheet["Units"].to_numpy(), (sheet["Units"] + sheet.get("Safety stock", 0.0)).to_numpy()
    one = np.ones(1)
    used = {
        "capacity": sum(
            row["volume"] * own for row, own in zip(table.rows, stored, strict=True) if "costs.backorder" not in row
        ),
        "budget": sum(
            evaluated(row, one, one, own * one)[SPEND, 0] for row, own in zip(table.rows, units, strict=True)
        ),
    }
    return all(used[name] <= level * (1 + TOLERANCE) for name, level in table.limits.items())


def judge(table: Table, plan: Plan) -> tuple[str, str]:
    """The verdict and a remark."""
    found = best_plan(table.rows, **table.limits)[COST]
    if plan.status == "infeasible" and np.isinf(found):
        return "infeasible", ""
    if plan.objective is None:
        return "failed" if plan.status == "failed" else "refuted", f"{plan.message} Brute force: {found:.9g}."
    totals, allowed = totals_of(table, plan), TOLERANCE * plan.objective
    limits = np.array([table.limits.get(name, np.inf) for name in ("capacity", "budget")])
    remark = f"{plan.objective:.9g}, bound {plan.bound}, closed form {totals[COST]:.9g}; brute force {found:.9g}."
    true = abs(totals[COST] - plan.objective) <= allowed and (totals[SPACE:] <= limits * (1 + TOLERANCE)).all()
    beaten = found < plan.objective * (1 - OPTIMAL_GAP)
    if not sheet_fits(table, plan):
        return "refuted", "The order sheet passes a limit."
    if not true or found < (plan.bound or -np.inf) - allowed or (beaten and plan.status == "optimal"):
        return "refuted", remark
    if plan.status == "feasible":
        return "feasible and beaten" if beaten else "feasible and not beaten", remark
    return "confirmed" if found <= plan.objective * (1 + OPTIMAL_GAP) else "better than brute force", remark


def trial(seed: int) -> tuple[str, str, float]:
    """The verdict, a remark, and the seconds that perishopt took."""
    table = draw(seed)
    started = time.process_time()
    try:
        plan = table.plan()
        plan.orders.to_csv()
    except Exception:
        return "crashed", traceback.format_exc(-2), time.process_time() - started
    seconds = time.process_time() - started
    return *judge(table, plan), seconds


if __name__ == "__main__":
    raise SystemExit(campaign.run(trial, __doc__, 300))

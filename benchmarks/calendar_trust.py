"""Solve seeded calendars, and try to refute each answer with the separate search in `calendar_search.py`.

    python benchmarks/calendar_trust.py --count 200 --seed 0

An answer is refuted if the search prices its schedule otherwise, finds that it breaks a rule, or beats it. So it
is if a solve without screening gives another status or objective.
"""

import json
import time
from collections.abc import Sequence

import campaign
import numpy as np
from calendar_search import Law, Model, search

import perishopt

TOLERANCE = 2e-6


def draw_demand(random: np.random.Generator, length: float, level: float) -> dict:
    kind = random.choice(["forecast", "peaks", "ramp", "growth", "price"], p=[0.4, 0.25, 0.15, 0.1, 0.1])
    if kind == "forecast":
        count = int(random.integers(4, 30))
        values = np.round(level * length / count * random.lognormal(0, random.uniform(0.1, 1), count), 2) + 0.01
        values[1:] *= random.random(count - 1) > random.choice([0, 0.25])
        return {"kind": "table", "values": values.tolist(), "period": length / count}
    if kind == "peaks":
        base = level * random.uniform(0.02, 0.6)
        peaks = random.uniform([[1, 0.1, 0.03], [1, 0.55, 0.03]], [[4, 0.45, 0.15], [4, 0.95, 0.15]])
        peaks = (peaks * [level, length, length]).tolist()
        return {"rate": " + ".join([repr(base), *(f"{a}*exp(-((t - {m})/{w})^2)" for a, m, w in peaks)])}
    if kind == "ramp":
        end, rate = length * random.uniform(0.15, 1.2), level * random.choice([0, 0.3])
        return {"kind": "linear", "rate": rate, "slope": level / end, "ramp_end": end}
    growth = random.uniform(-2.5, 2) / length
    if kind == "growth":
        return {"kind": "exponential", "rate": level, "growth": growth}
    return {"rate": f"{level}*exp({growth}*t)*(2 - price/10)"}


def demand_of(table: dict) -> tuple[Law, Sequence[float], float]:
    """A drawn table [demand] as a function of time and price, its borders, and what a unit in stock adds to it."""
    kind, rate = table.get("kind"), table.get("rate")
    if kind == "table":
        period, count = table["period"], len(table["values"])
        rates = np.array(table["values"]) / period
        return lambda t, _: rates[(t / period).astype(int).clip(0, count - 1)], np.arange(count) * period, 0.0
    if kind == "linear":
        return lambda t, _: rate + table["slope"] * np.minimum(t, table["ramp_end"]), [table["ramp_end"]], 0.0
    if kind == "exponential":
        return lambda t, _: rate * np.exp(table["growth"] * t), [], 0.0
    # The formulas are those of `draw_demand`, so Python can read them.
    formula = eval(f"lambda t, price, stock=0: {rate.replace('^', '**')}", {"exp": np.exp})
    return formula, [], formula(0, 0, 1) - formula(0, 0)


def draw(seed: int) -> dict:
    """Costs and laws are scaled to a cycle that gives 2 to 14 deliveries."""
    random = np.random.default_rng(seed)
    uniform, length, level = random.uniform, float(random.choice([1, 12, 84, 364])), 10 ** random.uniform(0, 3)

    def sometimes(chance: float) -> bool:
        return random.random() < chance

    demand = draw_demand(random, length, level)
    cycle, purchase, priced = length / uniform(2, 14), uniform(1, 6), "price" in str(demand.get("rate"))
    holding, lot = uniform(0.1, 1) / cycle, level * cycle
    costs = {"order": holding * lot * cycle * 0.7, "purchase": purchase, "holding": holding}
    costs |= {"holding_slope": holding / cycle * sometimes(0.2), "decay": uniform(0, 3) * sometimes(0.4)}
    horizon, limits = {"clock": "calendar", "length": length}, {}
    tables = {"name": f"calendar-{seed}", "demand": demand, "costs": costs, "horizon": horizon, "limits": limits}
    share, shape, onset = uniform(0.02, 0.25), uniform(0.5, 3), cycle * uniform(0, 0.8) * sometimes(0.5)
    laws = [
        {"rate": share / cycle, "onset": onset},
        {"kind": "weibull", "scale": share / cycle**shape, "shape": shape, "location": onset},
        {"kind": "log_gamma", "scale": share, "shape": 0.7 / cycle},
    ]
    if sometimes(0.85):
        tables["decay"] = laws[random.integers(3)]
        limits |= {"waste": share * uniform(0.1, 0.5)} if sometimes(0.1) else {}
    if sometimes(0.45):
        laws = [{"kind": "full"}, {"kind": "constant", "fraction": uniform(0.5, 1)}]
        laws += [{"kind": kind, "impatience": uniform(0.2, 3) / cycle} for kind in ("reciprocal", "exponential")]
        tables["shortage"] = laws[random.integers(4)]
        costs |= {"backorder": holding * uniform(0.7, 6), "lost_sale": purchase * uniform(1.1, 3)}
        horizon["start"] = "stock" if sometimes(0.3) else "best"
        limits |= {"fill_rate": uniform(0.85, 0.99)} if sometimes(0.2) else {}
    if sometimes(0.4):
        tables["discounting"] = {"rate": uniform(0.02, 1) / length}
    if sometimes(0.35):
        horizon["step"] = demand["period"] / random.choice([1, 7]) if "period" in demand else cycle / uniform(2, 9)
    if priced:
        tables |= {"objective": "profit", "price": {"min": purchase, "max": 19.5}}
    if sometimes(0.15):
        tables["credit"] = {"period": cycle * uniform(0.2, 1.5), "interest_charged": uniform(0, 0.1) / cycle}
        tables["credit"]["interest_earned"] = uniform(0, 0.05) / cycle
        tables.setdefault("price", {"value": purchase * 1.5})
    if sometimes(0.2):
        early = demand_of(demand)[0](np.linspace(0, cycle, 9), 15)
        horizon["opening_stock"] = uniform(0.1, 0.6) * cycle * float(early.mean())
    sizes = {"capacity": lot * uniform(0.9, 2), "shelf_life": cycle * uniform(0.7, 1.3)}
    sizes |= {"budget": purchase * lot * uniform(0.9, 2)}
    limits |= {name: size for name, size in sizes.items() if sometimes(0.15)}
    if not limits and "step" not in horizon and sometimes(0.1):
        tables["fix"] = {"cycles": int(length / cycle * uniform(0.4, 0.9)) + 1}
    if isinstance(demand.get("rate"), str) and not (limits or "price" in tables) and sometimes(0.3):
        demand["rate"] += f" + {uniform(0.05, 0.3) / cycle}*stock"
    return json.loads(json.dumps(tables))


def trial(seed: int) -> tuple[str, str, float]:
    return judge(draw(seed))


def judge(tables: dict) -> tuple[str, str, float]:
    """The verdict, a remark, and the seconds that perishopt took."""
    model = Model(tables, *demand_of(tables["demand"]))
    started = time.process_time()
    result = perishopt.solve(model.tables)
    seconds, (found, deliveries, *_) = time.process_time() - started, search(model)
    plain = perishopt.solve(model.tables, screen=False)
    if plain.status != result.status or not np.isclose(plain.objective or 0, result.objective or 0, TOLERANCE, 0):
        return "refuted", f"{result.objective} becomes {plain.status}, {plain.objective} without screening.", seconds
    if result.status == "infeasible" and np.isinf(found):
        return "infeasible", "", seconds
    if result.status != "optimal":
        return "failed" if result.status == "failed" else "refuted", f"{result.message} Search: {found:.9g}.", seconds
    policy, loss = result.policy, -result.objective if model.sells else result.objective
    schedule = np.array(policy["deliveries"]), np.array(policy["stockouts"]), policy.get("price", model["price.value"])
    priced, room = model.priced(*schedule)
    allowed = TOLERANCE * abs(loss)
    remark = f"{loss:.9g} in {policy['cycles']}, priced {priced:.9g}; search: {found:.9g} in {np.size(deliveries)}."
    broken = max(-room.min(), model.unserved(*schedule))
    if not (abs(priced - loss) <= allowed and found >= loss - allowed and broken <= TOLERANCE):
        return "refuted", remark, seconds
    return "confirmed" if found <= loss + allowed else "better than the search", remark, seconds


if __name__ == "__main__":
    raise SystemExit(campaign.run(trial, __doc__, 200))

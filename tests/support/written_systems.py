"""A file of stocks and phases under a given policy, by SciPy's ODE solver and Python's own arithmetic.

It shares no code with perishopt. It knows numbers and formulas for hazards, but no tables of laws.
"""

import math
import re
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
FUNCTIONS["if_"] = lambda condition, then, otherwise: then if condition else otherwise
INTEGRAL = re.compile(r"integral\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)")


class Names(dict):
    def __init__(self, definitions, *args, **known):
        super().__init__(*args, **known)
        self.definitions = definitions

    def __missing__(self, word):
        return value(self.definitions[word], self)


def value(formula, names):
    if not isinstance(formula, str):
        return formula
    return eval(formula.replace("^", "**").replace("if(", "if_("), dict(FUNCTIONS), names)


def followed(tables, policy):
    """The objective, the least level, and the largest gap in an `until` or in the cycle's closing."""
    stocks, definitions = list(tables["stocks"]), tables.get("definitions", {})
    known = tables.get("parameters", {}) | {word: each for word, each in policy.items() if "." not in word}
    sums = [*tables.get("revenues", {}).values(), *tables.get("extra_costs", {}).values()]
    integrands = [found for text in sums for found in INTEGRAL.findall(str(text))]
    levels = openings = np.array([policy[f"{stock}.opening"] for stock in stocks], dtype=float)
    totals, time, lowest, gaps, ends = np.zeros(2 * len(stocks) + len(integrands)), 0.0, 0.0, [], {}
    peaks = levels.copy()

    def names(t, start, length, amounts):
        clocks = {"t": t, "elapsed": t - start, "remaining": start + length - t}
        return Names(definitions, known | ends | clocks | dict(zip(stocks, amounts, strict=False)))

    for phase in tables["phases"]:
        lengths, first = np.atleast_1d(policy[f"{phase['name']}.length"]), time
        for length in lengths:
            at = names(time, time, length, levels)
            levels = np.array([value(phase.get("set", {}).get(s, at[s]), at) for s in stocks], dtype=float)

            def change(u, state, phase=phase, start=time, length=length):
                """Time goes like u³, which smooths a singular start."""
                at = names(start + length * max(u, 1e-30) ** 3, start, length, state.clip(0))
                each = [(value(tables["stocks"][s].get("decay", 0), at) * at[s], s) for s in stocks]
                rates = [value(phase.get("rates", {}).get(s, 0), at) - decay for decay, s in each]
                holding = [value(tables["stocks"][s].get("holding", 0), at) * at[s] for s in stocks]
                others = [value(text, at) for text in integrands]
                return 3 * max(u, 1e-30) ** 2 * length * np.array([*rates, *(d for d, _ in each), *holding, *others])

            path = np.append(levels, totals)[:, None]
            if length:
                path = solve_ivp(change, (0, 1), path[:, 0], "DOP853", rtol=1e-12, atol=1e-11, max_step=0.05).y
            lowest, peaks = min(lowest, path[: len(stocks)].min()), np.maximum(peaks, path[: len(stocks)].max(1))
            levels, totals, start, time = path[: len(stocks), -1], path[len(stocks) :, -1], time, time + length
            if "until" in phase:
                left, right = (
                    value(side.strip(), names(time, start, length, levels)) for side in phase["until"].split("==")
                )
                gaps.append(left - right)
        closing = dict(zip(stocks, levels, strict=True))
        ends[phase["name"]] = SimpleNamespace(start=first, end=time, length=time - first, **closing)
    for place, stock in enumerate(stocks):
        ends[stock] = SimpleNamespace(opening=openings[place], decayed=totals[place], peak=peaks[place])
    integrals = dict(zip(integrands, totals[2 * len(stocks) :].tolist(), strict=True))

    def total(formulas):
        texts = (INTEGRAL.sub(lambda found: f"({integrals[found[1]]!r})", str(text)) for text in formulas)
        return sum(value(text, Names(definitions, known | ends)) for text in texts)

    cost = total([tables.get("costs", {}).get("order", 0), *tables.get("extra_costs", {}).values()])
    cost += totals[len(stocks) : 2 * len(stocks)].sum()
    money = total(tables["revenues"].values()) - cost if tables.get("objective") == "profit" else cost
    size = peaks.max()
    return money / time, lowest / size, np.abs([*gaps, *(levels - openings)]).max() / size

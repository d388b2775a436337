"""One cycle of a formula model by SciPy's ODE solver, from the model's definition. It imports nothing from perishopt.

Python itself evaluates the raw formulas, which are the tests' own. Their kinks are found by bisection.
"""

import ast
import math
from functools import cache, partial
from itertools import pairwise
from statistics import NormalDist

import numpy as np
import pytest
from formula_text import as_formulas, to_python
from scipy.integrate import solve_ivp

STOCKED = ("producing", "rented", "drawing")
COSTS = ("order", "purchase", "holding", "decay", "backorder", "lost_sale")
DEFAULTS = {f"costs__{key}": 0 for key in COSTS} | {"rented__decay_cost": "costs.decay", "price__value": 0}
DEFAULTS |= dict.fromkeys(("decay__rate", "rented__decay__rate", "rented__holding", "leftover__salvage"), 0)
DEFAULTS |= dict.fromkeys(("horizon__inflation", "discounting__rate", "ending_stock", "ordering__lead_time"), 0)
DEFAULTS |= {"demand": "demand.rate", "age": "t", "stock": "own + hired", "worth": "exp(-discounting.rate*t)"}
DEFAULTS |= {"price": "price.value * exp(horizon.inflation*t)"}
FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
POWER = 8  # time runs as s**POWER from each kink, which tames an infinite hazard or slope
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class _Lazy(ast.NodeTransformer):
    def visit_Call(self, node):
        if node.func.id == "integral":
            return ast.Call(node.func, [ast.Constant(ast.unparse(node.args[0])), *map(self.visit, node.args[1:])], [])
        first, *others = self.generic_visit(node).args
        return (
            ast.IfExp(ast.Call(ast.Name("noted", ast.Load()), [first], []), *others) if node.func.id == "if_" else node
        )


@cache
def _compiled(formula):
    return compile(ast.fix_missing_locations(_Lazy().visit(to_python(formula))), "formula", "eval")


def _flat(tables, prefix=""):
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from _flat(value, "" if key in ("parameters", "definitions") else f"{prefix}{key}__")
        else:
            yield prefix + ("lambda_" if key == "lambda" else key), value


class Moment(dict):
    """The value of each name at one time. `branches` has the side taken at each condition so far."""

    def __init__(self, names, **running):
        super().__init__(running)
        self.names, self.branches = names, []

    def __call__(self, formula):
        return eval(_compiled(formula), {}, self) if isinstance(formula, str) else formula

    def __missing__(self, name):
        if name in ("min", "max"):
            return lambda *terms: terms[self.noted(int(getattr(np, f"arg{name}")(terms)))]
        if name in ("abs", "noted"):
            return self.noted if name == "noted" else lambda x: x if self.noted(x > 0) else -x
        self[name] = self(self.names[name])
        return self[name]

    def noted(self, branch):
        self.branches.append(branch)
        return branch


def _halves(moment, formula, start, end):
    """(origin, signed width) for both halves of each stretch on which a formula is smooth, in order of time."""

    def branches(time):
        (now := moment(time))(formula)
        return now.branches

    def kinks(low, high):
        if branches(low) == branches(high):
            return []
        middle = (low + high) / 2
        return kinks(low, middle) + kinks(middle, high) if low < middle < high else [high]

    if end - start <= 1e-12 * end:
        return []
    grid = start + (end - start) * np.linspace(1e-9, 1 - 1e-9, 7)
    edges = [start, *(kink for ends in pairwise(grid.tolist()) for kink in kinks(*ends)), end]
    return [half for a, b in pairwise(edges) for half in ((a, (b - a) / 2), (b, (a - b) / 2))]


class Cycle:
    def __init__(self, tables, policy):
        self.tables, self.policy = tables, policy
        decisions = {"price__value" if name == "price" else name: level for name, level in policy.items()}
        self.names = FUNCTIONS | DEFAULTS | decisions | dict(_flat(tables)) | {"integral": self.integral}
        self.stockout, self.length = stockout, length = policy["stockout"], policy["cycle_length"]
        self.supply = policy.get("production_restart", length)
        switch = policy.get(
            "production_stop", stockout if policy["storage"] == "rented" else policy.get("rented_empty", 0)
        )
        times = pairwise((0.0, switch, stockout, self.supply, length))
        first = "producing" if "production" in tables else "rented"
        self.phases = dict(zip((first, "drawing", "short", "recovering"), times, strict=True))
        self.paths = {}

    def steady(self, formula):
        return Moment(self.names, t=0.0)(formula)

    def moment(self, phase, t, **levels):
        for level in {"own", "hired", "backlog"} - levels.keys():
            levels[level] = self.paths[phase, level](t) if (phase, level) in self.paths else 0.0
        now = Moment(self.names, t=t, wait=self.supply - t, **levels)
        now["sales"] = now["demand"] if phase in STOCKED else 0.0
        return now

    def follow(self, phase, level, slope, value, backward=False):
        """Solve level' = slope over a phase, from a value at one end. Returns the value at the other."""
        halves = _halves(lambda t: self.moment(phase, t, **{level: 1.0}), slope, *self.phases[phase])
        solutions, floor = {}, 1e-13 * value
        if backward and not value:  # from just above zero, which may be a solution too
            value, floor = 1e-30, 1e-40 if "stock" in str(self.tables["demand"]["rate"]) else 1e-16
        for origin, width in halves[:: -1 if backward else 1]:

            def rate(s, y, origin=origin, width=width):
                time = origin + math.copysign(max(abs(width * s**POWER), 4 * math.ulp(origin), 1e-100), width)
                return self.moment(phase, time, **{level: abs(y[0])})(slope) * width * POWER * s ** (POWER - 1)

            span = (0, 1) if (width < 0) == backward else (1, 0)
            accuracy = {"rtol": 1e-11, "atol": floor or 1e-16, "max_step": 0.2, "first_step": 1e-4}
            path = solve_ivp(rate, span, [value], "DOP853", dense_output=True, **accuracy)
            assert path.success, path.message
            value, solutions[origin, width] = path.y[0, -1], path.sol

        @cache
        def at(t):
            origin, width = min(solutions, key=lambda half: abs((t - half[0]) / half[1] - 0.5))
            return abs(float(solutions[origin, width](abs((t - origin) / width) ** (1 / POWER))[0]))

        self.paths[phase, level] = at
        self.names[f"slope_{phase}"] = f"({slope}) + {self.names.get(f'slope_{phase}', 0)}"
        return value

    def total(self, formula, phases=None, start=0.0, end=math.inf):
        amount = 0.0
        for phase in self.phases.keys() & (phases or self.phases):
            first, last = max(self.phases[phase][0], start), min(self.phases[phase][1], end)
            kinked = f"({formula}) + {self.names.get(f'slope_{phase}', 0)}"
            for origin, width in _halves(partial(self.moment, phase), kinked, first, last):
                for s, weight in zip((_PLACES + 1) / 2, _WEIGHTS / 2, strict=True):
                    time = origin + math.copysign(max(abs(width * s**POWER), 4 * math.ulp(origin)), width)
                    amount += weight * abs(width) * POWER * s ** (POWER - 1) * self.moment(phase, float(time))(formula)
        return amount

    def integral(self, formula, start=0.0, end=math.inf):
        return self.total(formula, None, start, end)

    def run(self, written_off):
        """Follow the levels and name the quantities. Returns how far the levels are from meeting, relatively."""
        tables, names, storage, safety = self.tables, self.names, self.policy["storage"], 0.0
        if service := tables.get("ordering", {}).get("service"):
            safety = NormalDist().inv_cdf(service) * self.steady(
                "demand.deviation*sqrt(ordering.lead_time + cycle_length)"
            )
        kept = safety + (names["ending_stock"] if tables.get("leftover", {}).get("fate") == "kept" else 0.0)
        final, gap, backlog = safety + names["ending_stock"] + written_off, 0.0, 0.0
        first = needed = self.follow("drawing", "own", "-demand - decay.rate*own", final * (storage != "rented"), True)
        if "production" in tables:
            first, gap = (
                kept,
                self.follow("producing", "own", "production.rate - demand - decay.rate*own", kept) - needed,
            )
        if storage == "both":
            first = self.steady("rented.own_capacity")
            gap = self.follow("rented", "own", "-decay.rate*own", first) - needed
        if storage != "own":
            first += self.follow(
                "rented", "hired", "-demand - rented.decay.rate*hired", final * (storage != "both"), True
            )
        if "shortage" in tables:
            backlog = self.follow("short", "backlog", "shortage.fraction*demand", 0.0)
        if "shortage" in tables and "production" in tables:
            gap = abs(gap) + abs(self.follow("recovering", "backlog", "demand - production.rate", backlog))
        missed, arrived = self.total("demand", ["short"]), self.total("demand")
        made = self.total("production.rate", ["producing", "recovering"])
        times = ((phase, np.linspace(*self.phases[phase], 600)) for phase in self.phases.keys() & STOCKED)
        stocks = [self.moment(p, t)["stock"] for p, some in times if p == "producing" for t in some[1:].tolist()]
        self.delivered = first - kept
        self.quantities = {
            "order_quantity": made if "production" in tables else self.delivered + backlog,
            "peak_stock": max([first, *stocks]),
            "peak_backlog": backlog,
            "decayed": self.total("decay.rate*own + rented.decay.rate*hired", STOCKED),
            "lost": missed - backlog,
            "fill_rate": 1 - missed / arrived,
            "sold": arrived - missed + backlog,
        }
        names |= self.quantities | {"written_off": written_off, "safety_stock": safety}
        return abs(gap) / names["order_quantity"]

    def money(self):
        """The costs and the revenue, at their worth when the cycle starts."""
        tables, steady, total = self.tables, self.steady, self.total
        rate, backlog = steady("discounting.rate"), self.names["peak_backlog"]
        at_end = math.exp(-rate * self.length)
        self.names["annuity"] = lambda a, b: (math.exp(-rate * a) - math.exp(-rate * b)) / rate if rate else b - a
        bought = total("production.rate*worth", ["producing", "recovering"])
        bought += 0.0 if "production" in tables else self.delivered + at_end * backlog
        decay = total("(costs.decay*decay.rate*own + rented.decay_cost*rented.decay.rate*hired)*worth", STOCKED)
        costs = {
            "order": steady("costs.order"),
            "purchase": steady("costs.purchase") * bought,
            "holding": total("(costs.holding*own + rented.holding*hired)*worth", STOCKED),
            "decay": decay + at_end * steady("costs.decay*written_off"),
            "backorder": total("costs.backorder*backlog*worth"),
            "lost_sale": total("costs.lost_sale*(1 - shortage.fraction)*demand*worth", ["short"]),
        }
        if "credit" in tables:
            period = steady("credit.period")
            unpaid = total("costs.purchase*stock*worth", STOCKED, start=period)
            deposits = total("price*sales*annuity(t, credit.period)", STOCKED, end=period)
            deposits += backlog * steady("price*annuity(0, credit.period)")
            costs["interest_charged"] = steady("credit.interest_charged") * unpaid
            costs["interest_earned"] = -steady("credit.interest_earned") * deposits
        if tables.get("leftover", {}).get("fate") == "salvaged":
            costs["salvage"] = -at_end * steady("leftover.salvage*ending_stock")
        costs |= {name: steady(formula) for name, formula in tables.get("extra_costs", {}).items()}
        return costs, total("price*sales*worth") + at_end * steady("price") * (
            backlog + total("demand", ["recovering"])
        )

    def weight(self):
        rate, length = self.steady("discounting.rate"), self.length
        if self.tables.get("objective") == "cost_per_cycle":
            return 1.0
        if "horizon" in self.tables:
            growth = self.steady("horizon.inflation") - rate
            return sum(math.exp(growth * cycle * length) for cycle in range(self.policy["cycles"]))
        return rate / -math.expm1(-rate * length) if rate else 1 / length


def simulate(tables, policy, written_off=0.0, nudge=0.0):
    """`objective`, `quantities`, `costs`, `revenue` and `imbalance`.

    `nudge` moves the quantities and the cycle's events by that share, onto one side of a condition's boundary.
    """
    cycle = Cycle(as_formulas(tables), policy)
    imbalance = cycle.run(written_off)
    for name in (*cycle.quantities, "stockout"):
        cycle.names[name] *= 1 + nudge
    costs, revenue = cycle.money()
    net = revenue - sum(costs.values()) if tables.get("objective") == "profit" else sum(costs.values())
    found = {"objective": net * cycle.weight(), "quantities": cycle.quantities, "costs": costs, "revenue": revenue}
    return found | {"imbalance": imbalance}


def assert_agrees_with_ode(tables, result):
    """On the boundary of a condition, one of its sides must agree."""
    written_off = result.quantities.get("written_off", 0.0)
    for nudge in (0.0, 2e-7, -2e-7):
        expected = simulate(tables, result.policy, written_off, nudge)
        gross = sum(map(abs, expected["costs"].values()))
        if result.costs == pytest.approx(expected["costs"], abs=1e-6 * gross):
            break
    assert result.costs == pytest.approx(expected["costs"], abs=1e-6 * gross)
    assert result.objective == pytest.approx(expected["objective"], rel=5e-6)
    assert expected["imbalance"] < 2e-6
    for name, amount in expected["quantities"].items():
        size = 1.0 if name == "fill_rate" else result.quantities["order_quantity"]
        assert result.quantities[name] == pytest.approx(amount, abs=(1e-3 if name == "peak_stock" else 2e-6) * size)

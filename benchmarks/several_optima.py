"""Seeded models with several local optima, written as people write them.

Each comes with planted policies, among which its best basin should be. They follow from how the model was drawn, and
not from any search.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from perishopt.instances.generator.draws import Draws, Tables, rounded
from perishopt.instances.schema import Instance, validate

Planted = dict[str, np.ndarray]  # values of the decisions and of `cycle_length`, a policy in each place


class _Model(Draws):
    """A shop with steady demand, to which a family adds its own decisions."""

    def __init__(self, number: int, seed: int) -> None:
        super().__init__(number, seed)
        if self.chance(0.7):  # most people's numbers are of an everyday size
            self.time, self.rate, self.unit_cost = self.spread(0.5, 8), self.spread(20, 2000), self.spread(1, 30)
        self.price = self.unit_cost * self.even(1.5, 3)
        self.margin = (self.price - self.unit_cost) * self.rate
        self.hazard, holding = self.spread(0.02, 0.3) / self.time, self.spread(0.02, 0.2) * self.unit_cost / self.time
        order = (holding + self.hazard * self.unit_cost) * self.rate * self.time**2 / 2
        self.tables: Tables = {"objective": "profit", "price": {"value": self.price}, "decisions": {}}
        self.tables["costs"] = {"order": order, "holding": holding, "purchase": self.unit_cost}
        self.demand, self.decay = [f"{self.rate:.4g}"], [f"{self.hazard:.4g}"]
        self.levels: dict[str, list[float]] = {}  # of each decision, to plant in every combination
        self.lengths = [self.time * factor for factor in (0.7, 0.85, 1.0)]
        if self.chance(0.2):
            self.tables["shortage"] = {"kind": "exponential", "impatience": self.spread(0.3, 2) / self.time}
            self.tables["costs"] |= {"backorder": holding * self.spread(2, 10), "lost_sale": self.unit_cost / 2}
        if self.chance(0.25):
            self.tables["price"] = {"min": self.unit_cost, "max": self.price * self.one_of((1.5, 3, 20))}
            self.demand.append(f"exp(-(price - {self.price:.4g})/{self.price - self.unit_cost:.4g})")
            self.levels["price"] = [self.price * 1.05]
        if self.chance(0.12):
            self.tables["limits"] = {"capacity": self.rate * self.time * self.even(0.8, 1.3)}

    def count(self, least: int, most: int) -> int:
        return self.one_of(range(least, most + 1))

    def decides(self, name: str, most: float, levels: list[float], integer: bool = False) -> None:
        self.tables["decisions"][name] = {"min": 0, "max": float(f"{most:.3g}"), "integer": integer}
        self.levels[name] = [min(level, self.tables["decisions"][name]["max"]) for level in levels]

    def s_curves(self, careless: bool = False) -> None:
        """Each spend only just pays, if it is taken past its threshold."""
        gains, spends = [], []
        for name in "abcdef"[: self.count(2, 4 if careless else 6)]:
            gain = self.spread(0.15, 0.6)
            middle = gain * self.margin * self.even(0.45, 0.85)
            if self.chance(0.5):
                width = middle * self.even(0.04, 0.15)
                curve = f"1/(1 + exp(-({name} - {middle:.4g})/{width:.4g}))"
                best = middle + width * math.log(gain * self.margin / width)
            else:
                power = self.count(3, 8)
                curve = f"{name}^{power}/({middle:.4g}^{power} + {name}^{power})"
                best = middle * (power * gain * self.margin / middle - 2) ** (1 / (power + 1))
            self.decides(name, middle * (self.spread(20, 1e4) if careless else self.spread(2, 12)), [0.0, best])
            if len(self.decay) == 1 and self.chance(0.15):
                self.decay.append(f"(1 - 0.9*{curve})")
            else:
                gains.append(f"{gain:.3g}*{curve}")
            spends.append((name, best))
        self.demand += [f"(1 + {gain})" for gain in gains] if self.chance(0.25) else [f"({' + '.join(['1', *gains])})"]
        total = " + ".join(name for name, _ in spends)
        self.tables["extra_costs"] = {"spend": f"({total})*cycle_length"}
        if self.chance(0.3):
            self.tables["constraints"] = {"purse": f"{total} <= {sum(b for _, b in spends) * self.even(0.3, 0.8):.4g}"}
            self.levels |= {name: [0.0, 0.85 * best, best] for name, best in spends}

    def careless_bounds(self) -> None:
        self.s_curves(careless=True)

    def concave_costs(self) -> None:
        """Channels that stand in for each other, each cheaper by the unit the more it is used."""
        most, gain, names = self.one_of((10, 100, 1000)), self.spread(1, 2.5), "abcdef"[: self.count(2, 6)]
        reach, costs = [], []
        for name in names:
            effect = self.even(0.4, 1.0)
            full = gain * self.margin * effect * self.even(0.2, 0.5)
            knee = most * self.spread(0.01, 0.1)
            if self.chance(0.6):
                costs.append(f"{full / math.log1p(most / knee):.4g}*log(1 + {name}/{knee:.3g})")
            else:
                rate = full / (math.sqrt(most + knee) - math.sqrt(knee))
                costs.append(f"{rate:.4g}*(sqrt({name} + {knee:.3g}) - sqrt({knee:.3g}))")
            reach.append(f"{effect / most:.3g}*{name}")
            self.decides(name, most, [0.0, most / 2, most])
        self.demand.append(f"(1 + {gain:.3g}*(1 - exp(-({' + '.join(reach)}))))")
        self.tables["extra_costs"] = {"channels": f"({' + '.join(costs)})*cycle_length"}

    def yes_or_no(self) -> None:
        """Options that interact, under a knapsack constraint."""
        names = [f"x{index}" for index in range(self.count(5, 14))]
        gains = [f"{self.even(0.005, 0.13):.3g}*{name}" for name in names]
        for _ in range(self.count(1, 4)):
            together = dict.fromkeys(self.one_of(names) for _ in range(self.count(2, 4)))
            gains.append(f"{self.even(-0.08, 0.22):.3g}*{'*'.join(together)}")
        self.demand.append(f"(1 + {' + '.join(gains)})")
        self.decay += [f"(1 - {self.even(0.03, 0.3):.3g}*{name})" for name in names if self.chance(0.4)]
        fees = " + ".join(f"{self.margin * self.even(0.04, 0.11):.4g}*{name}" for name in names)
        self.tables["extra_costs"] = {"options": f"({fees})*cycle_length"}
        weights = [self.count(2, 9) for _ in names]
        load = " + ".join(f"{weight}*{name}" for weight, name in zip(weights, names, strict=True))
        self.tables["constraints"] = {"room": f"{load} <= {round(sum(weights) * self.even(0.3, 0.7))}"}
        for name in names:
            self.decides(name, 1, [0.0, 1.0], integer=True)
        self.lengths = self.lengths[1:2]

    def narrow_bells(self) -> None:
        """A discount on lots of about one size, far from the natural one, or a narrow sweet spot of a decision."""
        costs, bells = self.tables["costs"], []
        self.tables.pop("limits", None)
        # Stock is cheap to hold, so that a far cycle can pay.
        costs["order"], costs["holding"], self.hazard = costs["order"] / 300, costs["holding"] / 300, self.hazard / 300
        self.decay = [f"{self.hazard:.4g}"]
        if "shortage" in self.tables:
            costs["backorder"] /= 300
        for _ in range(self.count(1, 3)):
            length = self.time * (self.spread(3, 300) if self.chance(0.8) else 1 / self.spread(3, 50))
            depth, width = self.spread(0.02, 0.2), self.spread(0.02, 0.2)
            name, centre = self.one_of([("order_quantity", length * self.rate), ("cycle_length", length)])
            bells.append(f"{depth:.3g}*exp(-(({name} - {centre:.4g})/{width * centre:.3g})^2)")
            kept = math.log1p(self.hazard * length) / self.hazard
            self.lengths += [length, *(kept * factor for factor in (0.95, 1.0, 1.05, 1.1, 1.15))]
        costs["purchase"] = f"{self.unit_cost:.4g}*(1 - {' - '.join(bells)})"
        if self.chance(0.4):
            spot, width = self.even(5, 95), self.spread(1, 8)
            self.demand.append(f"(1 + {self.even(0.05, 0.3):.3g}*exp(-((setting - {spot:.3g})/{width:.3g})^2))")
            self.tables["extra_costs"] = {
                "upkeep": f"{self.margin * self.even(0.02, 0.2) / 100:.4g}*setting*cycle_length"
            }
            self.decides("setting", 100, [0.0, spot])
        elif "min" not in self.tables["price"] and "shortage" not in self.tables and self.chance(0.5):
            del self.tables["objective"], self.tables["price"]

    def finished(self, name: str) -> tuple[Instance, Planted]:
        self.tables["demand"] = {"rate": "*".join(self.demand)}
        self.tables["decay"] = {"rate": "*".join(self.decay) if len(self.decay) > 1 else self.hazard}
        levels = self.levels | {"cycle_length": self.lengths}
        table = np.array(list(itertools.product(*levels.values())))
        tables = {key: table for key, table in self.tables.items() if table}
        return validate({"name": name, **rounded(tables)}, name), dict(zip(levels, table.T, strict=True))


def _family(name: str, add_to: Callable[[_Model], None]) -> Callable[[int, int], tuple[Instance, Planted]]:
    def draw(number: int, seed: int) -> tuple[Instance, Planted]:
        add_to(model := _Model(number, seed))
        return model.finished(f"{name}-{seed}-{number}")

    return draw


def priced_calendar(number: int, seed: int) -> tuple[Instance, dict[str, object]]:
    """A calendar of daily steps with a free price and limits on each lot, and its best schedule if it has one.

    Demand is a law of time by a law of price, so a lot's amounts scale with the latter. A recursion over the days is
    run at a fine grid of prices, and at each price at which some lot just meets a limit.
    """
    draws = Draws(number, seed)

    def about(low: float, high: float) -> float:
        return float(f"{draws.spread(low, high):.3g}")

    days, level, swing, hazard = draws.one_of((21, 30, 45, 60)), about(30, 300), about(0.05, 0.6), about(0.003, 0.05)
    holding, cycle, slope = about(0.01, 0.06), draws.even(3, 8), about(0.2, 0.5)
    order = float(f"{(holding + 3 * hazard) * level * 0.65 * cycle**2 / 2:.3g}")
    least = round(0.65 * level * cycle * draws.even(0.9, 1.6)) if draws.chance(0.7) else 0
    most = round(max(least, 0.5 * level * cycle) * draws.even(1.1, 1.8)) if not least or draws.chance(0.4) else math.inf
    tables: Tables = {
        "name": f"calendars-{seed}-{number}",
        "objective": "profit",
        "horizon": {"clock": "calendar", "length": days, "step": 1},
        "demand": {"rate": f"{level}*(1 + {swing}*sin({math.tau / 7}*t))*exp(-{slope}*(price - 5))"},
        "decay": {"rate": hazard},
        "costs": {"order": order, "holding": holding, "purchase": 3},
        "price": {"min": 4, "max": 10},
    }
    tables |= {"constraints": {"least": f"order_quantity >= {least}"}} if least else {}
    tables |= {"limits": {"capacity": most}} if most < math.inf else {}

    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = np.arange(days)[:, None] + (nodes + 1) / 2
    demand = level * (1 + swing * np.sin(math.tau / 7 * times)) * weights / 2
    sold, grown = (np.append(0, np.cumsum(each.sum(1))) for each in (demand, demand * np.exp(hazard * times)))
    lots = (grown - grown[:, None]) * np.exp(-hazard * np.arange(days + 1))[:, None]  # from a row's day to a column's
    spent = 3 * lots + holding * (lots - (sold - sold[:, None])) / hazard
    with np.errstate(all="ignore"):
        borders = [5 - np.log(size / lots[lots > 0]) / slope for size in (least * (1 + 1e-8), most * (1 - 1e-8))]
    prices = np.concatenate([np.linspace(4, 10, 3001), *borders])
    prices = prices[(prices >= 4) & (prices <= 10)]
    scale = np.exp(-slope * (prices - 5))
    costs, before = np.zeros((days + 1, len(prices))), np.zeros((days + 1, len(prices)), dtype=int)
    for day in range(1, days + 1):
        sizes = lots[:day, day, None] * scale
        totals = np.where(
            (least <= sizes) & (sizes <= most), costs[:day] + order + spent[:day, day, None] * scale, np.inf
        )
        costs[day], before[day] = totals.min(0), totals.argmin(0)
    best, deliveries = int(np.argmax(prices * scale * sold[-1] - costs[-1])), [days]
    while deliveries[0]:
        deliveries.insert(0, int(before[deliveries[0], best]))
    policy = {"deliveries": deliveries[:-1], "price": float(prices[best])} if costs[-1, best] < np.inf else {}
    return validate(tables, tables["name"]), policy


FAMILIES = {
    "s-curves": _family("s-curves", _Model.s_curves),
    "careless-bounds": _family("careless-bounds", _Model.careless_bounds),
    "concave-costs": _family("concave-costs", _Model.concave_costs),
    "yes-or-no": _family("yes-or-no", _Model.yes_or_no),
    "narrow-bells": _family("narrow-bells", _Model.narrow_bells),
    "calendars": priced_calendar,
}

"""Seeded random systems of stocks and phases, as people write them, for `system_trust.py`."""

import random
from collections.abc import Callable

Tables = dict


class Draw:
    """Numbers in a unit of time and one of quantity that differ from system to system.

    The natural cycle is about `time`, and it sells about `lot` units. A unit costs 1.
    """

    def __init__(self, seed: str) -> None:
        self.random = random.Random(seed)
        self.time, self.lot = self.between(0.01, 100), self.between(10, 1e5)
        self.demand = self.lot / self.time
        self.order = self.lot * self.between(0.02, 0.3)

    def between(self, low: float, high: float) -> float:
        return float(f"{low * (high / low) ** self.random.random():.4g}")

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def stock(self, holding: float = 1.0) -> Tables:
        rate = self.between(0.01, 0.6) / self.time
        onset, shape = self.between(0.1, 1.5) * self.time, self.between(0.4, 3)
        hazards = [
            0,
            rate,
            rate,
            f"{rate} * (1 + elapsed/{self.time})",
            f"if(elapsed < {onset}, 0, {rate})",
            {"rate": rate, "onset": onset},
            {"kind": "weibull", "scale": rate * self.time ** (1 - shape), "shape": shape},
            {"kind": "weibull", "scale": rate * self.time ** (1 - shape), "shape": shape, "location": onset},
        ]
        cost = 2 * self.order / (self.lot * self.time) * holding * self.between(0.5, 2)
        return {"decay": self.random.choice(hazards), "holding": cost}

    def sales(self, shelf: str, may_fade: bool = False) -> str:
        """The rate at which a stock sells. With `may_fade`, it may fall to 0 with the stock."""
        rate, time = self.demand, self.time
        if may_fade and self.chance(0.15):
            return f"{rate} * ({shelf}/{self.lot})^{self.between(0.1, 0.5)}"
        laws = [
            *[f"{rate}"] * 3,
            f"{rate} * (1 + {self.between(0.05, 0.5)}*t/{time})",
            f"{rate} * (0.5 + 0.5*min(t/{self.between(0.2, 2) * time}, 1))",
            f"{rate} * (1 + {self.between(0.02, 0.3)}*{shelf}/{self.lot})",
            f"{rate} * (0.7 + 0.4*({shelf}/{self.lot})^{self.between(0.2, 0.8)})",
            f"{rate} * (1 + 0.3*sin(t/{self.between(0.2, 1) * time}))",
            f"{rate} * if(t < {(early := self.between(0.3, 2) * time)}, 1, if(t < {1.05 * early}, 2, 0.9))",
        ]
        return self.random.choice(laws)

    def size(self, factor: float = 1.0) -> Tables:
        """The range of a decision on a lot, often a careless one."""
        return {"min": self.lot * factor / self.between(20, 1000), "max": self.lot * factor * self.between(10, 1000)}

    def buying(self, amount: str) -> str:
        if not self.chance(0.3):
            return amount
        tier, discount = self.lot * self.between(0.7, 5), self.between(0.01, 0.15)
        if self.chance(0.25):  # a narrow and smooth offer
            return f"({amount}) * (1 - {discount} * exp(-((({amount})/{tier} - 1)/{self.between(0.05, 0.2)})^2))"
        return f"({amount}) * if({amount} >= {tier}, {1 - discount}, 1)"


def _selling(stock: str, rate: str, **more: object) -> Tables:
    return {"name": "selling", "rates": {stock: f"-({rate})"}, "until": f"{stock} == 0", **more}


def shortage(draw: Draw) -> Tables:
    """A delivery, and then customers who wait or leave."""
    waiting = f"{draw.demand} / (1 + {draw.between(0.05, 1)}*remaining/{draw.time})"
    return {
        "decisions": {"lot": draw.size()},
        "stocks": {"shelf": draw.stock(), "owed": {"holding": draw.stock(3)["holding"]}},
        "phases": [
            _selling("shelf", draw.sales("shelf", may_fade=True), set={"shelf": "lot", "owed": 0}),
            {"name": "short", "rates": {"owed": waiting}},
        ],
        "extra_costs": {
            "buying": draw.buying("lot + short.owed"),
            "lost": f"{draw.between(2, 5)} * ({draw.demand}*short.length - short.owed)",
        },
    }


def rework(draw: Draw) -> Tables:
    rate, speed, share = draw.demand * draw.between(3, 10), draw.demand * draw.between(3, 8), draw.between(0.02, 0.3)
    sales = draw.sales("good")
    return {
        "stocks": {"good": draw.stock(), "bad": draw.stock(0.7)},
        "phases": [
            {"name": "making", "rates": {"good": f"{(1 - share) * rate} - {sales}", "bad": share * rate}},
            {"name": "reworking", "rates": {"good": f"{speed} - {sales}", "bad": -speed}, "until": "bad == 0"},
            _selling("good", sales),
        ],
        "extra_costs": {
            "making": draw.buying(f"{rate} * making.length"),
            "rework": f"{0.3 * speed} * reworking.length",
        },
    }


def screening(draw: Draw) -> Tables:
    share, sales = draw.between(0.01, 0.2), draw.sales("good")
    split = {"good": f"{1 - share} * lot", "bad": f"{share} * lot"}
    speed = draw.demand * draw.between(3, 10)
    return {
        "objective": "profit",
        "decisions": {"lot": draw.size()},
        "definitions": {"D": sales},
        "stocks": {"good": draw.stock(), "bad": draw.stock()},
        "phases": [
            {"name": "screening", "set": split, "rates": {"good": "-D"}, "length": f"lot / {speed}"},
            _selling("good", "D", set={"bad": 0}),
        ],
        "revenues": {"sales": f"{draw.between(1.5, 3)} * integral(D)", "seconds": "0.6 * screening.bad"},
        "extra_costs": {"buying": draw.buying("lot")},
    }


def growth(draw: Draw) -> Tables:
    rate, pond = draw.between(2, 6) / draw.time, draw.lot * draw.between(1.5, 5)
    return {
        "objective": "profit",
        "decisions": {"young": draw.size(0.1)},
        "stocks": {"live": draw.stock(0.3), "fresh": draw.stock()},
        "phases": [
            {"name": "growing", "set": {"live": "young"}, "rates": {"live": f"{rate} * live * (1 - live/{pond})"}},
            _selling("fresh", "D", set={"live": 0, "fresh": f"{draw.between(0.6, 0.95)} * live"}),
        ],
        "definitions": {"D": draw.sales("fresh")},
        "revenues": {"sales": f"{draw.between(1.5, 3)} * integral(D, selling.start, selling.end)"},
        "extra_costs": {"buying": f"{draw.between(3, 6)} * young"},
    }


def depot(draw: Draw) -> Tables:
    moving = {"depot": "depot - part", "shop": "part"}
    return {
        "decisions": {
            "n": {"min": 1, "max": draw.random.randint(3, 6), "integer": True},
            "lot": draw.size(2),
            "part": draw.size(0.5),
        },
        "stocks": {"depot": draw.stock(0.3), "shop": draw.stock(1.5)},
        "phases": [
            {"name": "delivery", "set": {"depot": "depot + lot"}, "length": 0},
            _selling("shop", draw.sales("shop", may_fade=True), set=moving, repeat="n"),
        ],
        "extra_costs": {"buying": draw.buying("lot"), "van": f"{draw.order * draw.between(0.05, 0.5)} * n"},
    }


def returns(draw: Draw) -> Tables:
    sales = draw.sales("ready")
    rates = {"ready": f"-({sales})", "used": f"{draw.between(0.1, 0.6)} * ({sales})"}
    return {
        "decisions": {"lot": draw.size()},
        "stocks": {"ready": draw.stock(), "used": draw.stock(0.4)},
        "phases": [
            {"name": "new", "set": {"ready": "lot"}, "rates": rates, "until": "ready == 0"},
            {"name": "repaired", "set": {"ready": "used", "used": 0}, "rates": rates, "until": "ready == 0"},
        ],
        "extra_costs": {"buying": draw.buying("lot"), "repair": f"{draw.between(0.2, 0.7)} * new.used"},
    }


def shared_room(draw: Draw) -> Tables:
    """Two items arrive in turn, and share a room."""
    rates = {"one": f"-({draw.sales('one')})", "two": -draw.demand * draw.between(0.3, 2)}
    return {
        "decisions": {"first": draw.size(), "second": draw.size()},
        "stocks": {"one": draw.stock(), "two": draw.stock()},
        "phases": [
            {"name": "after_one", "set": {"one": "first"}, "rates": rates, "until": "two == 0"},
            {"name": "after_two", "set": {"two": "second"}, "rates": rates, "until": "one == 0"},
        ],
        "extra_costs": {"buying": f"{draw.buying('first')} + second"},
        "constraints": {"shared": f"one + {draw.between(0.5, 2)}*two <= {draw.lot * draw.between(0.5, 3)}"},
    }


def ripening(draw: Draw) -> Tables:
    """Fresh units turn into a second grade, and the price is free."""
    turning, selling = draw.between(0.05, 0.5) / draw.time, draw.between(0.5, 3) / draw.time
    rates = {"fresh": f"-D - {turning}*fresh", "ripe": f"{turning}*fresh - {selling}*ripe"}
    return {
        "objective": "profit",
        "price": {"min": 1, "max": 3.9},
        "decisions": {"lot": draw.size()},
        "definitions": {"D": f"({draw.sales('fresh')}) * (4 - price)/1.5"},
        "stocks": {"fresh": draw.stock(), "ripe": draw.stock()},
        "phases": [{"name": "selling", "set": {"fresh": "lot"}, "rates": rates, "until": "fresh == 0"}],
        "revenues": {"first": "price * integral(D)", "second": f"price/2 * integral({selling}*ripe)"},
        "extra_costs": {"buying": draw.buying("lot")},
    }


FAMILIES: dict[str, Callable[[Draw], Tables]] = {
    each.__name__: each for each in (shortage, rework, screening, growth, depot, returns, shared_room, ripening)
}


def drawn_system(number: int, seed: int) -> Tables:
    draw, family = Draw(f"systems/{seed}/{number}"), list(FAMILIES)[number % len(FAMILIES)]
    tables = {"name": f"{family}-{seed}-{number}", "costs": {"order": draw.order}} | FAMILIES[family](draw)
    first = next(iter(tables["stocks"]))
    if draw.chance(0.25):
        tables.setdefault("constraints", {})["room"] = f"{first} <= {draw.lot * draw.between(0.4, 2)}"
    if draw.chance(0.2):
        interest, period = draw.between(0.02, 0.2) / draw.time, draw.between(0.2, 2) * draw.time
        tables["extra_costs"]["interest"] = f"{interest} * integral({first}, {period}, cycle_length)"
    if draw.chance(0.15):
        tables["extra_costs"]["rent"] = f"{draw.between(0.01, 0.2) / draw.time} * {first}.peak * cycle_length"
    if draw.chance(0.1):
        tables["discounting"] = {"rate": draw.between(0.01, 0.2) / draw.time}
    return tables

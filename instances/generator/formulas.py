"""Seeded random models written as formulas, which combine the parts that this literature uses."""

from math import pi

from perishopt.instances.errors import InstanceError
from perishopt.instances.generator.built_in import draw_costs, draw_decay, draw_limits, draw_rented, draw_shortage
from perishopt.instances.generator.draws import Draws, Tables, rounded
from perishopt.instances.schema import Instance, validate

_MOST_CONDITIONS = 2  # parts with `if`, `min` or `max`; the cases multiply with each

_RICHNESS = (0.5, 0.7, 0.5, 0.7, 1.0)  # a paper has two or three parts, and every fifth model has about six


def generate_formulas(number: int, seed: int = 0) -> Instance:
    """The formula model with this number in the series that the seed names."""
    richness, name = _RICHNESS[number % len(_RICHNESS)], f"formulas-{seed}-{number}"
    try:
        return _Model(number, seed, richness).instance(name)
    except InstanceError:  # a rare draw has more cases than an instance may have
        return _Model(number, seed, richness / 2).instance(name)


def generate_ordering(number: int, seed: int = 0) -> Instance:
    """A plainer model with packs, a minimum, whole steps or a safety stock."""
    model = _Model(number, seed, 0.4)
    model.add_ordering()
    return model.instance(f"ordering-{seed}-{number}")


class _Model(Draws):
    """`richness` scales the chance of each optional part."""

    def __init__(self, number: int, seed: int, richness: float) -> None:
        super().__init__(number, seed)
        self.richness, self.conditions = richness, 0
        self.money = self.unit_cost * self.quantity
        self.many_decisions = self.maybe(0.06)
        self.parts: list[str] = []
        self.tables: Tables = {"costs": draw_costs(self)}
        self.purchase = self.tables["costs"]["purchase"] = self.spread(0.5, 5) * self.unit_cost
        self.tables["costs"]["lost_sale"] = self.purchase + self.spread(1.5, 10) * self.unit_cost
        self.price = self.purchase + self.spread(3, 8) * self.unit_cost
        steps = (self._demand, self._decay, self._shortage, self._system, self._purchasing, self._costs)
        for step in (*steps, self._credit, self._ending, self._time_value, self._constraints):
            step()

    def instance(self, name: str) -> Instance:
        if {"objective", "credit"} & self.tables.keys():
            self.tables.setdefault("price", {"value": self.price})
        return validate({"name": name, "description": ", ".join(self.parts), **rounded(self.tables)}, name)

    def maybe(self, probability: float) -> bool:
        return self.chance(self.richness * probability)

    def part(self, probability: float, laws: dict[str, str]) -> str:
        """Perhaps the name of one of these formulas, which is noted as a part of the model; or else ""."""
        kinked = {name for name, text in laws.items() if any(f"{f}(" in text for f in ("if", "min", "max", "abs"))}
        kinked |= {"late stock", "credit grows with the order"}  # their breakpoints move
        names = [name for name in laws if name not in kinked or self.conditions < _MOST_CONDITIONS]
        if not (names and self.maybe(probability)):
            return ""
        self.parts.append(name := self.one_of(names))
        self.conditions += name in kinked
        return name

    def decides(self, probability: float, name: str, low: float, high: float, integer: bool = False) -> bool:
        """Perhaps add a decision."""
        if chosen := self.maybe(probability) or (self.many_decisions and probability < 1):
            self.decision(name, low, high, integer)
        return chosen

    def decision(self, name: str, low: float, high: float, integer: bool = False) -> None:
        self.put("decisions", name, {"min": low, "max": high, "integer": integer})
        self.parts.append(f"decides {name}")

    def put(self, table: str, key: str, value: object) -> None:
        self.tables.setdefault(table, {})[key] = value

    def limit(self, key: str, level: float) -> None:
        self.put("limits", key, min(level, self.tables.get("limits", {}).get(key, level)))

    def about(self, low: float, high: float, unit: float = 1.0) -> str:
        """A number, as a formula would have it."""
        return f"{self.spread(low, high) * unit:.4g}"

    def _demand(self) -> None:
        factors = [self._by_time(), self._by_price(), self._by_stock()]
        if self.decides(0.12, "ads", 1, self.one_of((4, 12, 60)), True):
            factors.append(f"ads^{self.about(0.02, 0.15)}")
            self.put("extra_costs", "advertising", f"{self.about(0.03, 0.3, self.money)} * ads")
        if self.decides(0.1, "effort", 0.0, most := self.spread(0.1, 1000)):
            gain = self.one_of(("sqrt(effort/{})", "tanh(3*effort/{})", "log(1 + effort/{})", "sin(11*effort/{})^2"))
            factors.append(f"(1 + {self.about(0.1, 0.5)}*{gain.format(f'{most:.4g}')})")
            cost = self.about(0.5, 5, self.money / self.time / most**2)
            self.put("extra_costs", "promotion", f"{cost} * effort^2 * cycle_length")
        if any(factors[1:]) or self.chance(0.1):
            self.tables["objective"] = "profit"
        self.put("parameters", "base", self.rate)
        self.put("demand", "rate", " * ".join(["base", *filter(None, factors)]))

    def _by_time(self) -> str:
        early, late, life = (self.about(low, 2 * low, self.time) for low in (0.2, 0.7, 1.5))
        wave = f"{self.about(0.5, 3, 2 * pi / self.time / 2)}*t + {self.about(0.1, 6)}"
        laws = {
            "freshness": f"(1 - age/{life})",
            "fading": f"exp(-age/{self.about(2, 10, self.time)})",
            "season": f"(1 + {self.about(0.2, 0.9)}*sin({wave}))",
            "power of time": f"(t/{late})^{self.about(0.3, 1.5)}",
            "ramp": f"(0.3 + min(t, {early})/{late})",
            "trapezoid": f"min(0.4 + t/{late}, 1, 2.5 - t/{late})",
            "step": f"if(t < {late}, 1, {self.about(0.4, 1.8)})",
            "peak": f"(0.5 + exp(-((t - {late})/{early})^2))",
        }
        name = self.part(0.5, laws)
        if name in ("fading", "power of time"):
            self.limit("cycle_length", self.spread(1, 5) * self.time)
        return laws.get(name, "")

    def _by_price(self) -> str:
        usual = f"{self.price:.4g}"
        laws = {
            "linear in price": f"(2.5 - 1.5*price/{usual})",
            "isoelastic": f"(price/{usual})^-{self.about(1.4, 3)}",
            "exponential in price": f"exp({self.about(1.2, 2.5)}*(1 - price/{usual}))",
            "logit": f"2/(1 + exp(4*(price/{usual} - 1)))",
        }
        name = self.part(1.0 if self.many_decisions else 0.35, laws)
        prices = {
            "markdown": f"if(age < markdown_at, {usual}, {usual}*(1 - cut))",
            "falling price": f"opening * exp(-age/{self.about(3, 20, self.time)})",
        }
        form = self.part(0.35, prices) if name else ""
        if form == "markdown":
            self.decision("markdown_at", 0.0, self.spread(1, 4) * self.time)
            self.decision("cut", 0.0, self.even(0.2, 0.7))
        elif form:
            self.decision("opening", 0.5 * self.price, 1.6 * self.price)
        if name:
            ends = {"min": self.even(0.2, 0.8) * self.price, "max": self.spread(1.1, 3) * self.price}
            self.tables["price"] = {"value": prices[form]} if form else ends
            self.limit("cycle_length", self.spread(2, 8) * self.time)
        return laws.get(name, "")

    def _by_stock(self) -> str:
        shelf = self.about(0.3, 1, self.quantity)
        laws = {
            "linear in stock": f"(1 + {self.about(0.02, 0.25)}*stock/{shelf})",
            "power of stock": f"(stock/{shelf})^{self.about(0.08, 0.6)}",
            "base and power of stock": f"(0.6 + 0.4*(stock/{shelf})^{self.about(0.2, 0.7)})",
            "saturating in stock": f"(0.7 + 0.6*stock/(stock + {shelf}))",
        }
        if (name := self.part(0.35, laws)) and self.chance(0.85):
            self.limit("capacity", self.spread(1.5, 8) * self.quantity)
        return laws.get(name, "")

    def _decay(self) -> None:
        rate, onset, life = self.about(0.03, 0.8, 1 / self.time), self.about(0.1, 1, self.time), self.spread(0.6, 3)
        shape, unit = self.about(0.3, 3), f"{self.time:.4g}"
        laws = {
            "steady decay": rate,
            "ageing": f"{rate} * (0.3 + age/{unit})",
            "Weibull hazard": f"{rate} * {shape} * (age/{unit})^({shape} - 1)",
            "pole": f"1/({self.about(0.02, 1, self.time)} + life - age)",
            "onset": f"if(age < {onset}, 0, {rate})",
            "late ageing": f"{rate} * max(age - {onset}, 0)/{unit}",
            "warm season": f"{rate} * (1 + 0.8*cos(t/{onset}))",
        }
        name = self.part(1.0 if self.many_decisions else 0.7, laws)
        if not name:
            self.tables |= {"decay": draw_decay(self)} if self.chance(0.7) else {}
            return
        self.put("decay", "rate", laws[name])
        if name == "pole":
            self.put("parameters", "life", life * self.time)
            if self.chance(0.7):
                self.limit("shelf_life", life * self.time)
        if self.decides(0.25, "spending", 0.0, most := self.spread(0.5, 20) * self.money / self.time):
            effect = f"{self.about(3, 40, self.time / self.money)}*spending"
            self.put("extra_costs", "preservation", "spending * cycle_length")
            if name == "steady decay" and self.part(0.6, {"moving onset": "if("}):
                self.put("decay", "onset", f"{onset} * (0.3 + sqrt(spending/{most:.4g}))")
            else:
                self.put(
                    "decay", "rate", self.one_of((f"{laws[name]} * exp(-{effect})", f"{laws[name]}/(1 + {effect})"))
                )

    def _shortage(self) -> None:
        if not self.chance(0.45):
            return
        patience = self.about(0.5, 10, self.time)
        laws = {
            "reciprocal backlog": f"1/(1 + wait/{patience})",
            "exponential backlog": f"{self.about(0.7, 1)} * exp(-wait/{patience})",
            "linear backlog": f"1 - wait/{patience}",
            "patient at first": f"if(wait < {self.about(0.05, 0.4, self.time)}, 1, {self.about(0.3, 0.9)})",
        }
        name = self.part(0.6, laws)
        self.tables["shortage"] = {"fraction": laws[name]} if name else draw_shortage(self)
        self.parts += [] if name else ["shortage"]
        if name and self.decides(0.15, "rebate", 0.0, 1.0):
            self.put("shortage", "fraction", f"({laws[name]}) * (0.7 + 0.3*rebate)")
            self.put("extra_costs", "rebates", f"{self.about(0.5, 4, self.unit_cost)} * rebate^2 * peak_backlog")

    def _system(self) -> None:
        system = self.one_of(("delivery", "delivery", "delivery", "production", "rented"))
        self.parts.append(system)
        if system == "rented":
            self.tables["rented"] = draw_rented(self)
            if self.part(0.3, {"rented ageing": ""}):
                self.put("rented", "decay", {"rate": f"{self.about(0.02, 0.5, self.time**-2)} * age"})
        if system != "production":
            return
        speed = self.about(2.5, 6, self.rate)
        laws = {
            "follows demand": f"{self.about(1.4, 4)} * demand + {self.about(0.1, 1, self.rate)}",
            "slows with stock": f"{speed} + 0.5*demand - {self.about(0.05, 0.5, 1 / self.time)}*stock",
            "learning": f"{speed} * (1.5 - 0.7*exp(-t/{self.about(0.1, 1, self.time)}))",
            "two rates": f"if(t < {self.about(0.3, 0.8)}*production_stop, {speed}, {self.about(3, 8, self.rate)})",
            "chosen speed": "speed",
        }
        name = self.part(0.7, laws)
        self.put("production", "rate", laws.get(name, float(speed)))
        if name == "chosen speed":
            self.decision("speed", 1.5 * self.rate, 10 * self.rate)
            self.put("extra_costs", "wear", f"{self.about(0.01, 0.1, self.unit_cost / self.rate)}*speed*order_quantity")

    def _purchasing(self) -> None:
        full, first, second = f"{self.purchase:.4g}", *(self.about(low, 2 * low, self.quantity) for low in (0.7, 1.6))
        less, least = (self.about(low, low + 0.04, self.purchase) for low in (0.94, 0.88))
        laws = {
            "discount": f"if(order_quantity >= {first}, {less}, {full})",
            "tiers": f"if(order_quantity < {first}, {full}, if(order_quantity < {second}, {less}, {least}))",
            "incremental discount": f"{full} - 0.1*{full}*max(order_quantity - {first}, 0)/order_quantity",
            "economies of scale": f"{full} * (0.9 + 0.1*exp(-order_quantity/{first}))",
        }
        if name := self.part(0.25, laws):
            self.put("costs", "purchase", laws[name])
        if self.decides(0.08, "trucks", 1, 8, True):
            self.put("extra_costs", "freight", f"{self.about(0.05, 0.4, self.money)} * trucks")
            self.put("constraints", "load", f"order_quantity <= {self.about(0.3, 1, self.quantity)} * trucks")

    def _costs(self) -> None:
        costs = self.tables["costs"]
        usual, order = f"{costs['holding']:.4g}", f"{costs['order']:.4g}"
        laws = {
            "holding by age": f"{usual} * (0.5 + (age/{self.time:.4g})^{self.about(0.5, 2.5)})",
            "holding by stock": f"{usual} * (stock/{self.quantity:.4g})^{self.about(0.1, 0.8)}",
            "holding by value": f"{1 / self.time * self.unit_cost / self.purchase:.4g} * costs.purchase",
            "holding steps up": f"{usual} * if(t > {self.about(0.3, 1, self.time)}, 1.6, 1)",
            "holding by stay": f"{usual} * if(stockout > {self.about(0.5, 1.2, self.time)}, 1.3, 1)",
        }
        if name := self.part(0.3, laws):
            costs["holding"] = laws[name]
        if self.decides(0.1, "setup", costs["order"] / 100, costs["order"]):
            costs["order"] = "setup"
            cost = self.about(0.1, 0.6, float(order) / self.time)
            self.put("extra_costs", "investment", f"{cost} * log({order}/setup) * cycle_length")
        allowance = self.about(0.05, 0.3, self.quantity)
        laws = {
            "carbon tax": f"{self.about(0.05, 0.5, self.unit_cost / self.time)} * integral(stock)",
            "goodwill": f"{self.about(0.3, 3, self.unit_cost / self.time / self.quantity)} * integral(backlog^2)",
            "disposal": f"{self.about(0.5, 5, self.unit_cost)} * max(decayed - {allowance}, 0)",
            "space": f"{self.about(0.05, 0.5, self.unit_cost / self.time)} * peak_stock * cycle_length",
            "late stock": f"{usual} * integral(stock, {self.about(0.3, 0.7)}*stockout, cycle_length)",
            "off the rhythm": f"{usual} * {allowance} * abs(cycle_length - {self.about(0.6, 1.6, self.time)})",
        }
        if name := self.part(0.25, laws):
            self.put("extra_costs", "other", laws[name])

    def _credit(self) -> None:
        period, short = self.about(0.3, 1.5, self.time), self.about(0.05, 0.25, self.time)
        charged, earned = self.spread(0.02, 0.3) / self.time, self.spread(0.005, 0.06) / self.time
        laws = {
            "credit": period,
            "order-linked credit": f"if(order_quantity >= {self.about(0.7, 2, self.quantity)}, {period}, 0)",
            "cash discount": f"if(early >= 0.5, {short}, {period})",
            "credit grows with the order": f"{short} * order_quantity/{self.about(0.2, 0.6, self.quantity)}",
            "two-level credit": f"-{earned:.4g} * integral(price*sales*max({period} - max(t, {short}), 0))",
        }
        name = self.part(0.3, laws)
        if name == "two-level credit":
            self.tables.setdefault("price", {"value": self.price})
            self.put("extra_costs", "received", laws[name])
            self.put("extra_costs", "paid", f"{charged:.4g} * costs.purchase * integral(stock, {period}, cycle_length)")
        elif name:
            self.tables["credit"] = {"period": laws[name], "interest_charged": charged, "interest_earned": earned}
        if name == "cash discount":
            self.decision("early", 0, 1, True)
            self.put("extra_costs", "cash", f"-{self.about(0.01, 0.1, self.purchase)} * early * order_quantity")
        if name == "credit grows with the order":
            self.limit("cycle_length", self.spread(1.5, 4) * self.time)

    def _ending(self) -> None:
        displayed = "stock" in self.tables["demand"]["rate"]
        fate = self.part(0.5 if displayed else 0.05, {"kept": "", "salvaged": ""})
        if fate:
            self.put("leftover", "fate", fate)
        if fate == "salvaged":
            self.put("leftover", "salvage", self.even(0.2, 0.85) * self.purchase)

    def _time_value(self) -> None:
        if self.part(0.25, {"discounting": ""}):
            self.put("discounting", "rate", self.spread(0.005, 0.3) / self.time)
        if self.part(0.15, {"horizon": ""}):
            length = self.spread(2, 30) * self.time
            self.tables["horizon"] = {"length": length, "inflation": self.one_of((0.0, self.even(-0.2, 0.3) / length))}
        elif self.part(0.06, {"fixed cycle": ""}):
            self.put("fix", "cycle_length", self.even(0.5, 1) * self.time)

    def _constraints(self) -> None:
        emissions = f"{0.3 * self.quantity:.4g} + order_quantity + integral(stock)/{2 * self.time:.4g}"
        laws = {
            "carbon cap": f"({emissions})/cycle_length <= {self.about(1.5, 2.5, self.rate)}",
            "mean stock": f"integral(stock) <= {self.about(0.15, 0.6, self.quantity)} * cycle_length",
            "least sales": f"sold >= {self.about(0.7, 1.8, self.quantity)}",
            "freshness on sale": f"integral(t*sales) <= {self.about(0.2, 0.6, self.time)} * sold",
        }
        if not {"horizon", "fix"} & self.tables.keys():
            laws["full load"] = f"order_quantity == {self.about(0.6, 1.5, self.quantity)}"
            laws["turnover"] = f"integral(stock) == {self.about(0.25, 0.6, self.time)} * sold"
        if name := self.part(0.3, laws):
            self.put("constraints", "rule", laws[name])
        if self.chance(0.2):
            for key, level in draw_limits(self, self.tables | {"costs": {"purchase": self.purchase}}).items():
                self.limit(key, level)

    def add_ordering(self) -> None:
        rules = {"pack": self.spread(0.003, 1.5) * self.quantity, "minimum": self.spread(0.5, 2.5) * self.quantity}
        if not {"horizon", "fix"} & self.tables.keys():
            rules["step"] = self.spread(0.01, 0.8) * self.time
        if "shortage" not in self.tables:
            rules["service"] = self.even(0.6, 0.995)
        chosen = {self.one_of(list(rules)) for _ in range(self.one_of((1, 2, 3)))}
        self.tables["ordering"] = {key: rules[key] for key in rules if key in chosen}
        self.parts += self.tables["ordering"]
        self.put("ordering", "lead_time", self.one_of((0.0, self.spread(0.1, 3) * self.time)))
        if "service" in chosen:
            self.put("demand", "deviation", self.spread(0.03, 0.3) * self.quantity / self.time**0.5)

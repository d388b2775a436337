"""The built-in supply systems as descriptions: delivery, production and two warehouses, with or without a shortage.

Each system is one function that gives its phases. The level after a delivery and the lengths of a production run and
of a shortage are its decisions. The released names, such as `stockout` and `order_quantity`, are aliases.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from perishopt.instances.equations import decay_laws, equations_of, numbers_of
from perishopt.instances.equations.names import event_names, has_price
from perishopt.instances.equations.numbers import price_range
from perishopt.instances.equations.reader import Reader
from perishopt.instances.equations.trees import Control, Hazard, Relation, declared_controls
from perishopt.instances.formulas.derivative import derivative
from perishopt.instances.formulas.tree import ONE, STOCK, ZERO, Node, T, apply, name
from perishopt.instances.sections import Sections
from perishopt.instances.stocks.conditions import PhaseLowering
from perishopt.instances.stocks.description import (
    CYCLE_LENGTH,
    Phase,
    System,
    decision,
    dotted,
    drawn,
    integral,
    level,
    replaced,
)
from perishopt.instances.stocks.reader import ranges_for

# These have a space, which no name of a user's has.
DELIVERED_LEVEL, RENTED_ONLY = "level after delivery", "rented only"
_DEMAND, _OUTPUT, _SHARE, _ENDING = map(name, ("model.demand", "model.output", "model.share", "ending_stock"))
_OPEN = Control(0.0, math.inf)


@dataclass(frozen=True)
class Supply:
    """How stock comes in. Trees are in the built-in names, with `_DEMAND` and `_OUTPUT` for those laws."""

    stocked: list[Phase]  # the phases up to the stockout
    aliases: dict[str, Node]  # `order_quantity` before any backorders, `peak_stock`, and its own events
    decisions: dict[str, Control] = field(default_factory=dict)
    recovering: list[Phase] = field(default_factory=list)  # those that clear a backlog, unless a delivery does
    constraints: dict[str, Relation] = field(default_factory=dict)
    storage: dict[str, Node] = field(default_factory=lambda: {"own": ONE})  # as in `System.labels`


def _drawing(stock: str = "own", phase: str = "drawing") -> Phase:
    return Phase(phase, rates={stock: -_DEMAND}, until=(level(stock), _ENDING))


def _kept(sections: Sections) -> Node:
    return _ENDING if sections.leftover and sections.leftover.fate == "kept" else ZERO


def delivery(sections: Sections) -> Supply:
    first = decision(DELIVERED_LEVEL)
    grows = any(law.creates_stock for law in decay_laws(sections).values())
    aliases = {"order_quantity": first - _kept(sections), "peak_stock": dotted("own", "peak") if grows else first}
    return Supply([replace(_drawing(), jumps={"own": first})], aliases, {DELIVERED_LEVEL: _OPEN})


def production(sections: Sections) -> Supply:
    producing = Phase("producing", jumps={"own": _kept(sections)}, rates={"own": _OUTPUT - _DEMAND})
    recovering = Phase("recovering", rates={"backlog": _DEMAND - _OUTPUT}, until=(level("backlog"), ZERO))
    made = Node("integral", (_OUTPUT, ZERO, dotted("producing", "end")))
    aliases = {"order_quantity": made, "peak_stock": dotted("own", "peak")}
    return Supply([producing, _drawing()], aliases | {"production_stop": made.operands[2]}, recovering=[recovering])


def two_warehouses(sections: Sections) -> Supply:
    assert sections.rented is not None
    first, capacity = decision(DELIVERED_LEVEL), name("model.own_capacity")
    use = sections.fix.storage or sections.rented.use
    filled = apply("min", first, capacity) * (ONE - decision(RENTED_ONLY))
    own = {"own": first, "both": capacity, "rented": ZERO, "best": filled}[use]
    renting = replace(
        _drawing("rented", "renting"), jumps={"own": own, "rented": ZERO if own is first else first - own}
    )
    is_renting = dotted("renting", "length") - 1e-9 * CYCLE_LENGTH
    only_rented = Control(float(use == "rented"), float(use in ("rented", "best")), integer=True)
    return Supply(
        [renting, _drawing()],
        {"order_quantity": first, "peak_stock": first, "rented_empty": dotted("renting", "end")},
        {DELIVERED_LEVEL: _OPEN, RENTED_ONLY: only_rented},
        constraints={"rented.own_capacity": Relation(first, "<=", capacity)} if use == "own" else {},
        storage={"rented": decision(RENTED_ONLY), "both": is_renting, "own": ONE} if use == "best" else {use: ONE},
    )


# Each system by the table that asks for it. Without any of them, it is `delivery`.
PRESETS: dict[str, Callable[[Sections], Supply]] = {"production": production, "rented": two_warehouses}


def preset_for(sections: Sections) -> System:
    """The description of a repeating cycle without `[horizon]`, `[discounting]` or `[ordering]`."""
    preset = next((preset for table, preset in PRESETS.items() if getattr(sections, table)), delivery)
    return _Writer(sections, preset(sections)).system()


class _Writer:
    """Adds what all built-in systems share: the shortage, the quantities, the costs and the limits."""

    def __init__(self, sections: Sections, supply: Supply) -> None:
        self.sections, self.supply, self.numbers = sections, supply, numbers_of(sections)
        self.equations = equations = equations_of(sections, self.numbers)
        controls = {"price": Control(*prices)} if (prices := price_range(sections)) else {}
        controls |= declared_controls(sections)
        if sections.leftover:
            fixed = sections.fix.ending_stock
            controls["ending_stock"] = _OPEN if fixed is None else Control(fixed, fixed)
        self.reported, self.controls = list(controls), controls | supply.decisions
        self.ranges = ranges_for(sections, self.numbers, self.controls)
        self.lower = PhaseLowering(self.numbers.keys(), self.ranges)
        self.warehouses = ["own", *["rented"] * bool(sections.rented)]
        self.stockout = dotted(supply.stocked[-1].name, "end")
        self.restart = dotted("short", "end") if sections.shortage else CYCLE_LENGTH
        self._meanings = {
            _ENDING: ZERO,
            **{name(word): decision(word) for word in controls},
            **{name(word): drawn(word) for word in sections.random.named},
            STOCK: sum(map(level, self.warehouses), ZERO),
            name("backlog"): level("backlog") if sections.shortage else ZERO,
            name("stockout"): self.stockout,
            name("production_restart"): self.restart,
        }
        self._define({word: tree for word, tree in supply.aliases.items() if word in event_names(sections)})
        laws = {_DEMAND: equations.demand, _OUTPUT: equations.output, _SHARE: equations.share}
        self._define({str(word.label): law for word, law in laws.items() if law})
        self.hazards = {stock: self._tree(_pointwise(equations.hazards.get(stock))) for stock in self.warehouses}
        self.decayed = {stock: integral(hazard * level(stock)) for stock, hazard in self.hazards.items()}
        self._define({"model.own_capacity": equations.rates.get("rented.own_capacity", ZERO)})
        self.quantities = self._define(self._quantities())

    def _tree(self, tree: Node) -> Node:
        """A tree in the names of a description."""
        return self.lower(replaced(self.lower(tree), self._meanings))

    def _define(self, trees: dict[str, Node]) -> dict[str, Node]:
        defined = {word: self._tree(tree) for word, tree in trees.items()}
        self._meanings |= {name(word): tree for word, tree in defined.items()}
        return defined

    def _over(self, rate: Node, start: Node, end: Node) -> Node:
        return integral(self.lower.between(rate, start, end))

    def _quantities(self) -> dict[str, Node]:
        served, short, backlog, recovery = self._over(_DEMAND, ZERO, self.stockout), ZERO, ZERO, ZERO
        if self.sections.shortage:
            short, backlog = self._over(_DEMAND, self.stockout, self.restart), dotted("short", "backlog")
            recovery = self._over(_DEMAND, self.restart, CYCLE_LENGTH) if self.supply.recovering else ZERO
        self.filled = backlog + recovery
        return {
            "order_quantity": self.supply.aliases["order_quantity"] + self.filled,
            "peak_stock": self.supply.aliases["peak_stock"],
            "peak_backlog": backlog,
            "decayed": sum(self.decayed.values(), ZERO),
            "lost": short - backlog if self.equations.share not in (None, ONE) else ZERO,
            "fill_rate": ONE - short / (served + short + recovery),
            "sold": served + self.filled,
        }

    def _phases(self) -> tuple[Phase, ...]:
        stocked, later = list(self.supply.stocked), []
        if self.sections.shortage:
            ranges = {"shortage": _SHARE, "shortage.share": ONE - _SHARE}
            later = [Phase("short", rates={"backlog": _DEMAND * _SHARE}, nonnegative=ranges), *self.supply.recovering]
            stocked[0] = replace(stocked[0], jumps={**stocked[0].jumps, "backlog": ZERO})
        phases = []
        for phase in (*stocked, *later):
            laws = {"demand": _DEMAND, **phase.nonnegative, **(self.equations.nonnegative if phase in stocked else {})}
            laws |= {"production": _OUTPUT} if any("model.output" in r.names for r in phase.rates.values()) else {}
            jumps, rates, nonnegative = (
                {word: self._tree(tree) for word, tree in table.items()} for table in (phase.jumps, phase.rates, laws)
            )
            until = phase.until and (self._tree(phase.until[0]), self._tree(phase.until[1]))
            phases.append(Phase(phase.name, jumps, rates, until, nonnegative=nonnegative))
        return tuple(phases)

    def _money(self) -> tuple[dict[str, Node], dict[str, Node]]:
        equations, rates = self.equations, self.equations.rates
        holding = {
            "own": rates["costs.holding"] + rates["costs.holding_slope"] * T,
            "rented": rates.get("rented.holding"),
        }
        decay = {"own": rates["costs.decay"], "rented": rates.get("rented.decay_cost")}
        costs = {
            "order": rates["costs.order"],
            "purchase": rates["costs.purchase"] * name("order_quantity"),
            "holding": sum((integral((holding[w] or ZERO) * level(w)) for w in self.warehouses), ZERO),
            "decay": sum(((decay[w] or ZERO) * self.decayed[w] for w in self.warehouses), ZERO),
            "backorder": rates["costs.backorder"] * integral(name("backlog")),
            "lost_sale": rates["costs.lost_sale"] * name("lost"),
        }
        takings, first_price = (equations.price or ZERO) * _DEMAND, equations.first_price or ZERO
        if equations.credit_over:
            period, unpaid = rates["credit.period"], integral(apply("if", equations.credit_over, STOCK, ZERO))
            deposits = apply("if", equations.credit_over, ZERO, takings * (period - T))
            earning = self._over(deposits, ZERO, self.stockout) + first_price * name("peak_backlog") * period
            costs["interest_charged"] = rates["credit.interest_charged"] * rates["costs.purchase"] * unpaid
            costs["interest_earned"] = -rates["credit.interest_earned"] * earning
        if "leftover.salvage" in rates:
            costs["salvage"] = -rates["leftover.salvage"] * _ENDING
        sales = self._over(takings, ZERO, self.stockout) + first_price * self.filled
        revenues = {"price": sales} if has_price(self.sections) else {}
        return costs | equations.extra_costs, revenues | {f"revenues.{w}": r for w, r in equations.revenues.items()}

    def _constraints(self, costs: dict[str, Node]) -> dict[str, Relation]:
        limited = {
            "capacity": name("peak_stock"),
            "budget": costs["purchase"],
            "shelf_life": self.stockout,
            "waste": name("decayed") / name("order_quantity"),
            "cycle_length": CYCLE_LENGTH,
            "fill_rate": name("fill_rate"),
        }
        found = {f"constraints.{word}": relation for word, relation in self.equations.constraints.items()}
        for word, amount in limited.items():
            if (key := f"limits.{word}") in self.numbers:
                found[key] = Relation(amount, ">=" if word == "fill_rate" else "<=", name(key))
        for word in (*event_names(self.sections), "order_quantity"):
            if (key := f"fix.{word}") in self.numbers:
                found[key] = Relation(name(word), "==", name(key))
        found |= self.supply.constraints
        return {key: Relation(self._tree(r.left), r.sense, self._tree(r.right)) for key, r in found.items()}

    def system(self) -> System:
        sections, (costs, revenues) = self.sections, self._money()
        return System(
            hazards=self.hazards | ({"backlog": ZERO} if sections.shortage else {}),
            phases=self._phases(),
            decisions=self.controls,
            laws=sections.random.named,
            numbers=self.numbers,
            ranges=self.ranges,
            costs={word: self._tree(tree) for word, tree in costs.items()},
            revenues={word: self._tree(tree) for word, tree in revenues.items()},
            duration=ONE if sections.objective == "cost_per_cycle" else CYCLE_LENGTH,
            maximise=sections.objective == "profit",
            constraints=self._constraints(costs),
            policy={word: self._tree(name(word)) for word in (*event_names(sections), *self.reported)},
            quantities=self.quantities,
            labels={"storage": self.supply.storage},
            definition=lambda word: self._tree(Reader(sections, self.numbers).definition(word)),
        )


def _pointwise(hazard: Hazard | None) -> Node:
    """A built-in law as a rate in `t`."""
    if hazard is None or hazard.cumulative is None:
        return hazard.rate if hazard and hazard.rate else ZERO
    rate = replaced(derivative(hazard.cumulative, "since_onset"), {name("since_onset"): T - hazard.onset})
    return apply("if", hazard.started, rate, ZERO)

"""The description of a built-in system: its preset, with the shortage, the quantities, the costs and the limits.

This is the one place where the built-in costs are stated. They are discounted to the cycle's start, or on a calendar to
the lot's delivery.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from perishopt.instances.equations import Equations
from perishopt.instances.equations.names import event_names
from perishopt.instances.equations.numbers import price_range
from perishopt.instances.equations.reader import Reader
from perishopt.instances.equations.trees import SHARE_AT_MOST_1, Control, Hazard, Relation, declared_controls
from perishopt.instances.formulas.derivative import derivative
from perishopt.instances.formulas.parser import FormulaError
from perishopt.instances.formulas.tree import AGE, ONE, RUNNING, STOCK, SYMBOLIC, WAIT, ZERO, Node, T, apply, name
from perishopt.instances.sections import Sections
from perishopt.instances.stocks.conditions import PhaseLowering
from perishopt.instances.stocks.description import (
    BACKLOG,
    CYCLE_LENGTH,
    NEGLIGIBLE,
    PEAK,
    Phase,
    System,
    annuity,
    decaying,
    decision,
    dotted,
    drawn,
    during,
    integral,
    label,
    level,
    replaced,
)
from perishopt.instances.stocks.presets import supply_of, written_off
from perishopt.instances.stocks.reader import ranges_for

_ORDER, _PEAK_BACKLOG = name("order_quantity"), name("peak_backlog")


def controls_of(sections: Sections) -> dict[str, Control]:
    """The decisions of a policy that are not times."""
    controls = {"price": Control(*prices)} if (prices := price_range(sections)) else {}
    controls |= declared_controls(sections)
    if sections.leftover:
        fixed = sections.fix.ending_stock
        controls["ending_stock"] = Control(0.0, math.inf) if fixed is None else Control(fixed, fixed)
    if sections.ordering and (sections.ordering.pack or sections.ordering.minimum):
        controls["written_off"] = Control(0.0, math.inf)
    return controls


def describe(sections: Sections, equations: Equations, numbers: dict[str, float]) -> System:
    """The system, with the released names in its trees."""
    return _Writer(sections, equations).system(numbers)


def _during(*phases: Phase) -> Node:
    return sum((during(phase.name) for phase in phases), ZERO)


def _accrued(rate: Node, flow: Node) -> Node:
    """The integral of a product. A steady rate stands before it, so that other sums can share it."""
    return integral(rate * flow) if rate.names & RUNNING else rate * integral(flow)


class _Writer:
    def __init__(self, sections: Sections, equations: Equations) -> None:
        self.sections, self.equations, self.supply = sections, equations, supply_of(sections, equations)
        self.rate = name("discounting.rate") if sections.discounting else ZERO
        self.since_delivery = AGE - WAIT if sections.on_calendar else T
        self.discount = SYMBOLIC.exp(-self.rate * self.since_delivery)
        self.at_end = SYMBOLIC.exp(-self.rate * CYCLE_LENGTH)
        self.at_filling = ONE if sections.on_calendar else self.at_end  # a calendar's shortage precedes its delivery
        self.share = (equations.share or ZERO) if sections.shortage else ZERO
        self.recovering = self.supply.recovering if sections.shortage else []
        event = "production_restart" if self.recovering else "cycle_length"
        self.short = [Phase("short", rates={BACKLOG: self.share * equations.demand}, event=event)] * bool(
            sections.shortage
        )
        self.in_stock, self.is_short = _during(*self.supply.phases), _during(*self.short)
        self.recovery_demand = integral(_during(*self.recovering) * equations.demand)

    def _phases(self) -> tuple[Phase, ...]:
        equations, (first, *stocked) = self.equations, self.supply.phases
        stocked = [replace(first, jumps={**first.jumps, BACKLOG: ZERO}) if self.short else first, *stocked]
        later = [*self.short, *self.recovering]
        phases = []
        for phase in [*later, *stocked] if self.sections.on_calendar else [*stocked, *later]:
            rules = ["output"] * (phase.inflow is not ZERO) + ["share", SHARE_AT_MOST_1] * (phase in self.short)
            laws = {"demand": equations.demand} | {key: law for key, law in equations.unproven.items() if key in rules}
            phases.append(replace(phase, nonnegative={**laws, **phase.nonnegative}))
        return tuple(phases)

    def _supplied(self, phases: list[Phase], weight: Node) -> Node:
        return sum((integral(during(phase.name) * (weight * phase.inflow)) for phase in phases), ZERO)

    def _quantities(self) -> dict[str, Node]:
        served, short = (integral(when * self.equations.demand) for when in (self.in_stock, self.is_short))
        filled = _PEAK_BACKLOG + self.recovery_demand
        stores = self.supply.stocks.items()
        return {
            "peak_backlog": dotted("short", BACKLOG) if self.short else ZERO,
            "order_quantity": self.supply.delivered + self._supplied(self.supply.phases, ONE) + filled,
            "peak_stock": PEAK,
            "decayed": sum((integral(decaying(stock)) for stock, store in stores if store.hazard), ZERO),
            "lost": short - _PEAK_BACKLOG if self.short and self.share is not ONE else ZERO,
            "fill_rate": ONE - short / (served + short + self.recovery_demand + NEGLIGIBLE),
            "sold": served + filled,
        }

    def _costs(self) -> dict[str, Node]:
        equations, rates, discount = self.equations, self.equations.rates, self.discount
        bought, lost = _ORDER, name("lost")
        if self.sections.discounting:
            bought = self.supply.delivered + self._supplied([*self.supply.phases, *self.recovering], discount)
            bought += ZERO if self.recovering else self.at_filling * _PEAK_BACKLOG
            lost = integral(self.is_short * (discount * (ONE - self.share) * equations.demand))
        holding, decay = ZERO, rates["costs.decay"] * self.at_end * written_off(self.sections)
        for stock, store in self.supply.stocks.items():
            held = discount * level(stock)
            holding += _accrued(store.holding, held) + store.holding_slope * integral(self.since_delivery * held)
            decay += store.decay_cost * integral(discount * decaying(stock)) if store.hazard else ZERO
        waiting = integral(self.is_short * (discount * annuity(self.rate, WAIT) * (self.share * equations.demand)))
        waiting += integral(_during(*self.recovering) * (discount * level(BACKLOG)))
        costs = {
            "order": rates["costs.order"],
            "purchase": rates["costs.purchase"] * bought,
            "holding": holding,
            "decay": decay,
            "backorder": rates["costs.backorder"] * waiting,
            "lost_sale": rates["costs.lost_sale"] * lost,
        }
        costs |= self._interest(equations.credit_over) if equations.credit_over else {}
        if "leftover.salvage" in rates:
            costs["salvage"] = -rates["leftover.salvage"] * self.at_end * name("ending_stock")
        for word in self.supply.costs.keys() & equations.extra_costs:
            raise FormulaError(f"extra_costs.{word}: results already use this name. Use another one.")
        return costs | self.supply.costs | equations.extra_costs

    def _takings(self) -> Node:
        return self.discount * (self.equations.price or ZERO) * self.equations.demand

    def _interest(self, is_overdue: Node) -> dict[str, Node]:
        """Each sale earns interest from when it is made until the period ends. Stock that is left then is charged."""
        rates, period = self.equations.rates, self.equations.rates["credit.period"]
        unpaid = integral(apply("if", is_overdue, self.discount, ZERO) * STOCK)
        earning = apply("if", is_overdue, ZERO, annuity(self.rate, period - self.since_delivery))
        deposits = integral(self.in_stock * (earning * self._takings()))
        deposits += (self.equations.first_price or ZERO) * _PEAK_BACKLOG * annuity(self.rate, period)
        return {
            "interest_charged": rates["credit.interest_charged"] * rates["costs.purchase"] * unpaid,
            "interest_earned": -rates["credit.interest_earned"] * deposits,
        }

    def _revenues(self) -> dict[str, Node]:
        equations = self.equations
        backorders = (equations.first_price or ZERO) * self.at_filling * (_PEAK_BACKLOG + self.recovery_demand)
        sales = {"price": integral(self.in_stock * self._takings()) + backorders} if equations.price else {}
        return sales | {f"revenues.{word}": tree for word, tree in equations.revenues.items()}

    def _duration(self) -> Node:
        """The sum of exp((inflation - rate)·j·T) over the cycles is the horizon's weighted length over the cycle's."""
        if self.sections.objective == "cost_per_cycle":
            return ONE
        if self.sections.horizon is None:
            return annuity(self.rate, CYCLE_LENGTH)
        return annuity(self.rate - name("horizon.inflation"), CYCLE_LENGTH) / name("horizon.weighted_length")

    def _constraints(self) -> dict[str, Relation]:
        found = {f"constraints.{word}": relation for word, relation in self.equations.constraints.items()}
        for word, limit in self.equations.limits.items():
            amount = limit.left
            if amount.operation == "/" and amount.operands[1] is _ORDER:  # a share stays defined without an order
                amount = amount.operands[0] / (_ORDER + NEGLIGIBLE)
            found[f"limits.{word}"] = replace(limit, left=amount)
        return found

    def system(self, numbers: dict[str, float]) -> System:
        sections, supply, phases = self.sections, self.supply, self._phases()
        controls, stocks = controls_of(sections), [*supply.stocks, *[BACKLOG] * bool(self.short)]
        ends = {phase.event: dotted(phase.name, "end") for phase in phases if phase.event != "cycle_length"}
        unnamed = [dotted(phase.name, "length") for phase in phases if not phase.event]
        return System(
            hazards=dict.fromkeys(stocks, ZERO),
            decay_laws={stock: store.hazard for stock, store in supply.stocks.items() if store.hazard},
            phases=phases,
            decisions=controls | supply.decisions,
            laws=sections.random.named,
            numbers=numbers,
            ranges=ranges_for(sections, numbers, controls | supply.decisions),
            costs=self._costs(),
            revenues=self._revenues(),
            duration=self._duration(),
            maximise=sections.objective == "profit",
            constraints=self._constraints(),
            policy={word: ends.get(word, CYCLE_LENGTH) for word in event_names(sections)}
            | {label(length): length for length in unnamed}
            | {word: decision(word) for word in (*controls, *supply.decisions) if " " not in word},
            quantities=self._quantities(),
            options=supply.options,
            aliases={
                "stock": sum(map(level, supply.stocks), ZERO),
                "backlog": level(BACKLOG) if self.short else ZERO,
                "stock_integral": sum((integral(level(stock)) for stock in supply.stocks), ZERO),
                label(PEAK): supply.peak,
                **{key: tree for key, tree in self.equations.rates.items() if key not in numbers},
            },
            definition=lambda word: Reader(sections, numbers).definition(word),
        )


def written_out(system: System) -> System:
    """The same with every released name replaced by what it stands for, and each decay law as a rate."""
    lower, meanings = PhaseLowering(system.numbers.keys(), system.ranges), {NEGLIGIBLE: ZERO}

    def tree(root: Node) -> Node:
        """A key's formula may have released names in its turn."""
        return lower(replaced(replaced(lower(root), meanings), meanings))

    def trees(table: Mapping[str, Node]) -> dict[str, Node]:
        return {word: tree(root) for word, root in table.items()}

    meanings |= {name(word): root for word, root in (*system.policy.items(), *system.aliases.items())}
    meanings |= {name(word): drawn(word) for word in system.laws}
    hazards = {stock: tree(_as_a_rate(system.decay_laws.get(stock))) for stock in system.stocks}
    meanings |= {decaying(stock): hazard * level(stock) for stock, hazard in hazards.items()}
    for word, root in system.quantities.items():
        meanings[name(word)] = tree(root)
    ranged = {key: law for hazard in system.decay_laws.values() for key, law in hazard.nonnegative.items()}
    phases = [
        replace(
            phase,
            jumps=trees(phase.jumps),
            rates=trees(phase.rates),
            until=phase.until and (tree(phase.until[0]), tree(phase.until[1])),
            length=phase.length and tree(phase.length),
            nonnegative=trees({**phase.nonnegative, **({} if BACKLOG in phase.rates else ranged)}),
        )
        for phase in system.phases
    ]
    constraints = dict(system.constraints)
    for word in (*system.policy, "order_quantity"):
        if (key := f"fix.{word}") in system.numbers and word not in system.decisions:
            constraints[key] = Relation(name(word), "==", name(key))
    if len(allowed := [option for option in system.options.values() if option.is_allowed]) == 1:
        constraints |= {f"{s}_capacity": Relation(PEAK, "<=", most) for s, most in allowed[0].ceilings.items()}
    return replace(
        system,
        hazards=hazards,
        phases=tuple(phases),
        costs=trees(system.costs),
        revenues=trees(system.revenues),
        constraints={key: Relation(tree(r.left), r.sense, tree(r.right)) for key, r in constraints.items()},
        quantities=trees(system.quantities),
        definition=lambda word: tree(system.definition(word)),
        aliases={},
        decay_laws={},
    )


def _as_a_rate(hazard: Hazard | None) -> Node:
    if hazard is None or hazard.cumulative is None:
        return hazard.rate if hazard and hazard.rate else ZERO
    rate = replaced(derivative(hazard.cumulative, "since_onset"), {name("since_onset"): T - hazard.onset})
    return apply("if", hazard.started, rate, ZERO)

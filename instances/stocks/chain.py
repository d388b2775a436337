"""A system as a chain of phases between named events, in which every stock has a known level at one of its ends.

Such a cycle needs no unknown levels. A stock is followed backward from where `until` says that it ends, and forward
from a level that is set. Where the two meet, their gap ties two events together. Nothing here depends on the values
of the numbers, so all instances with one chain share their arrays and their model.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

from perishopt.instances.equations import Equations, decay_laws, ranges_of
from perishopt.instances.equations.conditions import ON_THE_SHELF
from perishopt.instances.formulas.algebra import bounds
from perishopt.instances.formulas.tree import AGE, ONE, RUNNING, WAIT, ZERO, Node, T, name, substitute, subtrees
from perishopt.instances.sections import Sections
from perishopt.instances.stocks.balances import Balance, balance_of, exponent_of, in_solving_order
from perishopt.instances.stocks.breakpoints import CutPhase, with_exact_clocks
from perishopt.instances.stocks.built_in import describe
from perishopt.instances.stocks.conditions import PhaseLowering
from perishopt.instances.stocks.description import (
    BACKLOG,
    DELIVERED_LEVEL,
    Option,
    Phase,
    Ranges,
    System,
    decaying,
    decision,
    during,
    key_of,
    label,
    level,
    replaced,
)
from perishopt.instances.stocks.presets import without_a_run, written_off
from perishopt.instances.stocks.structure import integrals_in, outside_integrals

_MOST_KEPT = 256


def taken(option: str) -> Node:
    """1 if a policy takes that option, and 0 if not."""
    return name(f"option:{option}")


class Anchor(NamedTuple):
    """The level from which a stock is followed through a phase. None stands for one that the policy leaves open."""

    level: Node | None
    is_at_end: bool


@dataclass(frozen=True, eq=False)
class Link:
    """One phase of a chain. Its trees leave out the stocks that are not there, and what its place settles."""

    phase: Phase
    begins: str  # the event before it, if there is one
    balances: tuple[Balance, ...]  # each after those that it reads
    anchors: Mapping[str, Anchor]
    integrands: Mapping[Node, Node]  # each integral of the cycle, with what it integrates here
    laws: Mapping[str, Node]  # by rule, what must not be negative
    breakpoints: tuple[Node, ...]  # the conditions on time that are left

    @property
    def name(self) -> str:
        return self.phase.name

    @property
    def ends(self) -> str:
        return self.phase.event

    @property
    def has_stock(self) -> bool:
        return BACKLOG not in self.anchors

    @property
    def is_supplied(self) -> bool:
        return self.phase.inflow is not ZERO

    @property
    def is_waiting(self) -> bool:
        """Whether a backlog builds up in it."""
        return not (self.has_stock or self.is_supplied)

    @cached_property
    def exact(self) -> "Link":
        """The same with the time since a breakpoint in each power that starts from 0 there, which keeps its digits."""
        cuts, signs = CutPhase(self.breakpoints, ()), PhaseLowering(set(), _AnyNumber()).signs

        def exact(tree: Node) -> Node:
            return with_exact_clocks(tree, cuts, signs)

        def balance(each: Balance) -> Balance:
            hazard = each.hazard and replace(each.hazard, rate=each.hazard.rate and exact(each.hazard.rate))
            parts = each.parts and (exact(each.parts[0]), exact(each.parts[1]))
            return replace(each, change=exact(each.change), parts=parts, hazard=hazard)

        integrands = {key: exact(tree) for key, tree in self.integrands.items()}
        laws = {key: exact(tree) for key, tree in self.laws.items()}
        return replace(self, balances=tuple(map(balance, self.balances)), integrands=integrands, laws=laws)

    def trees(self) -> Iterator[Node]:
        for each in self.balances:
            yield from filter(None, (each.change, *(each.parts or ()), each.hazard.rate if each.hazard else None))
        yield from self.integrands.values()

    def balance(self, stock: str) -> Balance:
        return next(each for each in self.balances if each.stock == stock)


class Meeting(NamedTuple):
    """A stock that is followed forward through one phase, and backward through the next."""

    stock: str
    before: Link
    after: Link

    @property
    def rule(self) -> str:
        return "stock_balance" if self.before.has_stock else "backlog_balance"


class Chain:
    """`roots` has the exponents of the stock that lie from 0 to below 1, which make Bernoulli's equation."""

    def __init__(self, system: System, equations: Equations, roots: frozenset[Node], on_calendar: bool) -> None:
        self._system, self.equations, self._on_calendar = system, equations, on_calendar
        self.costs, self.revenues, self.duration = system.costs, system.revenues, system.duration
        self.quantities, self.constraints, self.options = system.quantities, system.constraints, system.options
        self.allowed = tuple(word for word, option in system.options.items() if option.is_allowed)
        self.restrictions = dict(option.unless for option in system.options.values() if option.unless)
        self.stock_integral = system.aliases["stock_integral"]
        self.stocks = [stock for stock in system.stocks if stock != BACKLOG]
        self.events = tuple(phase.event for phase in system.phases)  # without a shortage, the stockout is the last
        self.times = tuple(word for word in system.policy if word not in system.decisions)  # with those that coincide
        sums = [*self.costs.values(), *self.revenues.values(), *self.quantities.values(), self.stock_integral]
        self.integrals = list(dict.fromkeys([*equations.integrals, *integrals_in(*sums)]))
        self.order_integrals = integrals_in(self.quantities["order_quantity"])
        self._ranges = _AnyNumber(dict.fromkeys(map(key_of, roots), (0.0, 0.99)))  # type: ignore[arg-type]
        self.links = tuple(map(self._link, range(len(system.phases))))
        self._by_name = {link.name: link for link in self.links}
        self.meetings = [
            Meeting(stock, before, after)
            for before, after in pairwise(self.links)
            for stock in before.anchors
            if stock in after.anchors
        ]
        self.stocked = [link for link in self.links if link.has_stock]
        self.main = self.stocked[-1]  # the draw-down to the stockout
        self.lead = self.stocked[0] if len(self.stocked) > 1 else None  # which fills the stock, or draws on another
        self.open_stock = next((s for s, anchor in self.stocked[0].anchors.items() if anchor.level is None), "")
        self.open_level = f"{self.open_stock}_stock"  # the name of its level at the cycle's start
        self.waiting = next((link for link in self.links if link.is_waiting), None)

    def __getitem__(self, phase: str) -> Link:
        return self._by_name[phase]

    @property
    def switch(self) -> str:
        """The event that ends the lead phase, or nothing."""
        return self.lead.ends if self.lead else ""

    @property
    def has_run(self) -> bool:
        """Whether the stock is built up over time, and not delivered at once."""
        return self.lead is not None and self.lead.is_supplied

    @property
    def next_supply(self) -> str:
        """The event at which supply comes again after the stockout."""
        return self.times[self.times.index("stockout") + 1]

    def option_that_skips(self, link: Link | None) -> str | None:
        """The one that skips that phase, or for None the one that skips nothing."""
        return next((word for word, each in self.options.items() if each.skips == (link.name if link else "")), None)

    def code(self, option: str | None) -> int:
        """An option's number in a batch of policies, or -1."""
        return list(self.options).index(option) if option else -1

    def options_to_try(self) -> tuple[list[int], bool]:
        """The codes of the allowed options, and whether one is left out since a small lot falls back on it."""
        without_lead = self.option_that_skips(self.lead) if self.lead else None
        falls_back = without_lead in self.allowed and self.option_that_skips(None) in self.allowed
        return [self.code(word) for word in self.allowed if not (falls_back and word == without_lead)], falls_back

    def by_option(self, amounts: Mapping[str, Node | float]) -> Node:
        """The amount of the option that is taken."""
        return sum((amount * taken(word) for word, amount in amounts.items()), ZERO)

    def _is_there(self, stock: str, place: int) -> bool:
        """From the first phase that sets or changes it, to the last that changes it."""
        phases = self._system.phases
        has_begun = any(stock in each.rates or each.jumps.get(stock, ZERO) is not ZERO for each in phases[: place + 1])
        is_listed = place == 0 and stock in self.stocks and stock in phases[0].jumps
        return (has_begun or is_listed) and any(stock in each.rates for each in phases[place:])

    def _settled(self, place: int, there: list[str]) -> dict[Node, Node]:
        """The parts of trees that have one value all through a phase."""
        system, phase = self._system, self._system.phases[place]
        absent = {moment(s): ZERO for s in system.stocks if s not in there for moment in (level, decaying)}
        settled = absent | {name(word): replaced(system.aliases[word], absent) for word in ("stock", "backlog")}
        settled |= {during(other.name): ONE if other is phase else ZERO for other in system.phases}
        chosen = {word: each for word, each in self.options.items() if each.decisions}
        for word in {word for each in chosen.values() for word in each.decisions}:
            settled[decision(word)] = self.by_option({key: each.decisions[word] for key, each in chosen.items()})
        if not self._on_calendar:
            return settled | {
                Node("past", (T, name(event))): ONE if event in self.events[:place] else ZERO for event in self.times
            }
        # A lot has no age before it is delivered, and nobody waits for it afterwards.
        on_shelf, idle = (ZERO, AGE) if BACKLOG in there else (ONE, WAIT)
        settled |= {Node("past", (AGE, name(end))): ZERO for end in ("stockout", "cycle_length")}
        settled |= {Node("past", each): ZERO for each in self.equations.clocked if each[0] is idle}
        return settled | {ON_THE_SHELF: on_shelf, name("sales"): on_shelf, idle: ZERO}

    def _anchor(self, phase: Phase, stock: str) -> Anchor:
        if phase.until and phase.until[0] is level(stock):
            return Anchor(phase.until[1], True)
        jump = phase.jumps.get(stock, ZERO)
        is_open = any(stock in option.levels for option in self.options.values())
        return Anchor(None if is_open or label(decision(DELIVERED_LEVEL)) in jump.names else jump, False)

    def where_used(self, stock: str) -> Node:
        """0 under an option that leaves the stock empty. A formula for its hazard may then leave its range."""
        return ONE - self.by_option({w: 1.0 for w, each in self.options.items() if each.levels.get(stock) is ZERO})

    def _link(self, place: int) -> Link:
        system, phase = self._system, self._system.phases[place]
        there = [stock for stock in system.stocks if self._is_there(stock, place)]
        settled = self._settled(place, there)

        def trees(table: Mapping) -> dict:
            return {key: replaced(tree, settled, inside_integrals=False) for key, tree in table.items()}

        clock, laws_there = AGE if self._on_calendar else T, system.decay_laws.keys() & there
        hazards = {
            s: replace(law, started=Node("past", (clock, law.onset)))
            for s, law in system.decay_laws.items()
            if s in laws_there
        }
        hazards = {s: replace(law, used=self.where_used(s)) if law.nonnegative else law for s, law in hazards.items()}
        ranged = {key: _if(law.used, tree) for law in hazards.values() for key, tree in law.nonnegative.items()}
        tables = [
            trees({stock: phase.rates.get(stock, ZERO) for stock in there}),
            trees({stock: law.rate for stock, law in hazards.items() if law.rate}),
            trees({each: each.operands[0] for each in self.integrals}),
            trees({**phase.nonnegative, **ranged}),
        ]
        along = outside_integrals(*(tree for table in tables for tree in table.values()))
        onsets = [law.started for law in hazards.values()]
        pasts = tuple(dict.fromkeys(n for n in (*onsets, *along) if n.operation == "past" and n.names & RUNNING))
        flows, rates, integrands, laws = tables
        balances = []
        for stock, flow in flows.items():
            balance = balance_of(stock, flow, self._ranges)
            hazard = replace(hazards[stock], rate=rates.get(stock)) if stock in hazards else None
            balances.append(replace(balance, hazard=hazard))
        anchors = {stock: self._anchor(phase, stock) for stock in there}
        return Link(
            phase=replace(phase, rates=trees(phase.rates)),
            begins="" if place == 0 or self._on_calendar else self.events[place - 1],
            balances=tuple(each for group in in_solving_order(balances) for each in group),
            anchors={
                s: each._replace(level=each.level and replaced(each.level, settled)) for s, each in anchors.items()
            },
            integrands={key: tree for key, tree in integrands.items() if tree is not ZERO},
            laws=laws,
            breakpoints=pasts,
        )

    @cached_property
    def powers_and_logarithms(self) -> list[Node]:
        """Those in any tree. How a model writes them, and where they are defined, depends on the numbers."""
        equations, own = self.equations, (tree for link in self.links for tree in link.trees())
        nodes = subtrees(*equations.trees(), *equations.moving, *own)
        return [n for n in nodes if n.operation in ("^", "sqrt", "log") and "since_onset" not in n.operands[0].names]

    @cached_property
    def annuities(self) -> list[Node]:
        trees = (*self.costs.values(), self.duration, *(tree for link in self.links for tree in link.trees()))
        return [node for node in subtrees(*trees) if node.operation == "annuity"]

    @cached_property
    def inflow_for_a_demand(self) -> Node:
        """The rate of the lead phase's supply, with the name `demand` for that law."""
        return substitute(self.lead.phase.inflow if self.lead else ZERO, {self.equations.demand: name("demand")})

    def stated_level(self, stock: str) -> tuple[Node, Node]:
        """The level to which the options fill a stock whose first level is open, and 1 if the option does so."""
        stating = {word: each.levels[stock] for word, each in self.options.items() if stock in each.levels}
        return self.by_option(stating), self.by_option(dict.fromkeys(stating, 1.0))

    @cached_property
    def ceilings(self) -> dict[str, tuple[str, Node]]:
        """For each stock that some option bounds, that option and the bound."""
        options: Mapping[str, Option] = self.options
        return {stock: (word, most) for word, each in options.items() for stock, most in each.ceilings.items()}


class _AnyNumber(Ranges):
    def __missing__(self, word: str) -> tuple[float, float]:
        return (0.0, float("inf")) if word.partition(":")[0] in RUNNING else (-float("inf"), float("inf"))


def _if(condition: Node, tree: Node) -> Node:
    return tree if condition is ONE else Node("if", (condition, tree, ZERO))


_kept: dict[Hashable, Chain] = {}


def chain_of(sections: Sections, equations: Equations, numbers: dict[str, float]) -> Chain:
    """The chain of a built-in system. Its key has all that the presets read besides the equations."""
    roots: frozenset[Node] = frozenset()
    if exponents := _exponents_of_the_stock(equations):
        ranges = ranges_of(sections, numbers)
        roots = frozenset(each for each in exponents if (ends := bounds(each, ranges))[0] >= 0 and ends[1] < 1)
    key = (
        equations,
        roots,
        *sections.supply_tables,
        sections.shortage is None,
        sections.costs.holding_slope == 0,
        written_off(sections),
        *(law.creates_stock for law in decay_laws(sections).values()),
    )
    if key not in _kept:
        if len(_kept) >= _MOST_KEPT:
            del _kept[next(iter(_kept))]
        _kept[key] = Chain(describe(sections, equations, numbers), equations, roots, sections.on_calendar)
    return _kept[key]


def plain_deliveries(sections: Sections, with_shortage: bool) -> Sections:
    """The same tables with no production run, for a first look at the scales."""
    return without_a_run(sections).model_copy(update={} if with_shortage else {"shortage": None})


@lru_cache(maxsize=_MOST_KEPT)
def _exponents_of_the_stock(equations: Equations) -> list[Node]:
    nodes = subtrees(equations.demand, equations.output or ZERO)
    return [
        exponent_of(node) for node in nodes if node.operation in ("^", "sqrt") and "stock" in node.operands[0].names
    ]

"""What follows from a system's description before anything is solved. Numerical methods are chosen by this.

It finds the stocks that are empty in a phase, the order in which the others follow from each other, which equations
are linear, where breakpoints cut a phase, and which values a phase needs before the cycle has produced them.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from perishopt.instances.formulas.algebra import affine_parts, bounds
from perishopt.instances.formulas.parser import FormulaError
from perishopt.instances.formulas.tree import ONE, RUNNING, ZERO, Node, T, name, subtrees
from perishopt.instances.stocks.balances import Balance, balance_of, in_solving_order
from perishopt.instances.stocks.breakpoints import CutPhase, orders_of, singular_powers, with_exact_clocks
from perishopt.instances.stocks.conditions import PhaseLowering
from perishopt.instances.stocks.description import (
    CYCLE_LENGTH,
    Phase,
    Run,
    System,
    dotted,
    during,
    label,
    level,
    level_after,
    level_before,
    replaced,
)

MOST_ORDERS = 120  # of the breakpoints in one phase
_OF_A_RUN = ("before:", "after:", "run:")


@dataclass(frozen=True)
class PhaseEquations:
    """One phase with everything settled that is the same in all its runs. Its trees leave out the empty stocks."""

    name: str
    runs: range  # the numbers of runs that it may have
    jumps: tuple[tuple[str, Node], ...]
    groups: tuple[tuple[Balance, ...], ...]  # the stocks of a group depend on each other, and on earlier groups
    gap: Node | None  # is 0 at its end, if it has an `until`
    target: tuple[str, Node] | None  # the stock and the level, if `until` says no more than that
    length: Node | None
    integrands: tuple[tuple[Node, Node], ...]  # each integral of the cycle, with what it integrates here
    rules: tuple[tuple[str, Node], ...]  # by key, what must not be positive at any time
    cuts: CutPhase
    singular: tuple[float | None, float | None]  # the least rough power of time at a segment's start, and at its end

    @property
    def is_chosen(self) -> bool:
        return self.gap is None and self.length is None

    @cached_property
    def balances(self) -> dict[str, Balance]:
        return {balance.stock: balance for group in self.groups for balance in group}

    @cached_property
    def target_root(self) -> Node:
        """The level of the `target`, raised to the power for which its stock is solved."""
        assert self.target
        return self.target[1] ** self.balances[self.target[0]].power

    def all_runs(self) -> list[Run]:
        return [(self.name, number) for number in range(self.runs[-1])]

    def trees(self) -> Iterator[Node]:
        """All that is read during a run, but for the integrands."""
        yield from (tree for _, tree in (*self.jumps, *self.rules))
        yield from (balance.change for balance in self.balances.values())
        yield from filter(None, (self.gap, self.length, *(past.operands[1] for past in self.cuts.breakpoints)))

    @cached_property
    def conditions(self) -> list[Node]:
        """Its `holds`, each after those inside it."""
        return conditions_in(*self.trees(), *(integrand for _, integrand in self.integrands))


def conditions_in(*trees: Node) -> list[Node]:
    return [node for node in outside_integrals(*trees) if node.operation == "holds"]


def is_of_a_run(condition: Node) -> bool:
    """Whether a condition may differ from one run of a phase to the next."""
    return any(word.startswith(_OF_A_RUN) for word in condition.names)


def outside_integrals(*trees: Node) -> list[Node]:
    return list(subtrees(*trees, seen=set(integrals_in(*trees))))


def integrals_in(*trees: Node) -> list[Node]:
    return [node for node in subtrees(*trees) if node.operation == "integral"]


class Structure:
    """`empty` has the stocks that open every cycle at 0, and `carried` those whose opening level is an unknown.

    The first phase overwrites the others. A `floating` stock is a carried one that nothing brings back to a set level.
    """

    def __init__(self, system: System) -> None:
        self.system, self._signs = system, PhaseLowering(system.numbers.keys(), system.ranges).signs
        counts = list(zip(*(counts for _, counts in system.all_counts()), strict=True))
        self._runs = [range(int(min(each)), int(max(each)) + 1) for each in counts]
        self.rules = {
            key: (-1 if relation.sense == ">=" else 1) * (relation.left - relation.right)
            for key, relation in system.constraints.items()
        }
        own = (tree for phase in system.phases for tree in _trees_of(phase))
        self.account_trees = [*system.objective_trees(), *(t for t in self.rules.values() if not t.names & RUNNING)]
        self.integrals = integrals_in(
            *system.hazards.values(), *own, *self.rules.values(), *self.account_trees, *system.reported_trees()
        )
        self.empty, all_through = self._empty_stocks()
        self.phases = tuple(self._equations(place, *empty) for place, empty in enumerate(all_through))
        first = self.phases[0]
        read = {word for _, tree in first.jumps for word in tree.names}
        overwritten = {s for s, _ in first.jumps if first.runs[0] and label(level_before(s)) not in read}
        self.carried = [stock for stock in system.stocks if stock not in self.empty | overwritten]
        self.floating = [stock for stock in self.carried if not any(_resets(p, stock) for p in self.phases)]

    @cached_property
    def key(self) -> Hashable:
        """Systems with the same key differ only in their numbers."""
        system = self.system
        tables = (system.costs, system.revenues, system.constraints, system.policy, system.quantities, system.hazards)
        decisions = tuple((word, each.integer, each.is_open) for word, each in system.decisions.items())
        repeats = tuple(phase.repeat for phase in system.phases)
        trees = (*(tuple(table.items()) for table in tables), system.duration, repeats)
        return self.phases, trees, decisions, tuple(system.numbers), system.maximise, tuple(self.carried)

    @cached_property
    def anticipated(self) -> list[Node]:
        """The names and integrals that some phase reads before the cycle has produced them."""
        later = {CYCLE_LENGTH, *self.integrals, *(dotted(stock, "peak") for stock in self.system.stocks)}
        later |= {dotted(s, "opening") for s in self.system.stocks if s not in {*self.empty, *self.carried}}
        found: dict[Node, None] = {}
        for phase in reversed(self.phases):
            later |= {dotted(phase.name, part) for part in ("end", "length", *self.system.stocks)}
            nodes = outside_integrals(*phase.trees(), *(integrand for _, integrand in phase.integrands))
            read = (each for node in nodes for each in (node, *node.operands))
            tops = (*phase.trees(), *(integrand for _, integrand in phase.integrands))
            found |= dict.fromkeys(node for node in (*tops, *read) if node in later)
            later.add(dotted(phase.name, "start"))
        return list(found)

    @cached_property
    def cycle_breakpoints(self) -> list[Node]:
        """The breakpoints on the clock `t`. Each falls in one run of the cycle, or after them all."""
        return list(dict.fromkeys(past for p in self.phases for past in p.cuts.breakpoints if past.operands[0] is T))

    @cached_property
    def cycle_conditions(self) -> list[Node]:
        """The `holds` on which the dynamics, the objective or a constraint depend, and that hold for a whole cycle."""
        inside = (each for phase in self.phases for each in phase.conditions if not is_of_a_run(each))
        repeats = (phase.repeat for phase in self.system.phases if phase.repeat)
        return list(dict.fromkeys([*inside, *conditions_in(*self.account_trees, *repeats)]))

    def _is_zero(self, tree: Node, empty: Iterable[str]) -> bool:
        return self._signs(replaced(tree, _zeros(empty), inside_integrals=False)) == (0, 0)

    def _empty_stocks(self) -> tuple[frozenset[str], list[tuple[frozenset[str], frozenset[str]]]]:
        """Those at the cycle's start; and for each phase, those before its jumps and those all through its runs."""
        opening: frozenset[str] = frozenset()
        while True:
            empty, found = opening, []
            for phase, runs in zip(self.system.phases, self._runs, strict=True):
                before = empty
                all_through, after = self._empty_in(phase, before)
                while runs[-1] > 1 and not before <= after:
                    before &= after
                    all_through, after = self._empty_in(phase, before)
                found.append((before, all_through))
                empty = after if runs[0] else after & empty
            if empty == opening:
                return opening, found
            opening = empty

    def _empty_in(self, phase: Phase, before: frozenset[str]) -> tuple[frozenset[str], frozenset[str]]:
        all_through = before - phase.jumps.keys() | {
            s for s, tree in phase.jumps.items() if self._is_zero(tree, before)
        }
        while filling := {s for s in all_through if not self._is_zero(phase.rates.get(s, ZERO), all_through)}:
            all_through -= filling
        target = self._target(phase)
        return all_through, all_through | {target[0]} if target and self._is_zero(target[1], ()) else all_through

    def _target(self, phase: Phase) -> tuple[str, Node] | None:
        stocks = {level(stock): stock for stock in self.system.stocks}
        for one, other in (phase.until, phase.until[::-1]) if phase.until else ():
            if one in stocks and not other.names & RUNNING:
                return stocks[one], ZERO if self._is_zero(other, ()) else other
        return None

    def _settled(self, place: int, before: frozenset[str], empty: frozenset[str]) -> dict[Node, Node]:
        """The parts of trees that have one value all through a phase."""
        settled = {level_before(s): ZERO for s in before} | {m(s): ZERO for s in empty for m in (level, level_after)}
        settled |= {dotted(stock, "opening"): ZERO for stock in self.empty}
        settled |= {name(key): ZERO for key, value in self.system.numbers.items() if value == 0}
        settled[Node("past", (T, CYCLE_LENGTH))] = ZERO
        for other, phase in enumerate(self.system.phases):
            settled[during(phase.name)] = ONE if other == place else ZERO
            settled[Node("past", (T, dotted(phase.name, "start")))] = ONE if other <= place else ZERO
            settled[Node("past", (T, dotted(phase.name, "end")))] = ONE if other < place else ZERO
        return settled

    def _equations(self, place: int, before: frozenset[str], all_through: frozenset[str]) -> PhaseEquations:
        system, phase, settled = self.system, self.system.phases[place], self._settled(place, before, all_through)
        stocked = [stock for stock in system.stocks if stock not in all_through]
        is_instant = phase.length is not None and self._is_zero(phase.length, all_through)
        idle = tuple(f"stocks.{stock}.decay" for stock in all_through)
        rules = {key: tree for key, tree in self.rules.items() if tree.names & RUNNING}
        rules |= {key: -tree for key, tree in phase.nonnegative.items() if key not in idle and not is_instant}
        tables: list[Mapping[Hashable, Node]] = [
            {s: ZERO if is_instant else phase.rates.get(s, ZERO) - system.hazards[s] * level(s) for s in stocked},
            {each: each.operands[0] for each in self.integrals if not is_instant},
            {key: tree for key, tree in rules.items() if bounds(replaced(tree, settled, False), system.ranges)[1] > 0},
        ]
        tables = [{key: replaced(tree, settled, False) for key, tree in table.items()} for table in tables]
        pasts = [n for n in outside_integrals(*(t for each in tables for t in each.values())) if n.operation == "past"]
        passed = {past: ONE for past in pasts if self._signs(past.operands[1])[1] <= 0}
        tables = [{key: replaced(tree, passed, False) for key, tree in table.items()} for table in tables]
        along = outside_integrals(*(tree for table in tables for tree in table.values()))
        breakpoints = [node for node in along if node.operation == "past"]
        orders = list(islice(orders_of(breakpoints, self._signs), MOST_ORDERS + 1))
        if len(orders) > MOST_ORDERS:
            raise FormulaError(
                f"phases.{phase.name}: its {len(breakpoints)} conditions on time can come in more than {MOST_ORDERS} "
                "orders, the limit. Use fewer of if, min, max and abs, or split the phase."
            )
        cuts = CutPhase.of(orders)
        changes, integrands, limits = (
            {key: with_exact_clocks(tree, cuts, self._signs) for key, tree in table.items()} for table in tables
        )
        balances = [balance_of(str(stock), change, system.ranges) for stock, change in changes.items()]
        target = self._target(phase)
        sides = (level(target[0]), target[1]) if target else phase.until
        gap = replaced(sides[0] - sides[1], settled, False) if sides else None
        return PhaseEquations(
            name=phase.name,
            runs=self._runs[place],
            jumps=tuple((s, ZERO if s in all_through else replaced(t, settled, False)) for s, t in phase.jumps.items()),
            groups=in_solving_order(balances),
            gap=gap,
            target=target if target and target[0] in stocked else None,
            length=ZERO if is_instant else phase.length and replaced(phase.length, settled, False),
            integrands=tuple((k, tree) for k, tree in integrands.items() if isinstance(k, Node) and tree is not ZERO),
            # Only with exact clocks does it show that a power of the time since a breakpoint cannot be negative.
            rules=tuple((str(key), tree) for key, tree in limits.items() if bounds(tree, system.ranges)[1] > 0),
            cuts=cuts,
            singular=singular_powers([*changes.values(), *integrands.values()], system.ranges),
        )


def _zeros(stocks: Iterable[str]) -> dict[Node, Node]:
    return {moment(stock): ZERO for stock in stocks for moment in (level, level_before, level_after)}


def _trees_of(phase: Phase) -> Iterator[Node]:
    yield from (*phase.jumps.values(), *phase.rates.values(), *phase.nonnegative.values(), *(phase.until or ()))
    yield from filter(None, [phase.length])


def _resets(phase: PhaseEquations, stock: str) -> bool:
    """Whether the stock's level after the phase does not simply rise with its level before."""
    jump, before = dict(phase.jumps).get(stock), label(level_before(stock))
    slope = affine_parts(jump, before) if jump else (ZERO, ONE)
    return slope is None or slope[1] is not ONE or bool(phase.gap and label(level(stock)) in phase.gap.names)

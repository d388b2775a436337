"""The segments of a run, and the disjunctions that say where its breakpoints fall.

A breakpoint comes `offset` after the run's start. Its `cut` is that offset, kept within the run:
offset = cut - overdue + early. Each disjunct only sets some of these, or some spans, to 0.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import accumulate

from pyomo.gdp.disjunct import DisjunctData

from perishopt.formulations.expressions import Expression, can_be_infinite
from perishopt.formulations.stocks.builder import Scope
from perishopt.formulations.stocks.collocation import Timing
from perishopt.instances.formulas.tree import AGE, WAIT, Node, T
from perishopt.instances.stocks.description import RUN_START, ChoiceKey, Run, label
from perishopt.instances.stocks.structure import PhaseEquations

BEFORE, INSIDE, AFTER = range(3)
Place = tuple[Hashable, int]  # a `placing_of`, and the code of one of its disjuncts


def placing_of(key: ChoiceKey) -> Hashable:
    """The breakpoint or the threshold that a disjunction places, whatever the run and the draw. None for a count."""
    match key:
        case ("falls" | "holds" as kind, condition, *_):
            return kind, condition
        case ("place" | "order" as kind, (phase, _), *breakpoint):
            return kind, phase, *breakpoint
    return None


@dataclass
class Timeline:
    """One scenario's runs, in order. `places` has the disjuncts that put each breakpoint before, in or after each."""

    scope: Scope
    places: dict[tuple[Run, int], dict[int, list[DisjunctData]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        builder = self.scope.builder
        self._size, self._longest = builder.size("time"), builder.size("longest")
        runs = [
            (phase, run)
            for phase, counts in zip(builder.structure.phases, builder.layout.runs, strict=True)
            for run in phase.all_runs()[: counts[-1]]
        ]
        for past in builder.structure.cycle_breakpoints:
            self._place_in_the_cycle(past, runs)
        for phase, run in runs:
            for place, past in enumerate(phase.cuts.breakpoints):
                if (clock := past.operands[0]) is not T:
                    codes = (INSIDE, AFTER if clock is AGE else BEFORE)
                    options = self.scope.choose("place", ("place", run, place), codes)
                    self.places[run, place] = {code: [disjunct] for code, disjunct in options.items()}

    def _place_in_the_cycle(self, past: Node, runs: list[tuple[PhaseEquations, Run]]) -> None:
        """The code is the sum of its places in the runs that it matters to: odd inside one, and even between two."""
        cut = [
            (at, run, p.cuts.breakpoints.index(past)) for at, (p, run) in enumerate(runs) if past in p.cuts.breakpoints
        ]
        positions = [-1, *(at for at, _, _ in cut)]
        between = [2 * k for k in range(len(cut)) if positions[k + 1] > positions[k] + 1]
        codes = sorted([*between, *range(1, 2 * len(cut), 2), 2 * len(cut)])
        options = (
            self.scope.choose("breakpoint", ("falls", past, *((run, place) for _, run, place in cut)), codes)
            if cut
            else {}
        )
        for k, (_, run, place) in enumerate(cut):
            own = self.places[run, place] = {}
            for code, disjunct in options.items():
                own.setdefault(min(max(code - 2 * k, BEFORE), AFTER), []).append(disjunct)

    def _chosen(self, run: Run, place: int, code: int) -> Expression:
        return sum(disjunct.binary_indicator_var for disjunct in self.places[run, place].get(code, ()))

    def segments(self, phase: PhaseEquations, run: Run, length: Expression) -> list[Timing]:
        scope, cuts, start = self.scope, phase.cuts, self.scope.known[label(RUN_START)]
        if not cuts.breakpoints:
            return [Timing(run, 0, length, {"t": start, "age": 0}, 0, {}, 1, False)]
        size, count = scope.builder.size("phase", phase.name), len(cuts.breakpoints)
        spans = [scope.scaled(("span", run, j), size, (0, self._longest / size), False) for j in range(count + 1)]
        scope.require("spans_add_up", (run,), (sum(spans) - length) / size, "==")
        begins = [0, *accumulate(spans)]
        orders = self._orders(phase, run)
        overdue = [self._place(phase, run, place, spans, orders) for place in range(count)]
        integrands = (tree for _, tree in phase.integrands)
        is_guarded = can_be_infinite([*(balance.change for balance in phase.balances.values()), *integrands])
        timings = []
        for number, span in enumerate(spans):
            clocks, truths = {"t": start + begins[number], "age": begins[number]}, {}
            for place, past in enumerate(cuts.breakpoints):
                passed = [_share(orders, place, upto) for upto in range(number + 1)]
                truths[past] = 1 - passed[-1] if past.operands[0] is WAIT else passed[-1]
                since = sum(share * earlier for share, earlier in zip(passed, spans[:number], strict=False))
                clocks[label(cuts.since(place))] = overdue[place] + since
            missed = sum(chosen * self._is_missed(run, order, number) for order, (chosen, _) in orders.items())
            timings.append(Timing(run, number, span, clocks, sum(spans[number + 1 :]), truths, 1 - missed, is_guarded))
        return timings

    def _is_missed(self, run: Run, order: tuple[int, ...], number: int) -> Expression:
        """1 if the breakpoint that starts a segment comes after the run, or the one that ends it comes before."""
        starts_late = self._chosen(run, order[number - 1], AFTER) if number else 0
        return starts_late + (self._chosen(run, order[number], BEFORE) if number < len(order) else 0)

    def _orders(self, phase: PhaseEquations, run: Run) -> dict[tuple[int, ...], tuple[Expression, DisjunctData | None]]:
        """Each order of the breakpoints, with 1 or the binary that chooses it, and its disjunct."""
        orders = phase.cuts.orders
        if len(orders) == 1:
            return {orders[0]: (1, None)}
        options = self.scope.choose("order", ("order", run), range(len(orders)))
        return {order: (options[code].binary_indicator_var, options[code]) for code, order in enumerate(orders)}

    def _place(
        self,
        phase: PhaseEquations,
        run: Run,
        place: int,
        spans: list[Expression],
        orders: dict[tuple[int, ...], tuple[Expression, DisjunctData | None]],
    ) -> Expression:
        """Tie a breakpoint to its cut. Gives how long before the run's start it came."""
        scope, size = self.scope, self.scope.builder.size("phase", phase.name)
        clock, time = phase.cuts.breakpoints[place].operands
        starts = {T: scope.known[label(RUN_START)], AGE: 0}
        offset = sum(spans) - scope.value(time) if clock is WAIT else scope.value(time) - starts[clock]
        if len(orders) == 1:
            cut, rest = sum(spans[: place + 1]), sum(spans[place + 1 :])
        else:
            cut, rest = (
                scope.scaled((part, run, place), size, (0, self._longest / size), False) for part in ("cut", "rest")
            )
            scope.require("cut_splits_run", (run, place), (cut + rest - sum(spans)) / size, "==")
            for order, (_, disjunct) in orders.items():
                assert disjunct is not None
                disjunct.rules.add((cut - sum(spans[: order.index(place) + 1])) / size == 0)
        disjuncts, ends = self.places[run, place], (0, scope.builder.size("widest") / self._size)
        overdue = scope.scaled(("overdue", run, place), self._size, ends) if BEFORE in disjuncts else 0
        early = scope.scaled(("early", run, place), self._size, ends) if AFTER in disjuncts else 0
        scope.require("breakpoint_time", (run, place), (cut - overdue + early - offset) / self._size, "==")
        zeros = {BEFORE: (cut + early), INSIDE: overdue + early, AFTER: overdue + rest}
        for code, chosen in disjuncts.items():
            for disjunct in chosen if not isinstance(zeros[code], int) else ():
                disjunct.rules.add(zeros[code] / self._size <= 0)
        return overdue


def _share(
    orders: dict[tuple[int, ...], tuple[Expression, DisjunctData | None]], place: int, number: int
) -> Expression:
    """1 if a breakpoint comes before a segment, and 0 if not. It may depend on the order."""
    before = [chosen for order, (chosen, _) in orders.items() if order.index(place) < number]
    return 1 if len(before) == len(orders) else sum(before)

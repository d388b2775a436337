"""One cycle under one draw of the random parameters: its runs, its sums and its constraints."""

import math
from collections import defaultdict
from collections.abc import Mapping

from pyomo.gdp.disjunct import DisjunctData

from perishopt.formulations.expressions import Expression, deciding_sign, domain_of, is_zero, product, soft_power
from perishopt.formulations.stocks.builder import MOST_STOCK, Scope
from perishopt.formulations.stocks.collocation import Segment
from perishopt.formulations.stocks.timeline import Timeline
from perishopt.instances.formulas.tree import RUNNING, ZERO, Node, subtrees
from perishopt.instances.stocks.balances import Balance, is_constant_in_a_segment
from perishopt.instances.stocks.description import (
    RUN_START,
    Run,
    dotted,
    key_of,
    label,
    level,
    level_after,
    level_before,
    replaced,
)
from perishopt.instances.stocks.structure import PhaseEquations, is_of_a_run, outside_integrals

_MARGINS = (-MOST_STOCK, MOST_STOCK)


class Scenario:
    """Afterwards, `scope.known` has every name and integral of the cycle, and `closing` each stock's last level.

    `lengths` has the length of each run whose length is chosen before the draw, which all scenarios share.
    """

    def __init__(self, scope: Scope, lengths: Mapping[Run, Expression], active: Mapping[Run, DisjunctData]) -> None:
        self.scope, self.builder, self.known = scope, scope.builder, scope.known
        self._lengths, self._active = lengths, active
        builder, structure = self.builder, scope.builder.structure
        for node in structure.anticipated:
            self.known[key_of(node)] = scope.scaled(
                ("guess", key_of(node)), builder.size("value", key_of(node)), _MARGINS
            )
        self._guesses = {key: self.known[key] for key in map(key_of, structure.anticipated)}
        sides = {condition: self._sides(condition, None) for condition in structure.cycle_conditions}
        self.closing = {s: self.known[f"{s}.opening"] if s in structure.carried else 0 for s in builder.system.stocks}
        self.known |= {f"{stock}.opening": 0 for stock in structure.empty}
        names = {word for tree in builder.layout.trees for node in subtrees(tree) for word in node.names}
        self._ceilings = {
            stock: scope.scaled(("ceiling", stock), builder.size("stock", stock), (0, MOST_STOCK))
            for stock in builder.system.stocks
            if label(dotted(stock, "peak")) in names
        }
        self._timeline = Timeline(scope)
        self._time: Expression = 0
        self._sums: dict[Node, Expression] = dict.fromkeys(builder.layout.integrals, 0)
        for phase, counts in zip(structure.phases, builder.layout.runs, strict=True):
            self._add_phase(phase, counts[-1])
        self._close()
        for condition, options in sides.items():
            self._add_margin(condition, None, options)
        self._add_steady_rules()

    def _produce(self, key: str | Node, amount: Expression) -> None:
        """Give a name its value. If a phase has anticipated it, that guess must now prove right."""
        if key in self._guesses:
            self.scope.require(
                "anticipated", (key,), (self._guesses[key] - amount) / self.builder.size("value", key), "=="
            )
        else:
            self.known[key] = amount

    def _sides(self, condition: Node, run: Run | None) -> dict[int, DisjunctData]:
        options = self.scope.choose("condition", ("holds", condition, run), (1, 0))
        self.known[condition] = options[1].binary_indicator_var
        return options

    def _add_margin(self, condition: Node, run: Run | None, options: dict[int, DisjunctData]) -> None:
        """Both sides of a condition include its boundary."""
        size, (amount, threshold) = self.builder.size("margin", condition, run), condition.operands
        margin = self.scope.scaled(("margin", condition, run), size, _MARGINS) / size
        self.scope.require("margin_is", (condition, run), margin - self.scope.value(amount - threshold) / size, "==")
        options[1].rules.add(margin >= 0)
        options[0].rules.add(margin <= 0)

    def _add_phase(self, phase: PhaseEquations, count: int) -> None:
        self._produce(f"{phase.name}.start", self._time)
        length = sum(self._add_run(phase, run) for run in phase.all_runs()[:count])
        self._produce(f"{phase.name}.end", self._time)
        self._produce(f"{phase.name}.length", length)
        for stock, amount in self.closing.items():
            self._produce(f"{phase.name}.{stock}", amount)

    def _takes_place(self, run: Run) -> Expression:
        return self._active[run].binary_indicator_var if run in self._active else 1

    def _jump(self, phase: PhaseEquations, run: Run) -> None:
        scope, known = self.scope, self.known
        sides = {each: self._sides(each, run) for each in phase.conditions if is_of_a_run(each)}
        known[label(RUN_START)] = self._time
        known |= {label(level_before(stock)): amount for stock, amount in self.closing.items()}
        for stock, tree in phase.jumps:
            size, new = self.builder.size("stock", stock), scope.value(tree)
            if run in self._active:
                new = product(self._takes_place(run), new) + product(1 - self._takes_place(run), self.closing[stock])
            self.closing[stock] = product(size, scope.defined("scaled_jump", (stock, run), product(new, 1 / size)))
            if self.builder.signs_of(tree)[0]:
                scope.require("nonnegative", (stock, run), self.closing[stock] / size, ">=")
        known |= {label(level_after(stock)): amount for stock, amount in self.closing.items()}
        for condition, options in sides.items():
            self._add_margin(condition, run, options)
        for tree in filter(None, (*(tree for _, tree in phase.jumps), phase.length)):
            for guard in self._guards(tree):
                scope.require("in_range", (guard, run), product(self._takes_place(run), scope.value(guard)), ">=")

    def _add_run(self, phase: PhaseEquations, run: Run) -> Expression:
        scope, size = self.scope, self.builder.size("phase", phase.name)
        self._jump(phase, run)
        if phase.is_chosen or phase.length is ZERO:
            length = self._lengths.get(run, 0)
        else:
            length = scope.scaled(("length", run), size, (0, self.builder.size("longest") / size), False)
        segment = None
        for timing in self._timeline.segments(phase, run, length):
            segment = Segment(scope, phase, timing, self.closing, segment)
            self.closing = segment.levels
            for key, rate in phase.integrands:
                if key in self._sums:
                    part = scope.defined("integral_over", (key, run, timing.number), segment.integral(rate))
                    self._sums[key] = self._sums[key] + part
            self._add_rules(segment)
        assert segment is not None
        self._end_run(phase, run, length, segment)
        self._time = scope.defined("end_of", (run,), self._time + length)
        return length

    def _end_run(self, phase: PhaseEquations, run: Run, length: Expression, last: Segment) -> None:
        scope, builder = self.scope, self.builder
        gap: Expression = 0
        if phase.target:
            stock, target = phase.target[0], scope.value(phase.target[1])
            size, power = builder.size("stock", stock), scope.value(phase.balances[stock].power)
            reached = last.roots.get(stock, self.closing[stock])
            gap = (
                reached - (target if stock not in last.roots or is_zero(target) else soft_power(target, power))
            ) / size**power
            if is_zero(target) and run not in self._active:
                self.closing[stock] = 0
        elif phase.gap:
            gap = last.at(phase.gap, last.edges[-1]) / builder.size("gap", run)
        elif phase.length:
            gap = product(length - scope.value(phase.length), 1 / builder.size("phase", phase.name))
        if run not in self._active:
            scope.require("ends", (run,), gap, "==")
        elif not is_zero(gap):  # a disjunct's rows are linear, and its variables bounded
            left = scope.scaled(("left", run), 1.0, _MARGINS)
            scope.require("ends", (run,), left - gap, "==")
            self._active[run].rules.add(left == 0)
        if run in self._active and not phase.is_chosen and not is_zero(length):
            other = next(c.options[0] for c in builder.choices if c.key == ("runs", run))
            other.rules.add(length / builder.size("phase", phase.name) <= 0)

    def _add_rules(self, segment: Segment) -> None:
        """Stocks stay between 0 and their ceilings, formulas stay defined, and the constraints hold all the way."""
        phase, timing, builder = segment.phase, segment.timing, self.builder
        where = (timing.run, timing.number)
        for stock, amount in self.closing.items():
            balance, size = phase.balances.get(stock), builder.size("stock", stock)
            for place, each in enumerate(self._lowest_levels(segment, balance) if balance else ()):
                self.scope.require("nonnegative", (stock, *where, place), each / size, ">=")
            if stock in self._ceilings:
                points = segment.points(inner=not balance.is_steady) if balance else ()
                for place, each in enumerate([point.known[label(level(stock))] for point in points] or [amount]):
                    self.scope.require(
                        "under_ceiling", (stock, *where, place), (each - self._ceilings[stock]) / size, "<="
                    )
        laws = [
            *(balance.change for balance in phase.balances.values()),
            *(t for k, t in phase.integrands if k in self._sums),
        ]
        guards = [(None, guard) for tree in (*laws, *(tree for _, tree in phase.rules)) for guard in self._guards(tree)]
        for key, tree in dict.fromkeys([*((key, -tree) for key, tree in phase.rules), *guards]):
            is_limit = key in builder.system.constraints
            self._keep_nonnegative(
                segment, tree if is_limit else deciding_sign(tree, builder.system.ranges), key if is_limit else None
            )

    def _lowest_levels(self, segment: Segment, balance: Balance) -> list[Expression]:
        """The levels in a segment that could be the first below 0."""
        phase, own = segment.phase, level(balance.stock)
        when_empty = balance.parts[0] if balance.parts else replaced(balance.rate, {own: ZERO}, inside_integrals=False)
        can_fall, can_rise = self.builder.signs_of(when_empty)
        is_last = segment.timing.number == len(phase.cuts.breakpoints)
        is_held = is_last and phase.target == (balance.stock, ZERO)  # `until` holds it at 0
        end = [] if is_held else [segment.roots.get(balance.stock, self.closing[balance.stock])]
        if not can_fall or not can_rise:  # once below 0, it would stay there
            return end if can_fall and is_last else []
        # Near an empty start or end, a graded mesh's inner levels are smaller than their error, and may be below 0.
        # So may those of a stiff equation.
        is_accurate = phase.singular == (None, None) and not segment.is_stiff(balance)
        points = list(segment.points(inner=True)) if is_accurate else segment.edges
        inner = [] if balance.is_steady else points[1:]
        return end + [point.known[label(own)] for point in inner if point is not segment.edges[-1]]

    def _guards(self, tree: Node) -> list[Node]:
        """What must not be negative if the tree is to be defined."""
        guards = domain_of(tree, self.builder.layout.powers, defaultdict(lambda: (-math.inf, math.inf)))
        return [guard for guard in dict.fromkeys(guards) if self.builder.signs_of(guard)[0]]

    def _keep_nonnegative(self, segment: Segment, tree: Node, limit: str | None) -> None:
        timing = segment.timing
        is_cut = timing.is_guarded or any(node.operation == "past" for node in outside_integrals(tree))
        applies = product(self._takes_place(timing.run), timing.reached if is_cut else 1)
        points = list(segment.points(inner=True))
        if is_constant_in_a_segment(tree):
            points = points[-1:]
        elif segment.phase.singular != (None, None) and limit is None:
            points = points[len(segment.edges) :]  # a law may be infinite at an end
        for place, point in enumerate(points):
            index, body = (limit or tree, timing.run, timing.number, place), product(applies, -segment.at(tree, point))
            row = self.scope.require("limit" if limit else "in_range", index, body, "<=")
            if limit and row is not None:
                self.builder.limits.setdefault(limit, []).append(row)

    def _close(self) -> None:
        structure = self.builder.structure
        self._produce("cycle_length", self._time)
        for stock, closing in self.closing.items():
            if stock in self._ceilings:
                self._produce(f"{stock}.peak", self._ceilings[stock])
            if stock not in (*structure.carried, *structure.empty):
                self._produce(f"{stock}.opening", closing)
        for key, total in self._sums.items():
            self._produce(key, total)

    def _add_steady_rules(self) -> None:
        """The inequalities hold under each draw. The equations are the model's, since they hold on average too."""
        builder, structure = self.builder, self.builder.structure
        for key, tree in structure.rules.items():
            if not tree.names & RUNNING and builder.system.constraints[key].sense != "==":
                row = self.scope.require("limit", (key,), self.scope.value(tree), "<=")
                builder.limits.setdefault(key, []).extend([] if row is None else [row])
        for guard in dict.fromkeys(guard for tree in structure.account_trees for guard in self._guards(tree)):
            self.scope.require("in_range", (guard,), self.scope.value(guard), ">=")

"""Assemble the GDP model of a system, and move policies into it and out of it."""

import math
from collections.abc import Container, Sequence

import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.gdp.disjunct import DisjunctData

from perishopt.formulations.expressions import Expression, product
from perishopt.formulations.stocks.builder import MOST_STOCK, Builder, Choice, Free, Scope, possible_signs
from perishopt.formulations.stocks.layout import Layout, Start
from perishopt.formulations.stocks.scenario import Scenario
from perishopt.formulations.stocks.sizes import Sizes
from perishopt.formulations.stocks.timeline import AFTER, BEFORE, Place, placing_of
from perishopt.instances.formulas.algebra import bounds
from perishopt.instances.formulas.tree import ZERO, Node
from perishopt.instances.stocks.description import CYCLE_LENGTH, ChoiceKey, Key, Run, decision, drawn, label


class StockModel:
    """`model` is the Pyomo model. With random parameters, each draw has a block `scenario[number]` in it."""

    def __init__(self, layout: Layout, title: str) -> None:
        builder = self.builder = Builder(layout, title)
        self.model, system = builder.model, builder.system
        known = {key: builder.parameter(key, value) for key, value in system.numbers.items() if math.isfinite(value)}
        self._shared = Scope(builder, self.model, 0, dict(known.items()))
        self.decisions = {word: self._define_decision(word) for word in system.decisions}
        lengths, active = self._define_lengths()
        for stock in builder.structure.carried:
            opening = self._shared.scaled(("opening", stock), builder.size("stock", stock), (0, MOST_STOCK))
            self._shared.known[f"{stock}.opening"] = opening
        self._scenarios = [Scenario(scope, lengths, active) for scope in self._scopes()]
        self._define_equations(active)
        self._define_accounts()
        for word, variable in self.decisions.items():
            self._attach(word, variable)

    def _define_decision(self, word: str) -> VarData:
        builder, control = self.builder, self.builder.system.decisions[word]
        key = label(decision(word))
        size = builder.size("value", key)
        ends = builder.parameter(f"lowest.{word}", 0.0), builder.parameter(f"highest.{word}")
        variable = pyo.Var(domain=pyo.Integers if control.integer else pyo.Reals, bounds=ends)
        variable.construct()
        self.model.scaling_factor[variable] = 1 / size
        builder.free.append(Free(variable, 0, key, 1.0, control.is_open))
        self._shared.known[key] = variable
        return variable

    def _define_lengths(self) -> tuple[dict[Run, Expression], dict[Run, DisjunctData]]:
        """The lengths that are decisions, and for each run that may be left out, the disjunct in which it is not."""
        builder, lengths, active = self.builder, {}, {}
        for phase, counts in zip(builder.structure.phases, builder.layout.runs, strict=True):
            size = builder.size("phase", phase.name)
            ends = (0, builder.size("longest") / size)
            for run in phase.all_runs()[: counts[-1]]:
                if phase.is_chosen:
                    lengths[run] = self._shared.scaled(("length", run), size, ends, is_boxed=False)
                if run[1] >= counts[0]:
                    options = self._shared.choose("takes_place", ("runs", run), (1, 0))
                    active[run] = options[1]
                    if phase.is_chosen:
                        options[0].rules.add(lengths[run] / size <= 0)
                    if earlier := active.get((phase.name, run[1] - 1)):
                        later_first = options[1].binary_indicator_var - earlier.binary_indicator_var
                        self._shared.require("runs_in_order", (run,), later_first, "<=")
        return lengths, active

    def _scopes(self) -> list[Scope]:
        builder, count = self.builder, len(self.builder.layout.draws)
        if not builder.system.laws:
            return [self._shared]
        self.model.scenario = pyo.Block(range(count))
        return [
            Scope(builder, self.model.scenario[number], number, self._shared.known | self._draw(number))
            for number in range(count)
        ]

    def _draw(self, number: int) -> dict[str | Node, Expression]:
        return {label(drawn(w)): self.builder.parameter(f"scenario.{number}.{w}") for w in self.builder.system.laws}

    def _mean(self, amounts: Sequence[Expression]) -> Expression:
        builder = self.builder
        if not builder.system.laws:
            return amounts[0]
        weighted = (number for number, weight in enumerate(builder.layout.draws.weights) if weight)
        return sum(product(builder.parameter(f"weight.{number}"), amounts[number]) for number in weighted)

    def _expected(self, tree: Node) -> Expression:
        return self._mean([scenario.scope.value(tree) for scenario in self._scenarios])

    def _define_equations(self, active: dict[Run, DisjunctData]) -> None:
        """These hold on average, since a row for each draw would repeat itself. The check holds each draw to them."""
        builder, shared = self.builder, self._shared
        for stock in builder.structure.carried:
            gap = self._mean([each.closing[stock] for each in self._scenarios]) - shared.known[f"{stock}.opening"]
            shared.require("cycle_closes", (stock,), gap / builder.size("stock", stock), "==")
        for key, tree in builder.structure.rules.items():
            if builder.system.constraints[key].sense == "==":
                row = shared.require("limit", (key,), self._expected(tree), "==")
                builder.limits[key] = [] if row is None else [row]
        for phase, counts in zip(builder.system.phases, builder.layout.runs, strict=True):
            if phase.repeat and len(counts) > 1:
                own = sum(disjunct.binary_indicator_var for run, disjunct in active.items() if run[0] == phase.name)
                count = self._scenarios[0].scope.value(phase.repeat)
                shared.require("repeats", (phase.name,), counts[0] + own - count, "==")

    def _publish(self, component: str, amounts: dict[str | None, tuple[str, Node]], size: Expression | None) -> None:
        """Add a variable in the user's units. By index, or None, `amounts` has its name in a result and its tree."""
        variables = pyo.Var() if None in amounts else pyo.Var(list(amounts))
        self.model.add_component(component, variables)
        for index, (key, tree) in amounts.items():
            self.model.named_variables[key] = self._shared.tie(variables[index], self._expected(tree))
            own_size = self.builder.size("reported", key) if size is None else size
            self.model.scaling_factor[variables[index]] = 1 / own_size

    def _define_accounts(self) -> None:
        """`good.peak` becomes `peak["good"]`, and each cost `cost[name]`."""
        builder, system, model = self.builder, self.builder.system, self.model
        is_open = builder.layout.open_ended
        reported = {**system.policy, **system.quantities} if is_open else {"cycle_length": CYCLE_LENGTH}
        components: dict[str, dict[str | None, tuple[str, Node]]] = {}
        for key, tree in reported.items():
            owner, _, part = key.rpartition(".")
            if key in self.decisions:
                model.named_variables[key] = self.decisions[key]
            else:
                components.setdefault(part, {})[owner or None] = key, tree
        for component, amounts in components.items():
            self._publish(component, amounts, None)
        money = builder.size("money")
        self._publish("cost", {word: (f"cost.{word}", tree) for word, tree in system.costs.items()}, money)
        if system.maximise or (system.revenues and is_open):
            self._publish("revenue", {None: ("revenue", sum(system.revenues.values(), ZERO))}, money)
        total = model.revenue - sum(model.cost.values()) if system.maximise else sum(model.cost.values())
        duration = model.cycle_length if system.duration is CYCLE_LENGTH else self._expected(system.duration)
        model.objective = pyo.Objective(expr=total / duration, sense=pyo.maximize if system.maximise else pyo.minimize)
        model.scaling_factor[model.objective] = 1 / builder.size("objective")
        model.search_region = pyo.Constraint(pyo.Any)
        shortest, longest = builder.size("shortest"), builder.size("longest cycle")
        model.search_region["cycle_length"] = (shortest, model.cycle_length, longest)

    def _attach(self, word: str, variable: VarData) -> None:
        """A decision named like a part of the model, such as `length`, becomes `decision_length`."""
        word = word.replace(" ", "_")
        while hasattr(self.model, word) or word.startswith("_"):
            word = f"decision_{word}"
        self.model.add_component(word, variable)

    def suits(self, layout: Layout) -> bool:
        """Whether the signs that the builder has relied on hold for another layout with the same key."""
        ranges = layout.structure.system.ranges
        return all(possible_signs(bounds(tree, ranges)) == signs for tree, signs in self.builder.signs.items())

    def start_at(
        self,
        layout: Layout,
        starts: Sequence[Start],
        reported: dict[str, float],
        objective: float,
        lengths: tuple[float, float] | None = None,
    ) -> None:
        """Load a layout's numbers, and scale and initialise the model at a policy, which has a start for each draw.

        `reported` has the policy's value for each named variable, and `objective` the objective's size.
        `lengths` bounds the cycle, in place of the usual region.
        """
        system, parameter, values = layout.structure.system, self.model.parameter, [start.values() for start in starts]
        numbers = {key: value for key, value in system.numbers.items() if key in parameter}
        for number, weight in enumerate(layout.draws.weights.tolist() if system.laws else ()):
            numbers |= {f"scenario.{number}.{word}": float(each[number]) for word, each in layout.draws.values.items()}
            numbers |= {f"weight.{number}": weight} if weight else {}
        sizes = Sizes(layout, values, reported, objective, lengths)
        for word, control in system.decisions.items():
            highest = MOST_STOCK * sizes.of("value", label(decision(word))) if control.is_open else control.highest
            numbers |= {f"lowest.{word}": control.lowest, f"highest.{word}": highest}
        parameter.store_values(numbers, check=False)
        for key, size in self.builder.sizes.items():
            size.set_value(sizes.of(*key))  # type: ignore[union-attr]
        for free in self.builder.free:
            amount = _value_of(free.key, starts[free.scenario], values[free.scenario])
            level = math.copysign(abs(amount) ** pyo.value(free.power), amount) / pyo.value(free.size)
            if not free.variable.fixed:
                free.variable.set_value(level if math.isfinite(level) else 0.0, skip_validation=True)

    def disjuncts_at(self, starts: Sequence[Start], places: Container[Place] = ()) -> list[DisjunctData]:
        """The case in which a policy lies, except where `places` says otherwise. The binaries are set to it too."""
        choices, chosen = [start.choices() for start in starts], []
        for choice in self.builder.choices:
            moved = (code for code in choice.options if (placing_of(choice.key), code) in places)
            code = next(moved, _code_of(choice, choices[choice.scenario]))
            chosen.append(choice.options[code])
            for other, disjunct in choice.options.items():
                if not disjunct.binary_indicator_var.fixed:
                    disjunct.binary_indicator_var.set_value(int(other == code))
        return chosen

    def solution(self) -> dict[Key, list[float]]:
        """The value of each free variable in the user's units, and the code of each choice, scenario by scenario."""
        found: dict[Key, list[float]] = {}
        for free in self.builder.free:
            found.setdefault(free.key, []).append((free.variable.value or 0.0) * pyo.value(free.size))
        for choice in self.builder.choices:
            weights = {code: each.binary_indicator_var.value or 0.0 for code, each in choice.options.items()}
            found.setdefault(choice.key, []).append(max(weights, key=weights.__getitem__))
        return found

    def is_on_edge(self) -> bool:
        """Whether a bound of the search region, and not of the problem, holds the model's point."""
        row, length = self.model.search_region["cycle_length"], self.model.cycle_length.value
        if not 1.001 * row.lb < length < row.ub / 1.001:
            return True
        boxed = (free.variable for free in self.builder.free if free.is_boxed)
        return any(each.value > 0.999 * each.ub or (each.lb < -1 and each.value < 0.999 * each.lb) for each in boxed)


def _value_of(key: Key, start: Start, values: dict[Key, float]) -> float:
    match key:
        case ("free level", str(stock), (str(phase), int(number)), int(segment), _, _, float(share)):
            return start.level((phase, number), segment, stock, share)
        case ("guess", name):
            return values[name]
        case ("opening" | "ceiling" as part, stock):
            return values[f"{stock}.{'peak' if part == 'ceiling' else part}"]
        case ("rest", run, place):
            return values.get(("length", run), 0.0) - values.get(("cut", run, place), 0.0)
    return values.get(key, 0.0)


def _code_of(choice: Choice, codes: dict[ChoiceKey, int]) -> int:
    """The option for a policy's codes. A run that does not take place has none, and no length."""
    code, last = codes.get(choice.key, 0), AFTER
    for run, place in choice.key[2:] if choice.key[0] == "falls" else ():
        last = codes.get(("place", run, place), AFTER if last == AFTER else BEFORE)
        code += last
    return min(choice.options, key=lambda option: abs(option - code))

"""The joint model with a user's additions, compiled, as an NLP for any choice of the items' cases."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, minimize, value
from pyomo.gdp import Disjunct

from perishopt.engine.compiled import compiled_for
from perishopt.engine.problem import Extend
from perishopt.planning.blocks import Frame, Judged, frame, judge, layout_of
from perishopt.planning.items import Good, Option
from perishopt.planning.joint.model import assemble
from perishopt.planning.joint.terms import published, terms_of
from perishopt.simulation.numerics import Array
from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.translation.program import Program, Subproblem

Cases = tuple[int, ...]  # for each item, an index into its frame's cases


class Unframed(Exception):
    """An item's policy lies in none of the cases of its model."""


def extended_model(goods: Sequence[Good], centres: Sequence[Option], limits: Array, extend: Extend | None) -> Any:
    layouts = [layout_of(good, centre) for good, centre in zip(goods, centres, strict=True)]
    model = assemble(goods, layouts, [centre.start for centre in centres], limits)
    if extend is not None:
        rows = model.component_data_objects(Constraint, active=True, descend_into=(Block, Disjunct))
        before = [(row, row.expr) for row in rows]
        data = [block.parameter.extract_values() for block in model.item.values()]
        extend(model)
        if data != [block.parameter.extract_values() for block in model.item.values()]:
            raise UnsupportedModel("`extend` changed an item's data, which the check would not see. Change the table.")
        if any(row.parent_block() is None or not row.active or row.expr is not old for row, old in before):
            raise UnsupportedModel(
                "`extend` may add constraints, but not change or remove any. "
                "For a limit of another shape, leave out `capacity` or `budget` and constrain `model.used`."
            )
        if not model.objective.active or model.objective.sense != minimize:
            raise UnsupportedModel("`extend` must keep `model.objective` and its sense. Add terms to its `expr`.")
    return model


class JointProgram:
    """`couplings` are the rows that belong to no item: the shared limits and the user's."""

    def __init__(self, goods: Sequence[Good], centres: Sequence[Option], limits: Array, extend: Extend | None) -> None:
        self.goods, self.centres = goods, centres
        self.frames: list[Frame] = list(
            filter(None, (frame((*item, False)) for item in zip(goods, centres, strict=True)))
        )
        if len(self.frames) < len(goods):
            raise Unframed
        self.model = extended_model(goods, centres, limits, extend)
        self.blocks = [self.model.item[good.name] for good in goods]
        program = self.program = Program(self.model, reduce=True)
        self.whole = program.subproblem()
        position = {id(row.component): index for index, row in enumerate(program.rows)}
        self.columns, self._rows, self._rescale = [], [], []
        for good, centre, block, own_frame in zip(goods, centres, self.blocks, self.frames, strict=True):
            own = compiled_for(layout_of(good, centre), None).program
            self.columns.append(np.array([program.column[id(block.find_component(v.name))] for v in own.variables]))
            self._rows.append(np.array([position[id(block.find_component(row.component.name))] for row in own.rows]))
            self._rescale.append(self.row_factors[self._rows[-1]] / own_frame.inputs[len(own.parameters) :])
        self.couplings = np.setdiff1d(np.arange(len(program.rows)), np.concatenate(self._rows))
        own_disjunctions = sum(1 + len(block.epoch_of) for block in self.blocks)
        if len(program.disjunctions) > own_disjunctions or any(program.rows[row].disjuncts for row in self.couplings):
            raise UnsupportedModel(
                "The joint model takes no disjunctions of your own. Write them with binary variables."
            )
        bounded = [(np.isfinite(f.row_lower) | np.isfinite(f.row_upper)).any(0) for f in self.frames]
        kept = np.concatenate([self.couplings, *(rows[mask] for rows, mask in zip(self._rows, bounded, strict=True))])
        self.whole = replace(self.whole, kept=tuple(np.sort(kept).tolist()))
        indicators = np.concatenate([c[f.indicators] for c, f in zip(self.columns, self.frames, strict=True)])
        self.integers = np.setdiff1d(np.flatnonzero(program.integer), indicators)
        program.integer[:] = False  # the search branches on them itself, so that it can prune by its incumbent

    @property
    def row_factors(self) -> Array:
        return self.whole.inputs[len(self.program.parameters) :]

    def loss(self, scaled: float) -> float:
        return scaled / self.program.objective_factor

    def problem(self, cases: Cases) -> Subproblem | None:
        """None if the user's bounds rule out one of the cases."""
        whole = self.whole
        lower, upper, row_lower, row_upper = (
            a.copy() for a in (whole.lower, whole.upper, whole.row_lower, whole.row_upper)
        )
        for own, case, columns, rows, rescale in zip(
            self.frames, cases, self.columns, self._rows, self._rescale, strict=True
        ):
            lower[columns] = np.maximum(lower[columns], own.lower[case])
            upper[columns] = np.minimum(upper[columns], own.upper[case])
            row_lower[rows], row_upper[rows] = own.row_lower[case] * rescale, own.row_upper[case] * rescale
        if (lower > upper + 1e-9).any():
            return None
        return replace(whole, lower=np.minimum(lower, upper), upper=upper, row_lower=row_lower, row_upper=row_upper)

    def moved(self, point: Array, item: int, start: dict[str, Any]) -> Array:
        """The point with one item at another policy."""
        layout = layout_of(self.goods[item], self.centres[item])
        compiled, point = compiled_for(layout, None), point.copy()
        compiled.activate(layout, start)
        point[self.columns[item]] = compiled.program.point()
        return point

    def judge(self, cases: Cases, point: Array) -> list[Judged | None]:
        items = zip(self.goods, self.centres, self.frames, cases, self.columns, strict=True)
        return [judge((good, centre, own.keys[case], point[columns])) for good, centre, own, case, columns in items]

    def recount(self, point: Array, options: Sequence[Option]) -> tuple[float, Array, Array]:
        """The user's own terms in the objective, and each coupling's value and size, from the simulator's numbers."""
        self.program.load(point, self.whole.inputs)
        for block, option in zip(self.blocks, options, strict=True):
            accounts = option.accounts
            known = option.start | accounts["quantities"] | {"revenue": accounts["revenue"]}
            known |= {f"cost.{name}": amount for name, amount in accounts["costs"].items()}
            for name, variable in published(block).items():
                variable.set_value(known[name], skip_validation=True)
        bodies = [self.program.rows[row].body for row in self.couplings]
        parts = [[factor * value(term) for factor, term in terms_of(body)] for body in bodies]
        added = value(self.model.objective) - value(self.model.net_cost)
        return added, np.array([sum(part) for part in parts]), np.array([sum(map(abs, part)) for part in parts])

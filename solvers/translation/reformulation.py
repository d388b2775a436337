"""Exact reformulations, in place, that leave a GDP with only constraints, exclusive disjunctions and plain domains."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo.common.errors import MouseTrap, PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.core import Binary, Block, Constraint, Integers, LogicalConstraint, Reals, TransformationFactory, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.range import NumericRange
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.translation.components import (
    DISJUNCTIVE,
    REFORMULATED,
    active_data,
    check_components,
    check_domain,
    has_plain_domain,
)

MOST_VALUES = 1000  # in a domain that has no constant step
_BY_PYOMO = {
    "Arc": ("pyomo.network.plugins.expand_arcs", "network.expand_arcs", "Write it as equality constraints."),
    "Complementarity": ("pyomo.mpec.plugins.mpec2", "mpec.simple_disjunction", "Write it as a disjunction."),
}


def reformulate(model: BlockData, with_binaries: bool = False) -> None:
    """Check the model, and reformulate what the solvers do not take as it stands. A second call changes nothing.

    `with_binaries` writes domains and logic with binary variables, for a caller that takes no new disjunctions.
    """
    check_components(model, DISJUNCTIVE | REFORMULATED)
    present = {c.ctype.__name__: c.ctype for c in model.component_objects(active=True, descend_into=(Block, Disjunct))}
    for kind, (module, transformation, fix) in _BY_PYOMO.items():
        if kind in present and (names := [entry.name for entry in active_data(model, present[kind])]):
            importlib.import_module(module)
            with _refusing(f"{kind} {', '.join(map(repr, names[:5]))}", fix):
                TransformationFactory(transformation).apply_to(model)
    _make_exclusive(model)
    if "LogicalConstraint" in present:
        _linearise_logic(model, with_binaries)
    for variable in list(model.component_data_objects(Var, descend_into=(Block, Disjunct))):
        if not (variable.fixed or has_plain_domain(variable)):
            _state_domain(model, variable, with_binaries)
    if REFORMULATED & present.keys():
        check_components(model, DISJUNCTIVE)


@contextmanager
def _refusing(what: str, fix: str) -> Iterator[None]:
    try:
        yield
    except (PyomoException, MouseTrap, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise UnsupportedModel(f"Pyomo cannot reformulate the {what} ({reason}). {fix}") from error


def _new_block(parent: BlockData, name: str) -> BlockData:
    block = Block()
    parent.add_component(unique_component_name(parent, f"_{name}_{len(parent.component_map())}"), block)
    return block


def _linearise_logic(model: BlockData, with_binaries: bool) -> None:
    importlib.import_module("pyomo.contrib.cp.transform.logical_to_disjunctive_program")
    known = {id(disjunction) for disjunction in active_data(model, Disjunction)}
    for rule in list(active_data(model, LogicalConstraint)):
        fix = "Use only Boolean variables in it, and put each inequality in a disjunct."
        with _refusing(f"LogicalConstraint '{rule.name}'", fix):
            TransformationFactory("contrib.logical_to_disjunctive").apply_to(model, targets=[rule])
    for rules in model.component_objects(LogicalConstraint, active=True, descend_into=(Block, Disjunct)):
        rules.deactivate()  # or GDPopt would transform each entry again, active or not
    counts = [disjunction for disjunction in active_data(model, Disjunction) if id(disjunction) not in known]
    if with_binaries and counts:
        importlib.import_module("pyomo.gdp.plugins.bigm")
        TransformationFactory("gdp.bigm").apply_to(model, targets=counts)


def _make_exclusive(model: BlockData) -> None:
    """Put every active disjunct into an exclusive disjunction."""
    for disjunction in [disjunction for disjunction in active_data(model, Disjunction) if not disjunction.xor]:
        block = _new_block(disjunction.parent_block(), "at_least_one")
        block.rule = Constraint(expr=sum(disjunct.binary_indicator_var for disjunct in disjunction.disjuncts) >= 1)
        disjunction.deactivate()
        for disjunct in disjunction.disjuncts:
            _make_optional(block, disjunct)
    members = [disjunct for disjunction in active_data(model, Disjunction) for disjunct in disjunction.disjuncts]
    for disjunct in members:
        for inner in (
            () if disjunct.active else disjunct.component_data_objects(Disjunct, descend_into=(Block, Disjunct))
        ):
            inner.indicator_var.fix(False)
    placed = set(map(id, members))
    for disjunct in [disjunct for disjunct in active_data(model, Disjunct) if id(disjunct) not in placed]:
        every = model.component_data_objects(Disjunction, descend_into=(Block, Disjunct))
        if not disjunct.indicator_var.fixed and not any(disjunct in disjunction.disjuncts for disjunction in every):
            raise UnsupportedModel(
                f"The Disjunct '{disjunct.name}' is in no Disjunction. Add it to one, or fix its `indicator_var`."
            )
        _make_optional(disjunct.parent_block(), disjunct)


def _make_optional(parent: BlockData, disjunct: DisjunctData) -> None:
    block = _new_block(parent, "optional")
    block.otherwise = Disjunct()
    block.either = Disjunction(expr=[disjunct, block.otherwise])


def _state_domain(model: BlockData, variable: VarData, with_binaries: bool) -> None:
    """x = a + step·k with k whole; or else Σ lowerᵢ·yᵢ ≤ x ≤ Σ upperᵢ·yᵢ, with one yᵢ = 1 for the piece it is in."""
    ranges = list(variable.domain.ranges())
    if not ranges or not all(isinstance(piece, NumericRange) for piece in ranges):
        check_domain(variable)
    lower, upper = variable.bounds
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    block = _new_block(model, "domain")
    if len(ranges) == 1 and ranges[0].step:
        start, step = ranges[0].start, abs(ranges[0].step)
        block.steps = Var(domain=Integers, bounds=((lower - start) / step, (upper - start) / step), initialize=0)
        block.rule = Constraint(expr=variable == start + step * block.steps)
    elif pieces := _pieces(variable, ranges, lower, upper):
        if with_binaries:
            block.chosen = Var(range(len(pieces)), domain=Binary, initialize=0)
            chosen = list(block.chosen.values())
            block.one = Constraint(expr=sum(chosen) == 1)
        else:
            block.piece = Disjunct(range(len(pieces)))
            block.one = Disjunction(expr=list(block.piece.values()))
            chosen = [disjunct.binary_indicator_var for disjunct in block.piece.values()]
        least, most = (sum(piece[side] * y for piece, y in zip(pieces, chosen, strict=True)) for side in (0, 1))
        if all(low == high for low, high in pieces):
            block.rule = Constraint(expr=variable == least)
        else:
            block.above, block.below = Constraint(expr=variable >= least), Constraint(expr=variable <= most)
    else:
        raise UnsupportedModel(f"No value in the domain of '{variable.name}' lies within its bounds. Widen them.")
    variable.domain = Reals
    variable.bounds = (lower, upper)


def _pieces(variable: VarData, ranges: list[NumericRange], lower: float, upper: float) -> list[tuple[float, float]]:
    """The domain within the variable's bounds, as intervals, of which a single value is one."""
    pieces: set[tuple[float, float]] = set()
    for part in ranges:
        low, high = max(min(part.start, part.end), lower), min(max(part.start, part.end), upper)
        if low > high:
            continue
        step = abs(part.step)
        if not math.isfinite(high - low) or len(pieces) + ((high - low) // step if step else 0) >= MOST_VALUES:
            raise UnsupportedModel(
                f"The domain of '{variable.name}' is unbounded or has over {MOST_VALUES:,} pieces, and no constant "
                "step. Give the variable tighter bounds, or write it as a multiple of an integer variable."
            )
        if step:
            counts = range(math.ceil((low - part.start) / step), math.floor((high - part.start) / step) + 1)
            pieces |= {(part.start + step * count, part.start + step * count) for count in counts}
        else:
            pieces.add((low, high))
    return sorted(pieces)

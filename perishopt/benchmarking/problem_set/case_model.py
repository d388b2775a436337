"""One case of one item as a plain Pyomo NLP, with seeded starting values."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import filterfalse

import numpy as np
import pyomo.core as pyo
from pydantic import TypeAdapter
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import ExpressionBase, SumExpression, identify_variables, replace_expressions
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from perishopt.benchmarking.problem_set.recipe import Recipe, instance_of
from perishopt.engine.compiled import Compiled
from perishopt.formulations import model as formulation
from perishopt.formulations.layout import Layout, Mesh, Region
from perishopt.instances.data import data_of
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.local import starts
from perishopt.solvers.translation.program import Program, Subproblem, Vector
from perishopt.solvers.types import Expression
from perishopt.solving import build_model

_SAMPLES = 4
_TERMS_IN_A_ROW = 8
# The presolve is dense, so a finer mesh than this takes its case and its starts from a coarse one.
_MOST_ELEMENTS_PRESOLVED = 12


def region_of(recipe: Recipe) -> Region:
    fields = dict(recipe["region"])
    # Older recipes have the price's size apart. Rewriting them would stop users' benchmarks from resuming.
    if price := fields.pop("price", None):
        fields["sizes"] = {"price": price}
    return TypeAdapter(Region).validate_python(fields)


class OneCase:
    """The NLP of one case of a GDP model. `model` has every collocation variable, and `reduced` only the decisions.

    `best` is the program's present point, at which any whole numbers are held. `model` may be on a finer mesh.
    """

    def __init__(self, whole: Subproblem, disjuncts: Iterable[DisjunctData], model: pyo.ConcreteModel) -> None:
        self.best, self.model = whole.program.point(), model
        case = Disjunctions(whole).case(tuple(disjuncts))
        assert case is not None
        problem = case.problem
        for column in np.flatnonzero(whole.program.integer & (problem.lower < problem.upper)).tolist():
            problem = problem.narrowed(column, self.best[column], self.best[column])  # such as the number of cycles
        with np.errstate(all="ignore"):
            probes = starts.sample(problem, _SAMPLES, np.random.default_rng(0))
            self.reduced = starts.without_idle_rows(problem, problem.evaluate(probes)[1])
        self._keep_only_the_case(whole)

    def _counterpart(self, component: ComponentData) -> ComponentData:
        return component if component.model() is self.model else self.model.find_component(component.name)

    def _keep_only_the_case(self, whole: Subproblem) -> None:
        """Take over the presolve's bounds, and leave out the rows that it found redundant."""
        model, case, program = self.model, self.reduced, self.reduced.program
        for variable, lower, upper in zip(
            program.variables, case.lower / program.factors, case.upper / program.factors, strict=True
        ):
            level = float(lower) if variable.is_continuous() else round(lower)
            for copy in (variable, self._counterpart(variable)):
                copy.bounds = (float(lower), float(upper)) if lower < upper else (None, None)
                if lower == upper:
                    copy.fix(level, skip_validation=True)
        model.case = pyo.Constraint(pyo.Any)
        row_factors = case.inputs[len(program.parameters) :]
        for index, row in enumerate(program.rows):
            constraint, bounds = self._counterpart(row.component), (case.row_lower[index], case.row_upper[index])
            if row.disjuncts or bounds != (whole.row_lower[index], whole.row_upper[index]):
                constraint.deactivate()
                lower, upper = (float(bound / row_factors[index]) if np.isfinite(bound) else None for bound in bounds)
                if lower is not None or upper is not None:
                    body = constraint.to_bounded_expression()[1]
                    model.case[constraint.name] = body == lower if lower == upper else (lower, body, upper)
        for component in list(model.component_objects((Disjunction, Disjunct))):
            component.parent_block().del_component(component)

    def draw(self, rng: np.random.Generator) -> Vector:
        """A random start in the decisions, drawn as the case search draws its own."""
        with np.errstate(all="ignore"):
            pool = starts.repair(self.reduced, starts.sample(self.reduced, _SAMPLES, rng))
            objective, rows = self.reduced.evaluate(pool)
            violation = np.abs(self.reduced.excess(rows)).max(1, initial=0.0)
            return starts.spread(pool, objective + 100 * violation * (1 + np.abs(objective)), [])[0]

    def load(self, decisions: Vector) -> None:
        """Give `model` these decisions and what follows from them."""
        program = self.reduced.program
        program.load(np.clip(decisions, self.reduced.lower, self.reduced.upper), self.reduced.inputs)
        if program.model is not self.model:
            for variable in program.variables + program.defined:
                if not variable.fixed and variable.parent_component() is not program.model.level:
                    self._counterpart(variable).set_value(variable.value, skip_validation=True)


class CaseModel(OneCase):
    """The case of a built-in system's optimum, in the stored region."""

    def __init__(self, recipe: Recipe) -> None:
        mesh = Mesh(**recipe["mesh"])
        layout = Layout(data_of(instance_of(recipe)), region_of(recipe), mesh, open_ended=False)
        coarse = layout if mesh.elements <= _MOST_ELEMENTS_PRESOLVED else replace(layout, mesh=Mesh(8, 1))
        self.compiled = Compiled(coarse, None)
        whole = self.compiled.activate(coarse, recipe["policy"])
        named = {disjunct.name: disjunct for disjunct in formulation.own_disjuncts(self.compiled.model)}
        model = self.compiled.model if coarse is layout else formulation.build(layout)
        super().__init__(whole, (named[name] for name in recipe["case"]), model)
        if coarse is not layout:
            _accumulate_long_sums(self.model)
        self.load(self.best)


class SystemModel(OneCase):
    """The case of the optimum of a system of stocks and phases, in the model of `build_model`."""

    def __init__(self, recipe: Recipe) -> None:
        model = with_whole_numbers_held(recipe)
        whole = Program(model, reduce=True).subproblem()
        named = {disjunct.name: disjunct for disjunct in model.component_data_objects(Disjunct)}
        super().__init__(whole, (named[name] for name in recipe["disjuncts"]), model)
        self.load(self.best)


def with_whole_numbers_held(recipe: Recipe) -> pyo.ConcreteModel:
    """A system's GDP model, with each whole decision fixed as in the stored policy."""
    model = build_model(instance_of(recipe), **recipe["mesh"])
    for name, variable in model.named_variables.items():
        if variable.is_integer():
            variable.fix(round(recipe["policy"][name]))
    return model


def _accumulate_long_sums(model: pyo.ConcreteModel) -> None:
    """Turn each integral of the stock into a chain of running sums, and start every level at 0.

    A segment's length enters all of its rows. With a dense row as well, no colouring compresses
    the Jacobian, and the cost of derivatives grows with the square of the mesh.
    """
    model.running_sum = pyo.VarList(initialize=0.0)
    model.accumulate = pyo.ConstraintList()
    for level in model.level.values():
        level.set_value(0.0)
    for name in [name for name in model.definition if name.startswith("cost.")]:
        row, totals = model.definition[name], {}
        for long_sum in _long_sums(row.expr):
            total, terms = 0, list(filter(_has_a_level, _terms(long_sum)))
            for first in range(0, len(terms), _TERMS_IN_A_ROW):
                earlier, total = total, model.running_sum.add()
                model.scaling_factor[total] = 1 / (model.parameter["region.time"] * model.parameter["region.quantity"])
                model.accumulate.add(total == earlier + sum(terms[first : first + _TERMS_IN_A_ROW]))
            totals[id(long_sum)] = total + sum(filterfalse(_has_a_level, _terms(long_sum)))
        if totals:
            row.set_value(replace_expressions(row.expr, totals))


def _long_sums(node: Expression) -> Iterator[Expression]:
    terms = node.args if isinstance(node, SumExpression) else []
    if len(terms) > 2 * _TERMS_IN_A_ROW and sum(map(_has_a_level, _terms(node))) > 2 * _TERMS_IN_A_ROW:
        yield node
    elif isinstance(node, ExpressionBase):
        for child in node.args:
            yield from _long_sums(child)


def _has_a_level(term: Expression) -> bool:
    return any(variable.parent_component().local_name == "level" for variable in identify_variables(term))


def _terms(node: Expression) -> Iterator[Expression]:
    if isinstance(node, SumExpression):
        for child in node.args:
            yield from _terms(child)
    else:
        yield node

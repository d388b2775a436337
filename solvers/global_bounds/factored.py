"""The factorable form of a subproblem: linear forms over shared nonlinear terms, with its numbers folded in.

Global solvers bound each operation separately, so every cancellation made here tightens them.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

CONSTANT = -1
# Coefficients by the index of their term, or by CONSTANT.
Form = dict[int, float]
FrozenForm = tuple[tuple[int, float], ...]

_ROUNDING = 1e-14  # a sum this small, relative to its parts, is zero
_SMOOTHING = 1e-19  # a constant this small, under a root, is only there to keep its derivatives finite
_FUNCTIONS = {ca.OP_EXP: "exp", ca.OP_LOG: "log", ca.OP_SIN: "sin", ca.OP_COS: "cos", ca.OP_FABS: "abs"}
_POWERS = {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}


@dataclass(frozen=True)
class Term:
    """A `variable` (`number` is its column), a `product`, a `power` (to `number`) or a function by name."""

    kind: str
    arguments: tuple[FrozenForm, ...] = ()
    number: float = 0.0


class Factored:
    """A subproblem whose `objective` and `rows` are linear forms over `terms`, each built from earlier ones.

    `columns` gives each variable of the subproblem as a form: a pinned one is a constant, a whole
    number is unscaled, and one that a linear equality settles is written in the others.
    """

    def __init__(self, problem: Subproblem) -> None:
        program = problem.program
        self.terms: list[Term] = []
        self._index: dict[Term, int] = {}
        self.units = np.where(program.integer, program.factors, 1.0)
        self.columns = [
            constant(low) if low == high else self._term(Term("variable", number=column), self.units[column])
            for column, (low, high) in enumerate(zip(problem.lower, problem.upper, strict=True))
        ]
        bounded = np.flatnonzero(np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)).tolist()
        equalities = [r for r in bounded if problem.row_lower[r] == problem.row_upper[r] and not program.nonlinear[r]]
        for row in equalities:
            self._eliminate(problem, row)
        self.objective, *bodies = self._evaluate(problem, ca.vertcat(program.f, program.g[bounded, 0]))
        self.rows = [
            (problem.row_lower[r], body, problem.row_upper[r]) for r, body in zip(bounded, bodies, strict=True)
        ]
        self.rows += zip(problem.lower, self.columns, problem.upper, strict=True)

    def values_at(self, point: Vector) -> Form:
        """The value of every term at a point of the subproblem, and 1 for CONSTANT."""
        values = {CONSTANT: 1.0}
        for key, term in enumerate(self.terms):
            arguments = np.array([value_of(dict(form), values) for form in term.arguments])
            if term.kind == "variable":
                values[key] = point[int(term.number)] / self.units[int(term.number)]
            elif term.kind == "product":
                values[key] = arguments.prod()
            else:
                values[key] = (
                    arguments[0] ** term.number if term.kind == "power" else getattr(np, term.kind)(arguments[0])
                )
        return values

    def as_ratio(self, form: Form) -> tuple[Form, Form] | None:
        """The numerator and denominator, if every term of the form is divided by the same thing."""
        numerator: Form = {}
        denominators = set()
        for key, weight in varying(form).items():
            term = self.terms[key]
            factors = term.arguments if term.kind == "product" else (((CONSTANT, 1.0),), ((key, 1.0),))
            for top, (bottom, exponent) in zip(factors, map(self._as_power, factors[::-1]), strict=True):
                if exponent == -1:
                    numerator = add(numerator, dict(top), weight)
                    denominators.add(bottom)
                    break
            else:
                return None
        if len(denominators) != 1:
            return None
        denominator = dict(denominators.pop())
        return add(numerator, denominator, form.get(CONSTANT, 0.0)), denominator

    def _eliminate(self, problem: Subproblem, row: int) -> None:
        residue = add(self._evaluate(problem, problem.program.g[row])[0], constant(problem.row_lower[row]), -1.0)
        free = [k for k in residue if k != CONSTANT and not problem.program.integer[int(self.terms[k].number)]]
        if free:
            pivot = max(free, key=lambda key: (abs(residue[key]), key))
            self.columns = [add(form, residue, -form.get(pivot, 0.0) / residue[pivot]) for form in self.columns]

    def _evaluate(self, problem: Subproblem, outputs: ca.SX) -> list[Form]:
        function = ca.Function("factored", [problem.program.x, problem.program.p], [ca.densify(outputs)])
        inputs = (self.columns, [constant(number) for number in problem.inputs])
        work: dict[int, Form] = {}
        results: list[Form] = [{}] * outputs.numel()
        for step in range(function.n_instructions()):
            operation, source = function.instruction_id(step), function.instruction_input(step)
            target = function.instruction_output(step)
            if operation == ca.OP_OUTPUT:
                results[target[1]] = work[source[0]]
            elif operation == ca.OP_INPUT:
                work[target[0]] = inputs[source[0]][source[1]]
            elif operation == ca.OP_CONST:
                work[target[0]] = constant(function.instruction_constant(step))
            else:
                work[target[0]] = self._apply(operation, [work[slot] for slot in source])
        return results

    def _apply(self, operation: int, operands: list[Form]) -> Form:
        first, last = operands[0], operands[-1]
        if operation in (ca.OP_ADD, ca.OP_SUB):
            return add(first, last, 1.0 if operation == ca.OP_ADD else -1.0)
        if operation in (ca.OP_NEG, ca.OP_TWICE):
            return add({}, first, -1.0 if operation == ca.OP_NEG else 2.0)
        if operation == ca.OP_MUL:
            return self._product(first, last)
        if all(map(is_constant, operands)):
            numbers = [ca.DM(form.get(CONSTANT, 0.0)) for form in operands]
            return constant(float((ca.DM.unary if len(numbers) == 1 else ca.DM.binary)(operation, *numbers)))
        if operation == ca.OP_DIV:
            return self._product(first, self._power(last, -1.0))
        if operation in _POWERS:
            return self._power(first, _POWERS[operation])
        if operation in (ca.OP_POW, ca.OP_CONSTPOW):
            if is_constant(last):
                return self._power(first, last.get(CONSTANT, 0.0))
            return self._apply(ca.OP_EXP, [self._product(last, self._apply(ca.OP_LOG, [first]))])
        if operation == ca.OP_TANH:  # 1 - 2 / (exp(2x) + 1)
            shifted = add(self._function("exp", add({}, first, 2.0)), constant(1.0), 1.0)
            return add(constant(1.0), self._power(shifted, -1.0), -2.0)
        if operation not in _FUNCTIONS:
            raise UnsupportedModel(f"SCIP takes only + - * / **, sqrt, tanh, {', '.join(_FUNCTIONS.values())}.")
        return self._function(_FUNCTIONS[operation], first)

    def _function(self, name: str, form: Form) -> Form:
        if name == "exp" and len(varying(form)) == 1:
            ((key, weight),) = varying(form).items()
            if self.terms[key].kind == "log":
                power = self._power(dict(self.terms[key].arguments[0]), weight)
                return add({}, power, float(np.exp(form.get(CONSTANT, 0.0))))
        return self._term(Term(name, (frozen(form),)))

    def _product(self, first: Form, second: Form) -> Form:
        for factor, other in ((first, second), (second, first)):
            if is_constant(factor):
                return add({}, other, factor.get(CONSTANT, 0.0))
        (one, size), (other_one, other_size) = normalised(first), normalised(second)
        (base, exponent), (other_base, other_exponent) = self._as_power(one), self._as_power(other_one)
        if base == other_base:
            return add({}, self._power(dict(base), round(exponent + other_exponent, 13)), size * other_size)
        for pair in ((one, other_one), (other_one, one)):
            if (rest := self._cancelled(*pair)) is not None:
                return add({}, rest, size * other_size)
        return self._term(Term("product", tuple(sorted((one, other_one)))), size * other_size)

    def _cancelled(self, product: FrozenForm, factor: FrozenForm) -> Form | None:
        """product·factor, if the factor is a negative power that cancels one of the product's own."""
        (base, exponent), term = self._as_power(factor), self._sole_term(product)
        if exponent < 0 and term and term.kind == "product":
            for one, other in (term.arguments, term.arguments[::-1]):
                if self._as_power(one)[0] == base and abs(self._as_power(one)[1] + exponent) < 1e-13:
                    return dict(other)
                if (rest := self._cancelled(one, factor)) is not None:
                    return self._product(rest, dict(other))
        return None

    def _sole_term(self, form: FrozenForm) -> Term | None:
        key, weight = form[0]
        return self.terms[key] if len(form) == 1 and key != CONSTANT and weight == 1 else None

    def _as_power(self, form: FrozenForm) -> tuple[FrozenForm, float]:
        term = self._sole_term(form)
        return (term.arguments[0], term.number) if term and term.kind == "power" else (form, 1.0)

    def _is_nonnegative(self, form: FrozenForm) -> bool:
        term = self._sole_term(form)
        return term is not None and (term.kind in ("abs", "exp") or (term.kind == "power" and term.number % 2 != 1))

    def _power(self, form: Form, exponent: float) -> Form:
        if exponent in (0, 1):
            return form if exponent else constant(1.0)
        if is_constant(form):
            return constant(float(np.float64(form.get(CONSTANT, 0.0)) ** exponent))
        base, size = normalised(form)
        if size < 0 and not float(exponent).is_integer():
            base, size = frozen(add({}, form, -1 / size)), -size
        if exponent > 0 and 0 < dict(base).get(CONSTANT, 0.0) <= _SMOOTHING:
            base = base[1:]
        inner, times = self._as_power(base)
        if times % 2 == 0 and not float(exponent).is_integer() and not self._is_nonnegative(inner):
            inner = frozen(self._function("abs", dict(inner)))
        if times != 1 and self._is_nonnegative(inner):  # a power of a power
            return add({}, self._power(dict(inner), times * exponent), size**exponent)
        return self._term(Term("power", (base,), exponent), size**exponent)

    def _term(self, term: Term, weight: float = 1.0) -> Form:
        if term not in self._index:
            self._index[term] = len(self.terms)
            self.terms.append(term)
        return {self._index[term]: float(weight)}


def value_of(form: Form, values: Form) -> float:
    return sum(weight * values.get(key, 0.0) for key, weight in form.items())


def varying(form: Form) -> Form:
    return {key: weight for key, weight in form.items() if key != CONSTANT}


def is_constant(form: Form) -> bool:
    return all(key == CONSTANT for key in form)


def constant(number: float) -> Form:
    return {CONSTANT: float(number)} if number else {}


def add(first: Form, second: Form, weight: float) -> Form:
    """first + weight·second."""
    total = dict(first)
    for key, coefficient in second.items() if weight else ():
        part = weight * coefficient
        total[key] = total.get(key, 0.0) + part
        if abs(total[key]) <= _ROUNDING * abs(part) < np.inf:
            del total[key]
    return total


def frozen(form: Form) -> FrozenForm:
    """Rounded, so that forms which differ only by rounding share their terms."""
    return tuple((key, float(f"{form[key]:.14g}")) for key in sorted(form))


def normalised(form: Form) -> tuple[FrozenForm, float]:
    """The form with a largest coefficient of 1, and the factor that was taken out."""
    size = max((form[key] for key in sorted(form) if key != CONSTANT), key=abs)
    return frozen({key: weight / size for key, weight in form.items()}), size

"""Seeded property tests of the parser and of both printed forms. Python's own arithmetic is the reference."""

import math
import re
from random import Random

import pytest

from perishopt import InstanceError, load
from perishopt.instances.formulas.latex import Notation, escaped, symbol_of
from perishopt.instances.formulas.parser import FormulaError, parse
from perishopt.instances.formulas.text import text_of
from perishopt.instances.formulas.tree import constant_value

VALUES = {"a": 0.7, "b": 1.9, "c": -1.3}
PYTHON = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
PYTHON |= {"choose": lambda condition, then, otherwise: then if condition else otherwise}
PIECES = [
    *"+-*/^(),.<>=[]{}%'\"\\#:;@!~&|_ \n\t\0²−×θµ٣\ud800",
    *(
        "**",
        "<=",
        "==",
        "if(",
        "min(",
        "exp(",
        "integral(",
        "lambda",
        "import",
        "__class__",
        "1e999",
        "9^9^9",
        "0",
        "2.5",
    ),
    *("t", "age", "stock", "order_quantity", "cycle_length", "costs.order", "costs.", "a", "price", "1e-320"),
]


def formula(draws, depth, names=tuple(VALUES), conditions=True):
    """Text with few brackets, so that precedence matters."""

    def inner():
        return formula(draws, depth - 1, names, conditions)

    if depth == 0 or draws.random() < 0.15:
        return draws.choice([*names, *names, "2.0", "0.5", "3.", ".25", "1e-7", "1.5E1"])
    shapes = [
        *[lambda: f"{inner()}{draws.choice(['+', ' - ', '*', ' / ', '^', '**'])}{inner()}"] * 5,
        lambda: f"({inner()})",
        lambda: f"({inner()})",
        lambda: f"-{inner()}",
        lambda: f"{draws.choice(['exp', 'log', 'sqrt', 'sin', 'cos', 'tanh', 'abs'])}({inner()})",
        lambda: f"{draws.choice(['min', 'max'])}({inner()}, {inner()})",
        *[lambda: f"if({inner()} {draws.choice(['<', '<=', '>', '>='])} {inner()}, {inner()}, {inner()})"] * conditions,
    ]
    return draws.choice(shapes)()


def defined_formulas(seed, conditions=True):
    """Each with its tree and the value that Python gives it."""
    draws, found = Random(seed), []
    while len(found) < 150:
        text = formula(draws, 4, conditions=conditions)
        try:
            value = float(eval(text.replace("^", "**").replace("if(", "choose("), PYTHON | VALUES))
            tree = parse(text)
        except (ArithmeticError, TypeError, ValueError):
            continue
        if abs(value) < 1e100 and not math.isnan(constant_value(tree, VALUES)):  # Python passes through complex numbers
            found.append((text, tree, value))
    return found


def as_formula(latex):
    """Read LaTeX back, innermost braces first."""
    for old, new in {r"\left|": "abs(", r"\right|": ")", r"\left": "", r"\right": "", r"\ln": "log"}.items():
        latex = latex.replace(old, new)
    group = r"\{([^{}]*)\}"
    latex = re.sub(r"\\,|\\cdot", "*", latex).replace(r"\mathrm{e}^", r"\exp")
    while "{" in latex:
        latex = re.sub(rf"\\frac{group}{group}", r"((\1)/(\2))", latex)
        latex = re.sub(rf"(\\exp|\\sqrt|\^){group}", r"\1(\2)", latex)
    return latex.replace("\\", "")


@pytest.mark.parametrize("seed", range(3))
def test_a_formula_means_what_it_means_in_python_and_so_does_its_text(seed):
    for text, tree, value in defined_formulas(seed):
        assert constant_value(tree, VALUES) == pytest.approx(value, rel=1e-12), text
        assert parse(text_of(tree)) is tree, text


@pytest.mark.parametrize("seed", range(3))
def test_latex_reads_back_to_the_same_value(seed):
    for text, tree, value in defined_formulas(seed, conditions=False):
        latex = Notation().latex(tree)
        assert constant_value(parse(as_formula(latex)), VALUES) == pytest.approx(value, rel=1e-6), (text, latex)


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("2*3", r"2 \cdot 3"),
        ("2*(1/3)", r"2 \cdot \frac{1}{3}"),
        ("a*(b - c)", r"a \cdot \left(b - c\right)"),
        ("a*shelf*b", r"a \cdot \text{shelf} \cdot b"),
        ("(a^b)^c", r"\left(a^{b}\right)^{c}"),
        ("exp(a)^2", r"\left(\mathrm{e}^{a}\right)^{2}"),
        ("a - -b", r"a - \left(-b\right)"),
        ("integral(a + b, 1, 2)", r"\int_{1}^{2} \left(a + b\right) \, \mathrm{d}t"),
        ("if(λ <= 1, 2, 3)", r"\begin{cases} 2 & \text{if } \lambda \le 1 \\ 3 & \text{otherwise} \end{cases}"),
    ],
)
def test_latex_is_not_ambiguous(text, latex):
    assert Notation().latex(parse(text)) == latex


def test_text_is_never_a_command():
    assert escaped(r"\input{x} 5% $a^b$") == r"\textbackslash{}input\{x\} 5\% \$a\textasciicircum{}b\$"
    assert symbol_of("[a}b]") == r"\text{{[}a\}b{]}}"


def damaged(draws, text):
    for _ in range(draws.randrange(3)):
        place = draws.randrange(len(text) + 1)
        text = text[:place] + draws.choice([*PIECES, ""]) + text[place + draws.randrange(3) :]
    return text


@pytest.mark.parametrize("seed", range(3))
def test_any_text_gives_a_tree_or_a_short_message(seed):
    draws, accepted = Random(seed), 0
    for _ in range(1500):
        junk = "".join(draws.choices(PIECES, k=draws.randrange(8)))
        text = draws.choice([junk, damaged(draws, formula(draws, 3))])
        try:
            tree = parse(text, relation=draws.random() < 0.2)
        except FormulaError as error:
            assert len(str(error)) < 400, text
        else:
            accepted += 1
            assert Notation().latex(tree), text
    assert 100 < accepted < 1400


@pytest.mark.filterwarnings("ignore::perishopt.InstanceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_any_formula_in_any_key_loads_or_is_refused_by_its_key(seed):
    draws, accepted = Random(seed), 0
    base = load("everything").with_values({"parameters.a": 0.5})
    keys = [
        "demand.rate",
        "demand.ramp_end",
        "decay.scale",
        "decay.onset",
        "costs.holding",
        "costs.order",
        "price.value",
    ]
    keys += ["credit.period", "shortage.impatience", "extra_costs.x", "definitions.x", "rented.own_capacity"]
    for _ in range(200):
        names = ("a", draws.choice(["t", "age", "stock", "wait", "stockout", "order_quantity", "price", "costs.order"]))
        key, text = draws.choice(keys), formula(draws, 3, names)
        try:
            base.with_values({key: damaged(draws, text) if draws.random() < 0.2 else text})
        except InstanceError as error:
            assert re.match(r"everything: \w+(\.\w+)*: ", str(error)), (key, text)
        else:
            accepted += 1
    assert 20 < accepted < 180


@pytest.mark.parametrize(
    "text", ["9^9^9^9", "(" * 900 + "1" + ")" * 900, "-" * 1999 + "a", "a^" * 999 + "a", "1+" * 9999]
)
def test_vast_formulas_are_refused(text):
    with pytest.raises(FormulaError, match=r"limit|too large"):
        parse(text)

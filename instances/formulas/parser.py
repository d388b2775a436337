"""Read a formula's text into a tree. Python's own parser gives the grammar, and nothing is ever run.

Names, numbers and columns are first swapped for placeholders, so a name may be a keyword such as `lambda`.
"""

import ast
import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from perishopt.instances.errors import nearest
from perishopt.instances.formulas.tree import SMOOTH_FUNCTIONS, Node, constant_value, name, number

LONGEST, DEEPEST = 2000, 60
COMPARISONS = ("<", "<=", ">", ">=")
# The numbers of arguments that each function takes, and an example.
_FUNCTIONS = {function: (range(1, 2), f"{function}(x)") for function in (*SMOOTH_FUNCTIONS, "abs")} | {
    "min": (range(2, 100), "min(a, b)"),
    "max": (range(2, 100), "max(a, b)"),
    "if": (range(3, 4), "if(a < b, then, otherwise)"),
    "integral": (range(1, 4, 2), "integral(f) or integral(f, a, b)"),
}
FUNCTIONS = tuple(_FUNCTIONS)
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>[^\W\d²³¹⁰-⁹][^\W²³¹⁰-⁹]*(?:\.[^\W\d]\w*)*|\[[^\[\]]+\])
    |(?P<operator>\*\*|[<>=]=|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">="}
_OPERATORS = {"+", "-", "*", "/", "**", "(", ")", ",", "==", *COMPARISONS}
_ADVICE = {
    "%": "Write 5% as 0.05.",
    "=": "Compare with <=, >= or, in a constraint, ==.",
    "[": "A column's name needs its closing bracket.",
    ";": "Separate arguments with commas.",
    "²": "Write a power as x^2.",
}
_OPERATIONS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_OPERATIONS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
_WIDTH = 6  # every token gets this many columns in what Python parses, so that a column leads back to it


class FormulaError(ValueError):
    """A formula that cannot be used. The message gives the place and the fix."""


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def pointing(text: str, place: int, piece: str) -> str:
    """Words for a piece of a formula and its place, such as `'stok' at character 11 of "600 + 0.1*stok"`."""
    start, end = max(place - 30, 0), place + 40
    shown = "..." * (start > 0) + " ".join(text[start:end].split()) + "..." * (end < len(text))
    return f"'{piece[:40]}' at character {place + 1} of \"{shown}\""


def standard_name(text: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return text if text.startswith("[") else unicodedata.normalize("NFKC", text)


def place_of(text: str, wanted: str) -> str:
    """Words for the first use of a name in a formula."""
    token = next(token for token in _tokens(text) if token.kind == "name" and standard_name(token.text) == wanted)
    return pointing(text, token.place, token.text)


@lru_cache(maxsize=4096)
def parse(text: str, relation: bool = False) -> Node:
    """The tree of a formula, exactly as written. With `relation` it must be a comparison, as a constraint is.

    >>> parse("-2^lambda")
    negative(^(2.0, lambda),)
    """
    if len(text) > LONGEST:
        raise FormulaError(f"has {len(text):,} characters, and the limit is {LONGEST:,}. Move parts to [definitions].")
    return _Parser(text).tree(relation)


def _tokens(text: str) -> list[_Token]:
    return [_Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(text)]


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, _tokens(text)

    def tree(self, relation: bool) -> Node:
        if not self.tokens:
            raise FormulaError("is empty. Give a number or a formula.")
        self._check_tokens()
        words = (_SPELLINGS.get(t.text, t.text) if t.kind == "operator" else "x" for t in self.tokens)
        try:
            body = ast.parse("".join(word.ljust(_WIDTH) for word in words), mode="eval").body
        except SyntaxError as error:
            index = (error.offset - 1) // _WIDTH if error.offset else len(self.tokens)
            raise self._error(index, "does not fit there. Check the operators around it.") from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        if not relation:
            return self._value(body, 1)
        if not isinstance(body, ast.Compare):
            raise FormulaError('needs a comparison, such as "order_quantity <= 500".')
        return self._comparison(body, 1, (*COMPARISONS, "=="))

    def _check_tokens(self) -> None:
        opened: list[int] = []
        for index, token in enumerate(self.tokens):
            word, before = _SPELLINGS.get(token.text, token.text), self.tokens[index - 1]
            if token.kind == "operator" and word not in _OPERATORS:
                raise self._error(index, f"has no meaning in a formula. {_ADVICE.get(word, 'Remove it.')}")
            follows_value = index > 0 and (before.kind != "operator" or before.text == ")")
            if follows_value and (token.kind != "operator" or (word == "(" and before.kind != "name")):
                raise self._error(index, "needs an operator before it, such as *.")
            if word == "," and not opened:
                raise self._error(index, "is outside any function. Write numbers like 1500 or 0.25.")
            if word == ")" and not opened:
                raise self._error(index, "closes no bracket. Remove it.")
            opened = [*opened, index] if word == "(" else opened[:-1] if word == ")" else opened
            if len(opened) > DEEPEST:
                raise self._too_deep()
        if opened:
            raise self._error(opened[-1], "is never closed. Add a ).")

    def _error(self, index: int, problem: str) -> FormulaError:
        token = self.tokens[min(index, len(self.tokens) - 1)]
        return FormulaError(f"{pointing(self.text, token.place, token.text)} {problem}")

    def _too_deep(self) -> FormulaError:
        return FormulaError(f"has more than {DEEPEST} operations inside one another, which is the limit. Shorten it.")

    def _value(self, syntax: ast.expr, depth: int) -> Node:
        if depth > DEEPEST and not isinstance(syntax, ast.Name):
            raise self._too_deep()
        node = self._node(syntax, depth + 1)
        if not node.names and not math.isfinite(constant_value(node, {})):
            raise self._error(syntax.col_offset // _WIDTH, "starts a part that is undefined or too large. Correct it.")
        return node

    def _node(self, syntax: ast.expr, depth: int) -> Node:
        index = syntax.col_offset // _WIDTH
        if isinstance(syntax, ast.Name):
            kind, text, _ = self.tokens[index]
            if text in _FUNCTIONS:
                raise self._error(index, f"is a function. Write {_FUNCTIONS[text][1]}.")
            return number(float(text)) if kind == "number" else name(standard_name(text))
        if isinstance(syntax, ast.UnaryOp):
            operand = self._value(syntax.operand, depth)
            return Node("negative", (operand,)) if isinstance(syntax.op, ast.USub) else operand
        if isinstance(syntax, ast.BinOp):
            operands = (self._value(syntax.left, depth), self._value(syntax.right, depth))
            return Node(_OPERATIONS[type(syntax.op)], operands)
        if isinstance(syntax, ast.Call):
            return self._call(syntax, depth)
        if isinstance(syntax, ast.Compare):
            raise self._error(index, "starts a comparison, which is not a number. Write if(a < b, then, otherwise).")
        raise self._error(index, "starts something that is not one value. Write numbers like 1500 or 0.25.")

    def _call(self, syntax: ast.Call, depth: int) -> Node:
        index = syntax.func.col_offset // _WIDTH
        function = self.tokens[index].text
        if function not in _FUNCTIONS:
            match = "log" if function.lower() == "ln" else nearest(function, _FUNCTIONS, 0.7)
            advice = (
                f"Did you mean '{match}'?" if match else f"To multiply, write *. There are {', '.join(_FUNCTIONS)}."
            )
            raise self._error(index, f"is not a function. {advice}")
        counts, example = _FUNCTIONS[function]
        first = syntax.args[0] if syntax.args else None
        if len(syntax.args) not in counts or syntax.keywords or (function == "if") != isinstance(first, ast.Compare):
            raise self._error(index, f"has the wrong arguments. Write {example}.")
        operands = (
            self._comparison(first, depth, COMPARISONS)
            if argument is first and isinstance(first, ast.Compare)
            else self._value(argument, depth)
            for argument in syntax.args
        )
        return Node(function, tuple(operands))

    def _comparison(self, syntax: ast.Compare, depth: int, allowed: tuple[str, ...]) -> Node:
        operation = _OPERATIONS[type(syntax.ops[0])]
        if len(syntax.ops) > 1 or operation not in allowed:
            raise self._error(syntax.col_offset // _WIDTH, f"must start one comparison, with {' or '.join(allowed)}.")
        return Node(operation, (self._value(syntax.left, depth + 1), self._value(syntax.comparators[0], depth + 1)))

"""A tree as LaTeX. Besides the operations of a formula it prints `at(f, x)`, `derivative(f)` and `sum(f, j, a, b)`."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

from perishopt.instances.formulas.text import strength
from perishopt.instances.formulas.tree import Node

_SUM, _PRODUCT, _POWER, _ATOM = 1, 2, 4, 5  # as `strength` ranks them
_RELATIONS = {"<": "<", "<=": r"\le", ">": ">", ">=": r"\ge", "==": "=", "past": r"\ge", "holds": r"\ge"}
_RELATIONS["becomes"] = r"\leftarrow"
_FUNCTIONS = {"log": r"\ln", "log10": r"\log_{10}"}
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_LETTERS = {word: f"\\{word}" for word in _GREEK.split()}
_LETTERS |= {
    unicodedata.lookup(
        f"greek {'small' if word.islower() else 'capital'} letter {word.replace('mbda', 'mda')}"
    ): command
    for word, command in _LETTERS.items()
}
# How running text spells the characters that LaTeX would obey, or that pdfLaTeX lacks.
SPELLINGS = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    **{letter: f"${command}$" for letter, command in _LETTERS.items() if len(letter) == 1},
}


def escaped(text: str) -> str:
    r"""Text that LaTeX prints as it stands.

    >>> print(escaped("50% off_peak"))
    50\% off\_peak
    """
    return "".join(SPELLINGS.get(letter, letter) if letter.isprintable() else " " for letter in text)


def symbol_of(word: str) -> str:
    r"""A name as a paper would set it: a letter, perhaps with a subscript, or else upright words.

    >>> print(*map(symbol_of, ["theta", "c_h", "K2", "shelf_price"]))
    \theta c_{\text{h}} K_{2} \text{shelf\_price}
    """
    head = re.sub(r"(?<=.)(_[A-Za-z0-9]+|[0-9]+)$", "", word)
    index = word[len(head) :].removeprefix("_")
    if head not in _LETTERS and not re.fullmatch("[A-Za-z]", head):
        return rf"\text{{{escaped(word)}}}"
    subscript = "" if not index else f"_{{{index}}}" if index.isdigit() else rf"_{{\text{{{index}}}}}"
    return _LETTERS.get(head, head) + subscript


@dataclass(frozen=True)
class Notation:
    """The `symbols` of some names, and the `arguments` of those that are functions, such as "t"."""

    symbols: Mapping[str, str] = field(default_factory=dict)
    arguments: Mapping[str, str] = field(default_factory=dict)

    def symbol(self, word: str) -> str:
        return self.symbols.get(word) or symbol_of(word.removeprefix("parameters."))

    def latex(self, node: Node) -> str:
        r"""The tree as mathematics, with only the brackets that it needs.

        >>> from perishopt.instances.formulas.parser import parse
        >>> print(Notation().latex(parse("(a + 1)/2 * exp(-lambda*t)")))
        \frac{a + 1}{2} \, \mathrm{e}^{-\lambda \, t}
        """
        operation, operands = node.operation, node.operands
        if operation == "number":
            digits, _, exponent = f"{node.label:.12g}".partition("e")
            return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits
        if operation == "name":
            word = str(node.label)
            return self.symbol(word) + (f"({self.arguments[word]})" if word in self.arguments else "")
        if operation in _RELATIONS:
            return f" {_RELATIONS[operation]} ".join(map(self.latex, operands))
        if operation in ("+", "-"):
            return f"{self.latex(operands[0])} {operation} {self._after_a_sign(operands[1], operation)}"
        if operation == "negative":
            return "-" + self._after_a_sign(operands[0], "-")
        if operation == "*":
            return self._product(*operands)
        if operation == "^":
            return f"{self._inner(operands[0], _ATOM)}^{{{self.latex(operands[1])}}}"
        if operation == "if":
            return self._cases(node)
        return self._calculus(node) or self._function(operation, [*map(self.latex, operands)])

    def _inner(self, node: Node, least: int) -> str:
        return self.latex(node) if _binding(node) >= least else _bracketed(self.latex(node))

    def _after_a_sign(self, node: Node, sign: str) -> str:
        text = self._inner(node, _PRODUCT if sign == "-" or node.operation == "if" else _SUM)
        return _bracketed(text) if text.startswith("-") else text

    def _product(self, first: Node, second: Node) -> str:
        left, right = self._inner(first, _PRODUCT), self._after_a_sign(second, "-")
        # Side by side, these would read as one number, one word, or a function and its argument.
        applied = right.startswith(r"\left(") and first.operation != "number" and not left.endswith(")")
        unclear = re.match(r"\d|\\frac|\\text", right) or re.search(r"(?<!_\{)\\text\{[^{}]*\}$", left) or applied
        return rf"{left} \cdot {right}" if unclear else rf"{left} \, {right}"

    def _cases(self, node: Node) -> str:
        rows: list[str] = []
        while node.operation == "if":
            condition, then, node = node.operands
            rows.append(rf"{self.latex(then)} & \text{{{'else ' * bool(rows)}if }} {self.latex(condition)}")
        rows.append(rf"{self.latex(node)} & \text{{otherwise}}")
        return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"

    def _calculus(self, node: Node) -> str | None:
        first, *others = node.operands
        if node.operation == "at":
            word = str(first.label)
            return self.symbol(word) + f"({self.latex(others[0])})" * (word in self.arguments)
        if node.operation == "derivative":
            return rf"\frac{{\mathrm{{d}}}}{{\mathrm{{d}}t}} {self._inner(first, _ATOM)}"
        if node.operation == "integral":
            start, end = map(self.latex, others) if others else ("0", self.symbol("cycle_length"))
            return rf"\int_{{{start}}}^{{{end}}} {self._after_a_sign(first, '-')} \, \mathrm{{d}}t"
        if node.operation == "sum":
            index, start, end = map(self.latex, others)
            return rf"\sum_{{{index} = {start}}}^{{{end}}} {self._after_a_sign(first, '-')}"
        return None

    def _function(self, operation: str, operands: list[str]) -> str:
        forms = {
            "/": r"\frac{%s}{%s}",
            "expected": r"\mathrm{E}\left[%s\right]",
            "exp": r"\mathrm{e}^{%s}",
            "sqrt": r"\sqrt{%s}",
            "abs": r"\left|%s\right|",
            "smooth_abs": r"\left|%s\right|",
        }
        if operation in forms:
            return forms[operation] % tuple(operands)
        return _FUNCTIONS.get(operation, f"\\{operation}") + _bracketed(", ".join(operands))


def _bracketed(text: str) -> str:
    return rf"\left({text}\right)"


def _binding(node: Node) -> int:
    """How tightly the printed form holds together."""
    if node.operation == "number" and "e" in f"{node.label:.12g}":
        return _PRODUCT
    printed = {"if": _SUM, "sum": _SUM, "derivative": _SUM, "exp": _POWER, "integral": _POWER, "/": _POWER}
    return printed.get(node.operation, strength(node))

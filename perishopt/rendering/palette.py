"""Colours. The first six are from Okabe and Ito's set for colour-blind readers."""

from collections.abc import Iterable
from itertools import cycle

BLUE, ORANGE, GREEN, PINK, SKY, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"
INK, GREY = "#1c2128", "#667079"
_MORE = ("#7f5fb5", "#b5bd3c", "#8c564b", "#17becf", "#f4a582", "#a6dba0", "#c2a5cf", "#f0e442", "#b2182b", "#1b5e4b")
NO_OPTIMUM = {"infeasible": "#c9ced4", "unbounded": "#9aa2aa", "failed": "#565e66", "invalid": "#e6e8eb"}


def case_colours(cases: Iterable[str]) -> dict[str, str]:
    """A colour for each case, in the order in which they first appear."""
    return dict(zip(dict.fromkeys(cases), cycle((BLUE, ORANGE, GREEN, PINK, SKY, RED, *_MORE))))

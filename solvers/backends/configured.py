"""A solver with its options settled."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING

from perishopt.solvers.errors import SolverUnavailable

if TYPE_CHECKING:
    from perishopt.solvers.local.attempt import Backend
    from perishopt.solvers.translation.program import Subproblem

Setting = str | int | float | bool
Options = Mapping[str, object]
# Work that we do for a solver, such as forming derivatives. It takes the problem and the seconds that the solver will
# be given, and leaves its result where the back end finds it. A back end does by itself whatever has not been done.
SetUp = Callable[["Subproblem", float], object]
_NAME = re.compile(r"[A-Za-z_][\w./:-]*")


@dataclass(frozen=True)
class Configured:
    """A back end, with all the `options` that its solver gets: our defaults, and the user's over them."""

    backend: "Backend"
    options: Options = field(default_factory=dict)
    set_up: tuple[SetUp, ...] = ()
    program: Path | None = None  # the executable that it runs, if any


def checked_options(given: object) -> dict[str, Setting]:
    """The user's options as plain values. Whether a solver knows them is for its back end to say."""
    if not isinstance(given, Mapping | None):
        raise SolverUnavailable('options: must be a table of names and values, such as {"max_iter": 50}.')
    options: dict[str, Setting] = {}
    for name, setting in (given or {}).items():
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise SolverUnavailable(f"options: {name!r:.60} is not the name of an option, such as max_iter.")
        if isinstance(setting, bool) or (isinstance(setting, str) and setting.isprintable()):
            options[name] = setting
        elif isinstance(setting, Integral) and abs(int(setting)) < 2**63:
            options[name] = int(setting)
        elif isinstance(setting, Real) and not isinstance(setting, Integral) and math.isfinite(setting):
            options[name] = float(setting)
        else:
            raise SolverUnavailable(f"options: {name:.60} must be a finite number, true, false or one line of text.")
    return options


def setting_of(text: str) -> Setting:
    """The value that a word on a command line stands for.

    >>> [setting_of(word) for word in ("50", "1e-8", "true", "adaptive", "inf")]
    [50, 1e-08, True, 'adaptive', 'inf']
    """
    if re.fullmatch(r"[+-]?[0-9]{1,18}", text):
        return int(text)
    if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def refused(solver: str, reason: object) -> SolverUnavailable:
    """The error for options that a solver does not take."""
    return SolverUnavailable(f"options: {solver} refused them: {str(reason).strip().rstrip('.'):.300}. See its manual.")

"""The NLP solvers that can be chosen by name."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from functools import partial
from typing import TYPE_CHECKING

from perishopt.solvers.backends import locate
from perishopt.solvers.backends.configured import Configured, Options, checked_options
from perishopt.solvers.backends.known import KNOWN, KnownSolver, from_executable
from perishopt.solvers.errors import SolverUnavailable

if TYPE_CHECKING:
    from perishopt.solvers.local.attempt import Backend

DEFAULT = "ipopt"
Solver = str | os.PathLike[str] | Callable[..., object]


@dataclass(frozen=True)
class Entry:
    """A solver with its `version` if it is installed, or else the command to `install` it."""

    name: str
    description: str
    version: str | None
    install: str | None

    @property
    def available(self) -> bool:
        return self.version is not None

    def to_dict(self) -> dict[str, str | bool | None]:
        """Plain data, as `perishopt solvers --json` prints it."""
        return asdict(self) | {"available": self.available}


def backend_named(name: Solver, options: Options | None = None, *, kkt_check: bool = True) -> "Backend":
    """The back end for whatever `configure` takes.

    The embedded Ipopt, with our own options, checks each of its claims (`KKTChecked`).
    """
    backend = configure(name, options).backend
    if not kkt_check or (not options and _is_default(name)):
        return backend
    from perishopt.solvers.backends.kkt_check import KKTChecked

    return KKTChecked(backend)


def configure(name: Solver, options: Options | None = None, verbose: bool = False) -> Configured:
    """A name in the catalogue, a Pyomo solver's name, an NL executable's name or path, or a function, with its options.

    With `verbose` the solver prints its log. Raises `SolverUnavailable`.
    """
    known, given = _look_up(name), checked_options(options)
    try:
        return known.configure(given, verbose)
    except ImportError as error:
        raise SolverUnavailable(
            f"solver: '{name}' is not installed ({error}). Install it with: {known.install}"
        ) from None


def name_of(solver: Solver) -> str:
    """A solver as text: a name as it was given, a path in full, or a function's own name."""
    if callable(solver):
        return getattr(getattr(solver, "func", solver), "__name__", type(solver).__name__)
    return solver if isinstance(solver, str) else os.path.abspath(solver)


def describe(name: Solver) -> Entry:
    """The entry for anything that `configure` takes."""
    known = _look_up(name)
    try:
        return Entry(str(name), known.description, known.version(), None)
    except ImportError:
        return Entry(str(name), known.description, None, known.install)


def catalogue() -> list[Entry]:
    """Every solver that has a name of its own."""
    return [describe(name) for name in KNOWN]


def _is_default(name: Solver) -> bool:
    return isinstance(name, str) and _key(name) == DEFAULT


def _key(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def _look_up(name: Solver) -> KnownSolver:
    if callable(name):
        from perishopt.solvers.backends import with_function

        return KnownSolver("a Python function", partial(with_function.configure, name), lambda: "a Python function")
    if not isinstance(name, str | os.PathLike):
        raise SolverUnavailable(
            f"solver: must be a name, a path or a function, not {type(name).__name__}. {_choices()}"
        )
    text = name_of(name)
    if os.path.dirname(text):
        if locate.find_executable(text) is None:
            fault = "is not an executable file" if os.path.exists(os.path.expanduser(text)) else "does not exist"
            raise SolverUnavailable(f"solver: {text[:300]} {fault}. Give the path of a program that reads NL files.")
    elif (key := _key(text)) in KNOWN:
        return KNOWN[key]
    elif registered := _from_pyomo(text):
        return registered
    elif locate.find_executable(text) is None:
        raise SolverUnavailable(
            f"solver: '{text[:60]}' is no known solver, Pyomo solver or program on PATH. {_hint(text)}"
        )
    return from_executable("an NL executable", lambda: locate.find_executable(text))


def _from_pyomo(name: str) -> KnownSolver | None:
    """The Pyomo solver of that name, if any. It comes before PATH, since programs such as `gams` read no NL files."""
    from perishopt.solvers.backends.with_pyomo import pyomo_solver, registered_names

    if name not in registered_names():
        return None
    solver = pyomo_solver(name)
    return KnownSolver("a Pyomo solver", solver.configure, solver.version)


def _hint(name: str) -> str:
    if os.path.isfile(name):
        return f"For the file in this folder, write {os.path.join(os.curdir, name)}."
    matches = get_close_matches(name[:60].lower(), KNOWN, n=1, cutoff=0.7)
    return f"Did you mean '{matches[0]}'?" if matches else _choices()


def _choices() -> str:
    return f"Choose from: {', '.join(KNOWN)}."

"""A solver with its options, as the worker gets it and as `settings.json` records it."""

import base64
import hashlib
import inspect
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle

from perishopt.instances.errors import InstanceError
from perishopt.solvers.backends import Options, Solver

_IN_EVERY_PROCESS = ("pyomo", "perishopt", "builtins", "abc", "typing")


@dataclass(frozen=True)
class Configuration:
    """A solver on the NLP, or a strategy on the GDP model. `name` is what its rows call it."""

    name: str
    solver: str | None
    strategy: str | None = None
    options: Options = field(default_factory=dict, hash=False)
    verbose: bool = False
    code: str | None = None  # the user's function or Pyomo solver class, pickled by this process for its worker

    def resolved(self) -> Solver | None:
        """What `configure` takes. The user's Pyomo solver is registered in this process first."""
        if self.code is None:
            return self.solver
        is_class, own = pickle.loads(base64.b64decode(self.code))
        if not is_class:
            return own
        from pyomo.environ import SolverFactory

        SolverFactory.register(self.solver)(own)
        return self.solver


@dataclass(frozen=True)
class Identity:
    """What tells a configuration from another of the same name. Runs are reused only if all of it agrees."""

    version: str
    options: Options = field(default_factory=dict)  # all that the solver gets, with our defaults
    sha256: str | None = None  # of its executable, or of the user's code
    has_own_options: bool = False


def own_code(solver: Solver) -> Callable[..., object] | None:
    """A function, or the Pyomo solver class that the user has registered under a name. A new process has neither."""
    if callable(solver):
        return solver
    from pyomo.environ import SolverFactory

    if not isinstance(solver, str) or solver not in SolverFactory:
        return None
    registered = SolverFactory.get_class(solver)
    modules = {part.__module__.partition(".")[0] for part in getattr(registered, "__mro__", [registered])}
    return registered if modules - set(_IN_EVERY_PROCESS) else None


def packed(name: str, solver: Solver, own: Callable[..., object]) -> str:
    """The user's code as text for the worker."""
    try:
        return base64.b64encode(cloudpickle.dumps((own is not solver, own))).decode()
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise InstanceError(
            f"solver: {name} cannot be sent to the process that runs it ({error}). Define it in a module that can be "
            "imported, or keep open files, locks and the like out of it."
        ) from None


def digest(program: Path | None, own: Callable[..., object] | None, code: str | None) -> str | None:
    """The SHA-256 of an executable. For the user's code it covers the pickle, and the file that defines it."""
    files = [program] if program else []
    if own is not None:
        inner = getattr(own, "func", own)
        with suppress(TypeError, OSError):  # a built-in function has no file, nor has a notebook
            files.append(
                Path(inspect.getfile(inner if inspect.isroutine(inner) or inspect.isclass(inner) else type(inner)))
            )
    if not (files or code):
        return None
    total = hashlib.sha256((code or "").encode())
    for path in filter(os.path.isfile, files):
        try:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: total)
        except OSError as error:
            raise InstanceError(
                f"{path}: cannot be read ({error.strerror}), and so not told from another build."
            ) from None
    return total.hexdigest()

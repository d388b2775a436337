"""Register `perishopt.ipopt` with Pyomo without importing Pyomo, which takes most of a second."""

import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyomo.opt import OptSolver

_FACTORY_MODULE = "pyomo.opt.base.solvers"


def _make_solver(**options: Any) -> "OptSolver":
    from perishopt.solvers.pyomo_solver import EmbeddedIpopt

    return EmbeddedIpopt(**options)


def _register(module: ModuleType) -> None:
    module.SolverFactory.register("perishopt.ipopt", doc="Ipopt in process, from CasADi's wheel")(_make_solver)


class _RegisterOnImport:
    """An import hook that waits for Pyomo's solver factory, and then removes itself."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != _FACTORY_MODULE:
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _register(module)

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


def register_with_pyomo() -> None:
    """Register the solver now if Pyomo is imported, and otherwise when it is."""
    if _FACTORY_MODULE in sys.modules:
        _register(sys.modules[_FACTORY_MODULE])
    else:
        sys.meta_path.insert(0, _RegisterOnImport())

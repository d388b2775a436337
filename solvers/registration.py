"""Register `perishopt.ipopt` with Pyomo without importing Pyomo, which takes most of a second."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FACTORY_MODULE = "pyomo.opt.base.solvers"


def _make_solver(**options: Any) -> Any:
    from perishopt.solvers.pyomo_solver import EmbeddedIpopt

    return EmbeddedIpopt(**options)


def _register(module: ModuleType) -> None:
    module.SolverFactory.register("perishopt.ipopt", doc="Ipopt in process, from CasADi's wheel")(_make_solver)


class _RegisterOnImport:
    """An import hook that waits for Pyomo's solver factory, and then removes itself."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _FACTORY_MODULE:
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _register(module)

        spec.loader.exec_module = execute_and_register
        return spec


def register_with_pyomo() -> None:
    if _FACTORY_MODULE in sys.modules:
        _register(sys.modules[_FACTORY_MODULE])
    else:
        sys.meta_path.insert(0, _RegisterOnImport())

"""The solvers that have a name of their own. Nothing heavy is imported until one is asked for."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path
from typing import TYPE_CHECKING

from perishopt.solvers.backends import locate

if TYPE_CHECKING:
    from perishopt.solvers.local.attempt import Backend


@dataclass(frozen=True)
class KnownSolver:
    """How to make a solver's back end and find its version. Both raise ImportError if it is not installed."""

    description: str
    make: Callable[[], "Backend"]
    version: Callable[[], str]
    install: str = "pip install --force-reinstall casadi"


def _compact(module: str, function: str = "solve") -> Callable[[], "Backend"]:
    def make() -> "Backend":
        from perishopt.solvers.backends.compact import OnCompact

        return OnCompact(getattr(import_module(f"{__package__}.{module}"), function))

    return make


def _embedded() -> "Backend":
    from perishopt.solvers.local.ipopt import Ipopt

    return Ipopt()


def _plugin(description: str, plugin: str, version: Callable[[], str]) -> KnownSolver:
    """A solver inside CasADi. Not every wheel has them all: that for Linux on ARM lacks SLEQP."""

    def require() -> None:
        import casadi

        if not casadi.has_nlpsol(plugin):
            raise ImportError(f"this build of CasADi lacks {plugin}")

    def make() -> "Backend":
        from perishopt.solvers.backends.compact import OnCompact
        from perishopt.solvers.backends.with_casadi import Plugin

        require()
        return OnCompact(Plugin(plugin))

    def checked_version() -> str:
        require()
        return version()

    return KnownSolver(description, make, checked_version, f"a build of CasADi that has the plugin {plugin}")


def _from_wheel(title: str, file: str, pattern: str) -> Callable[[], str]:
    """The version in a header or pkg-config file of CasADi's wheel. CasADi has no call for its solvers' versions."""

    def version() -> str:
        path = Path(str(metadata.distribution("casadi").locate_file(f"casadi/{file}")))
        parts = re.findall(pattern, path.read_text(errors="replace")) if path.is_file() else []
        return f"{title} {'.'.join(parts)} ({_casadi()})" if parts else _casadi()

    return version


def _casadi() -> str:
    return f"CasADi {metadata.version('casadi')}"


def _scipy() -> str:
    return f"SciPy {metadata.version('scipy')}"


def _cyipopt() -> str:
    import cyipopt

    return f"Ipopt {'.'.join(map(str, cyipopt.IPOPT_VERSION))} (cyipopt {cyipopt.__version__})"


def _scip() -> "Backend":
    from perishopt.solvers.backends.with_scip import solve

    return solve


def _scip_version() -> str:
    import pyscipopt

    scip = pyscipopt.Model()
    number = f"{scip.getMajorVersion()}.{scip.getMinorVersion()}.{scip.getTechVersion()}"
    return f"SCIP {number} (PySCIPOpt {pyscipopt.__version__})"


def from_executable(description: str, find: Callable[[], Path | None], install: str = "") -> KnownSolver:
    """A program that reads NL files, at the path that `find` gives."""

    def path() -> Path:
        found = find()
        if found is None:
            raise ImportError("its executable was not found")
        return found

    def make() -> "Backend":
        found = path()
        from perishopt.solvers.backends.compact import OnCompact
        from perishopt.solvers.backends.executable import Executable

        return OnCompact(Executable(found))

    return KnownSolver(description, make, lambda: locate.version_of(path()), install)


_PKG_CONFIG = r"(?m)^Version: *(\S+)"
KNOWN = {
    "ipopt": KnownSolver(
        "interior point, embedded; the default", _embedded, _from_wheel("Ipopt", "pkgconfig/ipopt.pc", _PKG_CONFIG)
    ),
    "cyipopt": KnownSolver(
        "the system's Ipopt library",
        _compact("with_cyipopt"),
        _cyipopt,
        "apt-get install build-essential pkg-config coinor-libipopt-dev liblapack-dev && pip install '.[cyipopt]'",
    ),
    "idaes": from_executable(
        "the ipopt executable, from IDAES or on PATH",
        locate.idaes_ipopt,
        "pip install idaes-pse && idaes get-extensions",
    ),
    "pounce": from_executable(
        "interior point, an NL executable", lambda: locate.find_executable("pounce"), "pip install pounce-solver"
    ),
    "uno": _plugin("filter SQP", "uno", _from_wheel("Uno", "include/uno/Uno_C_API.h", r"UNO_VERSION_[A-Z]+ = (\d+)")),
    "sleqp": _plugin("successive LP and EQP", "sleqp", _from_wheel("SLEQP", "pkgconfig/sleqp.pc", _PKG_CONFIG)),
    "sqp": _plugin("line-search SQP", "sqpmethod", _casadi),
    "slsqp": KnownSolver("dense quasi-Newton SQP", _compact("with_scipy", "slsqp"), _scipy, "pip install scipy"),
    "trust-constr": KnownSolver(
        "trust-region interior point", _compact("with_scipy", "trust_constr"), _scipy, "pip install scipy"
    ),
    "scip": KnownSolver("spatial branch and bound", _scip, _scip_version, "pip install '.[scip]'"),
}

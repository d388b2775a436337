"""The solvers that have a name of their own. Nothing heavy is imported until one is asked for."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path

from perishopt.solvers.backends import locate
from perishopt.solvers.backends.configured import Configured, Options

# It takes the user's options, and whether the solver is to print its log.
Configure = Callable[[Options, bool], Configured]


@dataclass(frozen=True)
class KnownSolver:
    """How to configure a solver's back end and find its version. Both raise ImportError if it is not installed."""

    description: str
    configure: Configure
    version: Callable[[], str]
    install: str = "pip install --force-reinstall casadi"


def _in_module(module: str, function: str = "configure") -> Configure:
    return lambda options, verbose: getattr(import_module(f"{__package__}.{module}"), function)(options, verbose)


def _plugin(description: str, plugin: str, version: Callable[[], str]) -> KnownSolver:
    """A solver inside CasADi. Not every wheel has them all: that for Linux on ARM lacks SLEQP."""

    def require() -> None:
        import casadi

        if not casadi.has_nlpsol(plugin):
            raise ImportError(f"this build of CasADi lacks {plugin}")

    def configure(options: Options, verbose: bool) -> Configured:
        from perishopt.solvers.backends import with_casadi

        require()
        return with_casadi.configure(plugin, options, verbose)

    def checked_version() -> str:
        require()
        return version()

    return KnownSolver(description, configure, checked_version, f"a build of CasADi that has the plugin {plugin}")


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

    def configure(options: Options, verbose: bool) -> Configured:
        found = path()
        from perishopt.solvers.backends.ampl import executable

        return executable.configure(found, options, verbose)

    return KnownSolver(description, configure, lambda: locate.version_of(path()), install)


_PKG_CONFIG = r"(?m)^Version: *(\S+)"
KNOWN = {
    "ipopt": KnownSolver(
        "interior point, embedded; the default",
        _in_module("with_casadi", "embedded_ipopt"),
        _from_wheel("Ipopt", "pkgconfig/ipopt.pc", _PKG_CONFIG),
    ),
    "cyipopt": KnownSolver(
        "the system's Ipopt library",
        _in_module("with_cyipopt"),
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
    "slsqp": KnownSolver("dense quasi-Newton SQP", _in_module("with_scipy", "slsqp"), _scipy, "pip install scipy"),
    "trust-constr": KnownSolver(
        "trust-region interior point", _in_module("with_scipy", "trust_constr"), _scipy, "pip install scipy"
    ),
    "scip": KnownSolver("spatial branch and bound", _in_module("with_scip"), _scip_version, "pip install '.[scip]'"),
}

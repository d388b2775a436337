"""Options written for the Ipopt executable, checked and turned into what CasADi's Ipopt takes."""

import io
import math
import os
import re
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from functools import cache
from numbers import Real

import casadi as ca

Options = Mapping[str, object]

# What only the executable knows: other names for two options, and options that concern its files.
SYNONYMS = {"maxit": "max_iter", "outlev": "print_level"}
_FILE_OPTIONS = ("halt_on_ampl_error", "wantsol", "solver")
_TYPES = {"string": 'text, such as "yes" or "no" for a switch', "int": "a whole number", "double": "a number"}
_LARGEST_INTEGER = 2**31 - 1


def ipopt_options(*sources: Options) -> dict[str, object]:
    """A later source overrides an earlier. Raises a `ValueError` that names an option that is not right."""
    given = {}
    for source in sources:
        for key, setting in source.items():
            name = str(key).removeprefix("OF_")  # Pyomo's mark for an option that goes through a file
            if setting is not None and name not in _FILE_OPTIONS:
                given[SYNONYMS.get(name, name)] = setting
    options = {name: _typed(name, setting) for name, setting in given.items()}
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"  # `PlainNLP` has applied the user's factors
    return options


def refused_option(options: Options) -> ValueError | None:
    """The error for the first option whose value Ipopt does not allow. Ipopt itself says only that there is one."""
    for name, setting in options.items():
        if _complaint(name, setting):
            return ValueError(f"Ipopt refused an option: {name} cannot be {setting!r}.")
    return None


def _typed(name: str, setting: object) -> object:
    """A setting in its option's own type. Scripts for the executable often give numbers as text."""
    kind = _type_of(name)
    if kind == "string":
        if isinstance(setting, str | os.PathLike):
            return str(os.fspath(setting))
    elif isinstance(setting, str | Real) and not isinstance(setting, bool):
        with suppress(ValueError, OverflowError):
            number = float(setting)
            if kind == "double" and not math.isnan(number):
                return number
            if number.is_integer() and abs(number) <= _LARGEST_INTEGER:
                return int(number)
    raise ValueError(f"Ipopt refused an option: {name} takes {_TYPES[kind]}, not {setting!r:.60}.")


@cache
def _type_of(name: str) -> str:
    """CasADi does not list Ipopt's options, but it names the type that it wanted when it is given a list."""
    found = re.search(r"is_(string|int|double)\(\)", _complaint(name, [0.5, 0.5]))
    if found is None:
        raise ValueError(f"Ipopt refused an option: there is no option {name:.60}.")
    return found[1]


def _complaint(name: str, setting: object) -> str:
    """CasADi's error for one option on a trivial problem; empty if it has none."""
    x = ca.SX.sym("x")
    try:
        with redirect_stdout(io.StringIO()):
            ca.nlpsol("probe", "ipopt", {"x": x, "f": x}, {"ipopt": {"option_file_name": "", name: setting}})
    except RuntimeError as error:
        return str(error)
    return ""

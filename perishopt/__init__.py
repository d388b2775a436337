"""Exact models of inventory that decays, solved over every case and checked independently."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from perishopt._version import VERSION

if TYPE_CHECKING:
    from perishopt.auditing import audit
    from perishopt.comparison import compare
    from perishopt.fitting import fit_decay, fit_demand
    from perishopt.instances.errors import InstanceError, InstanceWarning
    from perishopt.instances.files.loading import load
    from perishopt.instances.laws import DecayLaw, DemandLaw, ShortageLaw
    from perishopt.instances.records.forecasts import with_forecast
    from perishopt.instances.schema import Instance
    from perishopt.ordering import order, replay
    from perishopt.planning import plan, plan_deliveries
    from perishopt.results import Evaluation, Result
    from perishopt.solving import build_model, evaluate, solve
    from perishopt.studies import sensitivity, sweep

__version__ = VERSION
__all__ = [
    "DecayLaw",
    "DemandLaw",
    "Evaluation",
    "Instance",
    "InstanceError",
    "InstanceWarning",
    "Result",
    "ShortageLaw",
    "audit",
    "build_model",
    "compare",
    "evaluate",
    "fit_decay",
    "fit_demand",
    "load",
    "order",
    "plan",
    "plan_deliveries",
    "replay",
    "sensitivity",
    "solve",
    "sweep",
    "with_forecast",
]

# Names are imported on first use, so that the command starts without Pyomo or pandas.
_HOMES = {
    "auditing": ("audit",),
    "comparison": ("compare",),
    "fitting": ("fit_decay", "fit_demand"),
    "ordering": ("order", "replay"),
    "planning": ("plan", "plan_deliveries"),
    "studies": ("sensitivity", "sweep"),
    "solving": ("build_model", "evaluate", "solve"),
    "instances.errors": ("InstanceError", "InstanceWarning"),
    "instances.files.loading": ("load",),
    "instances.laws": ("DecayLaw", "DemandLaw", "ShortageLaw"),
    "instances.records.forecasts": ("with_forecast",),
    "instances.schema": ("Instance",),
    "results": ("Evaluation", "Result"),
}


if not TYPE_CHECKING:  # a type checker reads the imports above, and so knows a misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"perishopt.{module}"), name)
        raise AttributeError(f"module 'perishopt' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# In a checkout, three sub-packages stand at the root. Git on Windows turns the links to them into text files.
if not os.path.isdir(os.path.join(os.path.dirname(__file__), "solvers")):
    __path__.append(os.path.dirname(os.path.dirname(__file__)))

import_module("perishopt.solvers.registration").register_with_pyomo()

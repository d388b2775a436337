"""Formulas as Python's own syntax trees, and the built-in laws as formulas. It imports nothing from perishopt."""

import ast
import re
from copy import deepcopy

DEMAND = {
    "constant": "{rate}",
    "linear": "{rate} + {slope}*{t}",
    "quadratic": "{rate} + {slope}*{t} + {curvature}*{t}^2",
    "exponential": "{rate}*exp({growth}*{t})",
    "price": "{rate} - {price_slope}*price",
}
HAZARD = {
    "constant": "{rate}",
    "weibull": "{scale}*{shape}*(age - {location})^({shape} - 1)",
    "log_gamma": "{scale}*{shape}*exp({shape}*age)",
    "weibull_density": "{scale}*{shape}*age^({shape} - 1)*exp(-{scale}*age^{shape})",
}
SHARE = {
    "full": "1 + 0*wait",
    "constant": "{fraction}",
    "reciprocal": "1/(1 + {impatience}*wait)",
    "exponential": "exp(-{impatience}*wait)",
}


def to_python(formula):
    """`if` and `lambda` gain an underscore, and the dot of a key becomes two."""
    text = re.sub(r"\b(if|lambda)\b", r"\1_", str(formula).replace("^", "**"))
    return ast.parse(re.sub(r"(?<=[a-z])\.(?=[a-z])", "__", text), mode="eval")


def from_python(text):
    return re.sub(r"\b(if|lambda)_\b", r"\1", text).replace("__", ".")


def _written(law, formulas, **defaults):
    kind = law.get("kind", "constant" if law.keys() & {"rate", "fraction"} else "full")
    return formulas[kind].format(**defaults | {key: f"({value})" for key, value in law.items()})


def _hazard(law):
    location = law.get("location", 0)
    hazard, onset = _written(law, HAZARD, location=0), law.get("onset", location and f"max({location}, 0)")
    return {"rate": f"if(age <= {onset}, 0, {hazard})" if onset else hazard}


def as_formulas(tables):
    """The same instance without a `kind`, `ramp_end`, `onset`, `multiple` or `holding_slope`."""
    tables = deepcopy(tables)
    demand, costs = tables["demand"], tables["costs"]
    clock = f"min(t, {demand['ramp_end']})" if "ramp_end" in demand else "t"
    if demand.get("kind") == "price" and "value" not in tables.setdefault("price", {}):
        tables["price"] = {"min": 0, "max": demand["rate"] / demand["price_slope"]} | tables["price"]
    tables["demand"] = {"rate": _written(demand, DEMAND, t=clock, slope=0, curvature=0)}
    tables["demand"] |= {"deviation": demand["deviation"]} if "deviation" in demand else {}
    for table in (tables, tables.get("rented", {})):
        if "decay" in table:
            table["decay"] = _hazard(table["decay"])
    if "shortage" in tables:
        tables["shortage"] = {"fraction": _written(tables["shortage"], SHARE)}
    if "multiple" in tables.get("production", ()):
        tables["production"] = {"rate": f"{tables['production']['multiple']} * demand"}
    if slope := costs.pop("holding_slope", 0):
        costs["holding"] = f"({costs.get('holding', 0)}) + ({slope})*t"
    return tables

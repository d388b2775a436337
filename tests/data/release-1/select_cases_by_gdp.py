"""Let a GDP method choose the case: through `solve`, and on the Pyomo model with a disjunction of our own."""

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import perishopt
from perishopt.solvers.strategies import prepare

# Should stock run out before or after it starts to decay? Enumeration solves each case in turn.
enumerated = perishopt.solve("weibull3-a")
print(enumerated.cases[["case", "objective"]].to_string(index=False))

# The transformations leave that choice to Bonmin. `strategy` holds what it found by itself.
for name in ("bigm", "hull"):
    found = perishopt.solve("weibull3-a", strategy=name).strategy
    print(f"{name}: {found['objective']:.2f}, {found['case']}; the optimum: {found['found_optimum']}")


def small_or_large_lots(model):
    model.order_quantity.bounds = (0, 10_000)  # big-M needs them
    model.lot_size = Disjunction(expr=[[model.order_quantity <= 1000], [model.order_quantity >= 1500]])


# On the model itself there is no independent check, and no case search to compare with.
model = perishopt.build_model("weibull3-a", extend=small_or_large_lots)
claimed = prepare(model, "bigm")(60)
print(f"With the lot rule: {claimed.claim}, order {pyo.value(model.order_quantity):.0f} at {claimed.objective:.2f}")

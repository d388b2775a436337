"""Plan a table of items under a shared capacity and budget.

    minimise Σᵢ fᵢ(xᵢ)  subject to  Σᵢ uᵢ(xᵢ) ≤ b

xᵢ is item i's policy, fᵢ its loss (its cost, or its profit negated), and uᵢ its use of the limits b (`limits.py`).
`decomposition/` relaxes the limits with Lagrange multipliers, and `joint/` solves one model of all items. Both reach
the engine only through `subproblems/`. `table.py` defines the columns of `Plan.table`, `orders.py` those of the order
sheet, and `summary.py` the totals that the terminal and the report show. `calendars.py` plans items on a calendar.
"""

from perishopt.planning.api import build_joint_model, plan
from perishopt.planning.calendars import DeliveryPlan, plan_deliveries
from perishopt.planning.result import Plan

__all__ = ["DeliveryPlan", "Plan", "build_joint_model", "plan", "plan_deliveries"]

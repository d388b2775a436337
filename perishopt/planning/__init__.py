"""Plan a table of items under a shared capacity and budget.

    minimise Σᵢ fᵢ(xᵢ)  subject to  Σᵢ uᵢ(xᵢ) ≤ b

xᵢ is item i's policy, fᵢ its loss (its cost, or its profit negated), and uᵢ its use of the limits b (`limits.py`).
`decomposition/` relaxes the limits with Lagrange multipliers, and `joint/` solves one model of all items. Both reach
the engine only through `subproblems/`. `table.py` defines the columns of `Plan.table`, `orders.py` those of the order
sheet, and `summary.py` the totals that the terminal and the report show.
"""

from perishopt.planning.api import build_joint_model, plan
from perishopt.planning.result import Plan

__all__ = ["Plan", "build_joint_model", "plan"]

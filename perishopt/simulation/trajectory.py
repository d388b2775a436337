"""Stock and backlog over one cycle, as a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from perishopt.instances.schema import Instance
from perishopt.simulation.dynamics import Cells, Dynamics
from perishopt.simulation.policies import Policies

if TYPE_CHECKING:
    import pandas as pd

_CELLS = 1024
_KEPT = 8  # one edge in this many becomes a row


def trajectory(instance: Instance, policy: Mapping[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    dynamics, policies = Dynamics(instance, _CELLS), Policies.of([policy])
    parts = []

    def add(phase: str, cells: Cells, own: Any = 0.0, rented: Any = 0.0, backlog: Any = 0.0) -> None:
        time = cells.edges[0]
        if time[-1] > time[0]:
            columns = {"time": time, "stock": own + rented, "own": own, "rented": rented, "backlog": backlog}
            demand = np.broadcast_to(dynamics.demand(policies.price, time), time.shape)
            parts.append(pd.DataFrame(columns | {"demand": demand, "phase": phase}).iloc[::_KEPT])

    with np.errstate(all="ignore"):
        if instance.production:
            rising = dynamics.producing(policies)
            add("producing", rising.cells, own=rising.levels[0])
        elif instance.rented:
            rented, idle = dynamics.renting(policies)
            add("rented", rented.cells, own=idle[0], rented=rented.levels[0])
        drawing = dynamics.drawing(policies)
        add("drawing", drawing.cells, own=drawing.levels[0])
        if instance.shortage:
            cells, _, accepted = dynamics.short(policies)
            add("short", cells, backlog=np.append(0.0, np.cumsum(accepted * cells.width)))
            if instance.production:
                recovery = dynamics.recovering(policies)
                add("recovering", recovery.cells, backlog=recovery.levels[0])
    return pd.concat(parts, ignore_index=True)

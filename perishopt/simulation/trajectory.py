"""Stock and backlog over one cycle, as a table."""

from typing import TYPE_CHECKING

import numpy as np

from perishopt.instances.data import data_of
from perishopt.instances.formulas.tree import Node
from perishopt.instances.schema import Instance
from perishopt.simulation.completion import partial_of
from perishopt.simulation.dynamics import Dynamics, with_backlog
from perishopt.simulation.policies import Policy
from perishopt.simulation.pricing import Priced, best_of

if TYPE_CHECKING:
    import pandas as pd

_CELLS = 1024
_KEPT = 8  # one edge in this many becomes a row


def _priced(instance: Instance, policy: Policy) -> Priced:
    data = data_of(instance)
    return best_of(data, partial_of(data, policy))


def breakpoints_under(instance: Instance, policy: Policy) -> dict[float, str]:
    """The times after 0 at which a law changes under a policy, in order, each with its name."""
    data = data_of(instance)
    named = dict(data.breakpoints)
    if moving := data.equations.moving:
        details = _priced(instance, policy).details
        for index, tree in enumerate(moving):
            if (time := float(details[f"moving.{index}"][0])) > 0:
                named[time] = " and ".join(filter(None, [named.get(time), data.equations.breakpoints[tree]]))
    return dict(sorted(named.items()))


def trajectory(instance: Instance, policy: Policy) -> "pd.DataFrame":
    import pandas as pd

    priced = _priced(instance, policy)
    dynamics, demand = Dynamics(priced.data, priced.policies, _CELLS), priced.data.equations.demand
    parts = []
    with np.errstate(all="ignore"):
        phases = dynamics.stocked_phases()
        if instance.shortage:
            short, _, share = dynamics.short()
            phases += [with_backlog(short, share), *([dynamics.recovering()] if instance.production else [])]
        for phase in phases:
            time = phase.cells.edges[0]
            if time[-1] > time[0]:
                own, rented, backlog = (np.ravel(phase.levels(run) + 0 * time) for run in ("own", "rented", "backlog"))
                columns = {"time": time, "stock": own + rented, "own": own, "rented": rented, "backlog": backlog}
                rates = {"demand": _demand(dynamics, demand, time, own + rented), "phase": phase.name}
                parts.append(pd.DataFrame(columns | rates).iloc[::_KEPT])
    return pd.concat(parts, ignore_index=True)


def _demand(dynamics: Dynamics, demand: Node, time: np.ndarray, stock: np.ndarray) -> np.ndarray:
    return np.ravel(dynamics.at(demand, time, np.maximum(stock, 0.0)) + 0 * time)

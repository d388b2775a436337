"""Stock and backlog over one cycle, as a table."""

from typing import TYPE_CHECKING

import numpy as np

from perishopt.instances.data import data_of
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.description import BACKLOG
from perishopt.instances.stocks.presets import WAREHOUSES
from perishopt.simulation.completion import partial_of
from perishopt.simulation.dynamics import Dynamics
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
    data, parts = priced.data, []
    dynamics = Dynamics(data, priced.policies)
    with np.errstate(all="ignore"):
        for link in data.chain.links:
            run = dynamics.run(link, _CELLS)
            time = np.ravel(dynamics.start_of(link) + run.cells.ages)
            if time[-1] > time[0]:
                levels = {
                    s: np.ravel(run.paths[s].edges) if s in run.paths else 0 * time for s in (*WAREHOUSES, BACKLOG)
                }
                stock = sum(levels[each] for each in WAREHOUSES)
                demand = np.ravel(dynamics.at(data.equations.demand, time, np.maximum(stock, 0.0)) + 0 * time)
                columns = {"time": time, "stock": stock, **levels, "demand": demand, "phase": link.name}
                parts.append(pd.DataFrame(columns).iloc[::_KEPT])
    return pd.concat(parts, ignore_index=True)

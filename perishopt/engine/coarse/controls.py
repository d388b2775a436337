"""The values at which the coarse search tries the decisions that are not times."""

import math

import numpy as np

from perishopt.instances.data import Data
from perishopt.instances.equations.trees import Control
from perishopt.instances.formulas.tree import Node
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.numerics import Array, find_root
from perishopt.simulation.policies import Policies
from perishopt.solvers.global_search.box import Box, Range

_LEFT_OVER = np.append(0.0, 4.0 ** np.arange(-2, 4))  # relative to the usual order
_VAST_LEFT_OVER = np.array([1e3, 1e5, 1e9, 1e14])  # for gains that grow faster than the stock
_MOST_SAMPLES = 64


def free_controls(data: Data) -> dict[str, Control]:
    """Those that have a range to search. What is written off follows from the order."""
    return {name: c for name, c in data.controls.items() if c.lowest < c.highest and name != "written_off"}


def sample_controls(data: Data, usual_order: float = 0.0, most: int = _MOST_SAMPLES) -> dict[str, Array]:
    """Columns of equal length, or of one value. Stock is left over in proportion to `usual_order`."""
    columns, left = _usual_sample(data, usual_order, most), free_controls(data).get("ending_stock")
    if usual_order and not left and surplus_may_pay(data):
        return _with_surplus(columns, usual_order * np.append(_LEFT_OVER[2:], _VAST_LEFT_OVER))
    if not (usual_order and left) or data.equations.is_elementary or data.instance.limits.capacity is not None:
        return columns
    vast = usual_order * _VAST_LEFT_OVER
    more = {name: np.resize(levels, len(vast)) for name, levels in columns.items()} | {"ending_stock": vast}
    return {name: np.append(levels, more[name]) if len(levels) > 1 else levels for name, levels in columns.items()}


def surplus_may_pay(data: Data) -> bool:
    """Whether it can pay to order more than the rules ask and write it off, since stock drives demand."""
    free = "written_off" in data.controls and "fix.order_quantity" not in data.numbers
    return free and "stock" in data.equations.demand.names


def _with_surplus(columns: dict[str, Array], amounts: Array) -> dict[str, Array]:
    """The sample with nothing written off, and then each of these amounts at a few of its places."""
    count = max(map(len, columns.values()), default=1)
    few = np.unique(np.linspace(0, count - 1, 5)[1:].astype(int))
    places = np.append(np.arange(count), np.tile(few, len(amounts)))
    longer = {name: levels[places] if len(levels) > 1 else levels for name, levels in columns.items()}
    return longer | {"written_off": np.append(np.zeros(count), amounts.repeat(len(few)))}


def _usual_sample(data: Data, usual_order: float, most: int) -> dict[str, Array]:
    free = {name: c for name, c in free_controls(data).items() if usual_order or math.isfinite(c.highest)}
    columns = {name: np.array([c.lowest]) for name, c in data.controls.items() if name != "written_off"}
    if not free:
        return columns
    if len(free) == 1:
        ((name, control),) = free.items()
        levels = _range_of(control, usual_order, 6 if data.equations.is_elementary else 12).levels
        # Where output meets demand, a run that never stops needs no stock and no set-ups. Where demand is zero,
        # so is every cost of stock. No search along a grid would hit either.
        rates = [data.equations.surplus] if data.chain.has_run else []
        rates += [] if data.equations.is_elementary else [data.equations.demand]
        zeros = [_where_zero(rate, data, columns, name) for rate in rates]
        return columns | {name: np.unique(np.concatenate([levels, *zeros]))}
    box = Box({name: _range_of(control, usual_order, 8) for name, control in free.items()})
    points = box.sample(min(16 * len(free), most), np.random.default_rng(0))
    # Under careless bounds, nearly every point overspends on something. So some leave out all that may be 0.
    plain = np.stack([each.at(np.linspace(0.05, 0.85, len(points) // 3)) for each in box.ranges], 1)
    optional = [name in data.instance.decisions.named and control.lowest == 0 for name, control in free.items()]
    if any(optional):
        plain = np.unique(np.where(optional, 0.0, plain), axis=0)
        points[: len(plain)] = plain
    return columns | dict(zip(free, points.T, strict=True))


def _range_of(control: Control, usual_order: float, count: int) -> Range:
    if math.isinf(control.highest):
        return Range(usual_order * _LEFT_OVER, np.linspace(0, 1, len(_LEFT_OVER)))
    return Range.between(control.lowest, control.highest, count, control.integer)


def _where_zero(rate: Node, data: Data, columns: dict[str, Array], name: str) -> Array:
    """The value of a control at which a rate changes its sign at the cycle's start, if there is one."""
    control = data.controls[name]
    if name not in rate.names or math.isinf(control.highest) or control.integer:
        return np.zeros(0)
    times = dict.fromkeys(data.chain.times, np.ones(1))

    def at(level: Array) -> Array:
        dynamics = Dynamics(data, Policies(columns | times | {name: level}))
        return np.broadcast_to(np.ravel(dynamics.at(rate, 0.0)), np.shape(level))  # its branch may lack the control

    with np.errstate(all="ignore"):
        ends = np.array([control.lowest, control.highest])
        first, last = at(ends)
        if not first * last < 0:
            return np.zeros(0)
        rising, slope = np.sign(last), abs(last - first) / np.ptp(ends)
        return find_root(lambda level: (rising * at(level), slope), ends[:1], ends[0], ends[1], 1e-15, secant=True)

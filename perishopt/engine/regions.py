"""The region and the meshes for a search around one policy."""

import math

import numpy as np

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.problem import Problem
from perishopt.formulations.layout import Layout, Mesh, Region
from perishopt.instances.schema import Instance, decay_laws, price_range, storage_options
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies

_SHORTER, _LONGER = 70.0, 17.0
_MORE_HAZARD = 8.0  # the region ends where this much more decay has accumulated: stock needed grows as e^8
_APPROACH = np.exp2(np.linspace(-56, 0, 449))
_ELEMENT_HAZARD = 12  # forward through a production run, one element cannot follow more than about e^12
MOST_ELEMENTS = 48


def layout_around(problem: Problem, centre: Sample) -> Layout:
    instance, priced, index = problem.instance, centre.priced, centre.index
    time = centre.policy["cycle_length"]
    costs = {name: abs(float(amount[index])) for name, amount in priced.costs.items()}
    money = sum(costs.values()) + (abs(float(priced.revenue[index])) if instance.objective == "profit" else 0.0)
    # Purchases hardly change with the policy, and would make the objective look flat.
    movable = max((sum(costs.values()) - costs["purchase"]) / money, 1e-3) if money else 1.0
    order, lost = (abs(float(priced.quantities[name][index])) for name in ("order_quantity", "lost"))
    prices = price_range(instance) or (0.0, 0.0)
    usual_demand = float(Dynamics(instance, 2).demand(np.array(prices[0]), np.zeros(())))
    quantity = max(order, 1e-2 * lost, 1e-2 * usual_demand * time * (prices[0] < prices[1])) or 1.0
    charged = sum(charge * quantity for charge in vars(problem.charges).values()) if problem.charges else 0.0
    longest_stock, hazard = stock_horizon(instance, centre.policy["stockout"], _LONGER * time)
    region = Region(
        shortest=time / _SHORTER,
        longest=_LONGER * time,
        longest_stock=longest_stock,
        time=time,
        quantity=quantity,
        money=money or 1.0,
        objective=max(movable * centre.gross, 1e-2 * charged) or 1.0,
        price=min(prices[1], 10 * centre.policy.get("price", 0.0) or math.inf) or 1.0,
        last_onset=max(
            [0.0, *(law.starts_at for law in decay_laws(instance).values() if law.starts_at < longest_stock)]
        ),
    )
    elements = min(math.ceil(hazard / _ELEMENT_HAZARD), MOST_ELEMENTS) if instance.production else 1
    return Layout(instance, region, Mesh(8, max(elements, 1)), problem.charges, problem.extend is not None)


def stock_horizon(instance: Instance, stockout: float, longest: float) -> tuple[float, float]:
    """How long stock may be held in the region, and the hazard accumulated by then."""
    options = storage_options(instance)
    laws = [instance.decay] if "own" in options else []
    if instance.rented and options != ("own",):
        laws.append(instance.rented.decay)

    def hazard(times: Array) -> Array:
        with np.errstate(all="ignore"):
            totals = [Dynamics.cumulative(law, times) - Dynamics.cumulative(law, np.zeros(1)) for law in laws]
            return np.fmin(np.min(totals, axis=0), 1e6)

    most = 2 * max(float(hazard(np.array([stockout]))[0]), 0.0) + _MORE_HAZARD
    # Steep decay takes off just after the stockout or an onset, so the times crowd in there.
    origins = [stockout, *(law.starts_at for law in laws if law and stockout < law.starts_at < longest)]
    times = np.sort(np.concatenate([origin + (longest - origin) * _APPROACH for origin in origins]))
    hazards = hazard(times)
    beyond = (hazards > most) & (times > stockout)
    last = int(np.argmax(beyond)) if beyond.any() else -1
    return float(times[last]), float(hazards[last])


def too_stiff(instance: Instance, sample: Sample) -> bool:
    """Whether so much decays during a production run that no mesh could follow it."""
    with np.errstate(all="ignore"):
        start, stop = Dynamics.cumulative(instance.decay, np.array([0.0, sample.policy.get("production_stop", 0.0)]))
    return bool(stop - start > _ELEMENT_HAZARD * MOST_ELEMENTS)


def finer_meshes(first: Mesh) -> list[Mesh]:
    counts = sorted({min(first.elements * factor, MOST_ELEMENTS) for factor in (1, 3, 9, 27)})
    return [first, *(Mesh(12, count) for count in counts)]


def inside(region: Region, policies: Policies, margin: float = 1.0) -> Array:
    """Which policies lie in the region, a factor of `margin` away from its cycle bounds."""
    length = policies.cycle_length
    within = (region.shortest * margin <= length) & (length * margin <= region.longest)
    return within & (policies.stockout <= region.longest_stock)


def on_edge(region: Region, policy: dict[str, float]) -> bool:
    """Whether a bound of the region, which the user did not set, may be what holds the policy."""
    length = policy["cycle_length"]
    near = 0.99
    if "cycles" in policy:  # the next whole number of cycles may be what lies outside
        count = policy["cycles"]
        if length * count / (count + 1) < region.shortest or (
            count > 1 and length * count / (count - 1) > region.longest
        ):
            return True
    return (
        length * near < region.shortest
        or length > near * region.longest
        or policy["stockout"] - region.last_onset > near * (region.longest_stock - region.last_onset)
    )

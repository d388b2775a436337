"""The region and the meshes for a search around one policy."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.coarse.start_grid import FAR, StartGrid
from perishopt.engine.problem import Problem
from perishopt.formulations.decisions import LEFT_OVER
from perishopt.formulations.layout import MOST_LEFT, Charges, Layout, Mesh, Region
from perishopt.instances.formulas.algebra import is_rough
from perishopt.instances.stocks.chain import Chain
from perishopt.simulation.dynamics import Dynamics
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies, side

_SHORTER, _LONGER = 70.0, 17.0
_MORE_HAZARD = 8.0  # the region ends where this much more decay has accumulated: stock needed grows as e^8
_APPROACH = np.exp2(np.linspace(-56, 0, 449))
_LONG_WAITS = 16  # the last of those, from a quarter on
_ELEMENT_HAZARD = 12  # forward through a run of supply, one element cannot follow more than about e^12
MOST_ELEMENTS = 48
_PERIODS_AN_ELEMENT = 2.0
_STIFF, _TOO_STIFF = 20.0, 1e10  # hazards accumulated in a run of supply
_DRAWN_HAZARD = 20.0  # the stock that a stiff run leaves is gone long before this much more has accumulated
_VAST = 1e100
_NUDGE = 1e-4


def layout_around(problem: Problem, centre: Sample) -> Layout:
    data, instance, start = problem.data, problem.instance, centre.start
    laws, time = _laws_under(centre), start["cycle_length"]
    costs = {name: abs(start[f"cost.{name}"]) for name in centre.priced.costs}
    money = sum(costs.values()) + (abs(start["revenue"]) if instance.objective == "profit" else 0.0)
    # Purchases hardly change with the policy, and would make the objective look flat.
    movable = max((sum(costs.values()) - costs["purchase"]) / money, 1e-3) if money else 1.0
    quantity = max(abs(start["order_quantity"]), start["peak_stock"], 1e-2 * abs(start["lost"]))
    if any(control.lowest < control.highest for control in data.controls.values()):
        quantity = max(quantity, 1e-2 * time * data.numbers.get("demand.rate", 0.0))  # a control may stop all sales
    quantity = quantity if quantity > 1e-100 else 1.0
    charges = problem.charges or Charges()
    charged = (charges.peak_stock + charges.order_quantity) * quantity + charges.purchase * costs["purchase"]
    stiff = hazard_of_the_run(centre) > _STIFF
    periods = max(_periods_in(centre), default=0.0)
    resolving = min(max(math.ceil(periods), 1), MOST_ELEMENTS)
    # In a longer cycle, a solver would gain from what the mesh misses of a wave.
    longest = time * (min(max(_PERIODS_AN_ELEMENT * resolving / periods, 2.5), _LONGER) if periods else _LONGER)
    longest_stock, hazard = stock_horizon(centre, longest, 16 if stiff else 2)
    objective = max(movable * centre.gross, 1e-2 * charged) or 1.0
    sizes = {side(index): start[f"size.{side(index)}"] for index in range(len(data.equations.conditions))}
    for name, control in data.controls.items():
        widest = max(abs(control.lowest), abs(control.highest))
        sizes[name] = quantity if name in LEFT_OVER else min(widest, _reach(problem, centre, name, objective))
    region = Region(
        shortest=time / _SHORTER,
        longest=longest,
        longest_stock=longest_stock,
        time=time,
        quantity=quantity,
        money=money or 1.0,
        objective=objective,
        last_onset=max([0.0, *(onset for onset in _onsets(laws).values() if onset < longest_stock)]),
        grading=_grading(laws, time),
        stock_exponent=_stock_exponent(laws, start["stockout"], quantity),
        urgency=_urgency(laws, time),
        sizes={name: size if 1e-100 < size < math.inf else 1.0 for name, size in sizes.items()},
    )
    elements = min(math.ceil(hazard / _ELEMENT_HAZARD), MOST_ELEMENTS) if data.chain.has_run else 1
    if stiff:
        stop = start[data.chain.switch]
        settling = min(_time_to_decay(laws, float(cut), 1.0, stop) for cut in (0.0, *laws.cuts) if cut < stop)
        settling = min(settling, 1 / max(_feedback(centre), 1 / stop))
        draw = max(_time_to_decay(laws, stop, _DRAWN_HAZARD, longest_stock), 2 * (start["stockout"] - stop))
        region, elements = replace(region, settling=settling, longest_draw=draw), 2
    return Layout(data, region, Mesh(8, max(elements, resolving)), problem.charges, problem.extend is not None)


def _periods_in(sample: Sample) -> list[float]:
    """How many periods of each wave a policy's cycle spans, at the pace that the wave has at the cycle's end."""
    data = sample.priced.data
    if not data.equations.wave_angles:
        return []
    laws = Dynamics(data, sample.priced.policies.take([sample.index]))
    ends = laws.policies.cycle_length[:, None] * np.array([1 - _NUDGE, 1])
    with np.errstate(all="ignore"):
        counts = [float(np.ptp(laws.at(angle, ends))) / _NUDGE / math.tau for angle in data.equations.wave_angles]
    return [round(count, 6) for count in counts if 1e-6 < count < math.inf]


def _reach(problem: Problem, centre: Sample, name: str, allowance: float) -> float:
    """How large a control may be. One that matters little is small at the centre only by chance."""
    levels = np.abs(centre.priced.policies[name])
    with np.errstate(all="ignore"):
        good = (problem.loss(centre.priced) <= centre.loss + allowance / 2) & (centre.priced.violation <= 1e-3)
    return max(10 * levels[centre.index], levels[good].max(initial=0.0)) if levels[centre.index] else math.inf


def _laws_under(sample: Sample) -> Dynamics:
    """The laws at one policy's decisions, as functions of a plain array of times."""
    policies = Policies({name: levels[sample.index] for name, levels in sample.priced.policies.items()})
    return Dynamics(sample.priced.data, policies)


def _onsets(laws: Dynamics) -> dict[str, float]:
    return {stock: float(laws.value(hazard.onset)) for stock, hazard in laws.equations.hazards.items()}


def _grading(laws: Dynamics, time: float) -> float:
    """The least power p of at least 3 such that, with time running as s**p, a singular law's integral is s**k."""
    trees = (laws.equations.demand, *(hazard.rate for hazard in laws.equations.hazards.values()))
    rates = [tree for tree in trees if tree and is_rough(tree, {"t"})]
    if not rates:
        return 3.0
    times = np.array([0.0, *laws.cuts])[:, None] + 1e-8 * time * np.array([1.0, 2.0])
    with np.errstate(all="ignore"):
        shapes = np.array([1 + np.diff(np.log2(laws.at(rate, times, 1.0) + 0 * times)) for rate in rates])
    shape = round(float(np.clip(shapes[np.isfinite(shapes)].min(initial=1.0), 0.05, 1.0)), 5)
    return math.ceil(3 * shape) / shape


def _stock_exponent(laws: Dynamics, stockout: float, quantity: float) -> float:
    if not laws.equations.nonlinear_in_stock:
        return 0.0
    with np.errstate(all="ignore"):
        stock = quantity * np.array([1e-14, 2e-14])
        exponent = float(np.diff(np.log2(np.abs(laws.at(laws.equations.demand, stockout / 2, stock)) + 0 * stock))[0])
    return round(exponent, 9) if 1e-3 < exponent < 0.99 else 0.0


def _urgency(laws: Dynamics, time: float) -> float:
    """One over the wait that loses most of the customers, if that is a small part of the cycle and no law says it."""
    share, waits, law = laws.equations.share, time * _APPROACH[:-_LONG_WAITS], laws.data.instance.shortage
    if share is None or "wait" not in share.names or (law and law.urgency):
        return 0.0
    with np.errstate(all="ignore"):
        shares = np.asarray(laws.at(share, time, wait=waits)) + 0 * waits
    return float(1 / waits[shares < shares[0] / math.e].min(initial=math.inf))


def _accumulated(laws: Dynamics, stock: str, times: Array) -> Array:
    """The hazard's integral up to each of some sorted times. Where a formula has left its range, it is vast."""
    with np.errstate(all="ignore"):
        steps = laws.hazard_until(stock, times)
        if steps is None:
            return np.zeros_like(times)
        return np.fmin(np.cumsum(np.where(steps < 0, np.inf, steps) if laws.equations.nonnegative else steps), _VAST)


def _time_to_decay(laws: Dynamics, origin: float, hazard: float, longest: float) -> float:
    """How long after `origin` that much hazard has accumulated in the stock that a run fills; at most `longest`."""
    spans = longest * _APPROACH
    hazards = _accumulated(laws, laws.chain.stocks[0], np.append(origin * _APPROACH, origin + spans))[len(spans) - 1 :]
    return float(spans[hazards[1:] > hazards[0] + hazard].min(initial=longest))


def stock_horizon(sample: Sample, longest: float, growth: float = 2) -> tuple[float, float]:
    """How long stock may be held in the region around a policy, and the hazard accumulated by then.

    That hazard is somewhat over `growth` times the policy's own.
    """
    laws, stockout = _laws_under(sample), sample.start["stockout"]
    stocks = _drawn_on_first(laws.chain)
    if not set(stocks) <= laws.equations.hazards.keys():
        return longest, 0.0
    # Steep decay takes off just after the stockout or an onset, so the times crowd in there.
    origins = [
        stockout,
        *(onset for key, onset in _onsets(laws).items() if key in stocks and stockout < onset < longest),
    ]
    before = stockout * _APPROACH[:: 1 if laws.equations.nonnegative else len(_APPROACH) - 1]
    times = np.sort(np.concatenate([before, *(origin + (longest - origin) * _APPROACH for origin in origins)]))
    hazards = np.min([_accumulated(laws, stock, times) for stock in stocks], axis=0)
    beyond = (hazards > growth * max(hazards[len(before) - 1], 0.0) + _MORE_HAZARD) & (times > stockout)
    last = int(np.argmax(beyond)) if beyond.any() else -1
    pole = laws.equations.nonnegative and hazards[last] >= _VAST
    return float(times[last]), float(hazards[last - 1 if pole else last])


def _drawn_on_first(chain: Chain) -> list[str]:
    """The stock that each option draws on first. It takes whatever a longer cycle needs."""
    firsts = (next(link for link in chain.stocked if link.name != chain.options[word].skips) for word in chain.allowed)
    return list(dict.fromkeys(stock for link in firsts for stock in link.phase.rates))


def hazard_of_the_run(sample: Sample) -> float:
    """The hazard accumulated during a run of supply, with the feedback that acts like one; 0 without a run."""
    if not (chain := sample.priced.data.chain).has_run:
        return 0.0
    stop = sample.policy[chain.switch]
    return float(_accumulated(_laws_under(sample), chain.stocks[0], stop * _APPROACH)[-1]) + stop * _feedback(sample)


def _feedback(sample: Sample) -> float:
    """By how much the surplus of a supply falls with a unit more of stock, near the peak."""
    surplus, peak = sample.priced.data.equations.surplus, sample.start["peak_stock"]
    if "stock" not in surplus.names:
        return 0.0
    with np.errstate(all="ignore"):
        rates = _laws_under(sample).at(
            surplus, sample.policy[sample.priced.data.chain.switch] / 2, peak * np.array([0.99, 1.0])
        )
        return float(np.fmax(-np.diff(rates)[0] / (0.01 * peak), 0.0))


def too_stiff(sample: Sample) -> bool:
    """Whether the stock that a run of supply leaves is gone within the rounding error of its length."""
    return hazard_of_the_run(sample) > _TOO_STIFF


def screening_mesh(layout: Layout, grid: StartGrid) -> Mesh:
    """Elementary laws seldom need all the usual points, and the check says when they do."""
    usual = layout.mesh == Mesh() and layout.region.time <= FAR * grid.centre
    if not usual or not layout.data.equations.is_elementary:
        return layout.mesh
    return Mesh(6 if layout.singular_hazards else 5)


def finer_meshes(layout: Layout) -> list[Mesh]:
    first = layout.mesh
    free_levels = layout.stiff or layout.data.equations.nonlinear_in_stock  # which make large NLPs
    factors = (1, 3, 9) if free_levels else (1, 3, 9, 27, 81)
    return [first, *(Mesh(12, count) for count in sorted({min(first.elements * f, MOST_ELEMENTS) for f in factors}))]


def inside(layout: Layout, policies: Policies, margin: float = 1.0) -> Array:
    """Which policies lie in the region, a factor of `margin` away from its cycle bounds."""
    region, length = layout.region, policies.cycle_length
    within = (region.shortest * margin <= length) & (length * margin <= region.longest)
    for name in region.sizes.keys() & LEFT_OVER:
        within &= policies[name] * margin <= MOST_LEFT * region.sizes[name]
    if region.longest_draw:
        within &= policies.stockout - policies[layout.chain.switch] <= region.longest_draw
    return within & (policies.stockout <= region.longest_stock)


def on_edge(layout: Layout, start: Mapping[str, float]) -> bool:
    """Whether a bound of the region, which the user did not set, may be what holds a policy."""
    region, length, near = layout.region, start["cycle_length"], 0.99
    if "cycles" in start:  # the next whole number of cycles may be what lies outside
        count = start["cycles"]
        if length * count / (count + 1) < region.shortest or (
            count > 1 and length * count / (count - 1) > region.longest
        ):
            return True
    return (
        length * near < region.shortest
        or length > near * region.longest
        or 0 < near * region.longest_draw < start["stockout"] - start.get(layout.chain.switch, 0.0)
        or start["stockout"] - region.last_onset > near * (region.longest_stock - region.last_onset)
        or any(start.get(name, 0.0) > near * MOST_LEFT * region.sizes[name] for name in region.sizes.keys() & LEFT_OVER)
    )

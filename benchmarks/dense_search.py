"""The best policies by brute force on the independent evaluator, over the whole vector of decisions.

A wide random sample seeds an evolution strategy, which keeps the best policy of each kind and time scale. SLSQP then
polishes the leaders. It shares no grid, start or scale with the solver. Of `[fix]` it knows only `cycle_length`.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from perishopt.instances.data import data_of
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.completion import Partial, partial_of
from perishopt.simulation.numerics import Array
from perishopt.simulation.policies import Policies, Policy, side
from perishopt.simulation.pricing import Priced, price_accurately, price_on

NEAR, FAR = 1e-5, 1e5  # cycles beyond these stand for a vanishing and an endless one
FAR_STOCK = 1e12  # and so does this much stock left over
VAST = 1e50  # an order or a sum of money that only an exploding demand reaches
FEASIBLE = 1e-9
SAMPLE, GENERATIONS, PARENTS, CHILDREN, POLISHED = 600, 9, 8, 20, 2
PLANTED = 3  # that are polished
MOST_EVALUATIONS = 30  # in a polish
ROUGH_CELLS, FINE_CELLS = (10, 20), (24, 48, 96)
LENGTH, SHARE, AIDED = "point.length", "point.share", "point.aided"  # no decision can have these names
LEFT_OVER = ("ending_stock", "written_off")
# Rules that hold by the way in which a policy is built, or that have no slope to follow.
BUILT_IN = ("storage", "cycles", "leftover", "event_order", "ordering.step", "stock_balance", "backlog_balance")


@dataclass(frozen=True)
class Found:
    loss: float  # the objective, as something to minimise
    gross: float
    order: float
    policy: dict[str, float | str]
    aided: bool  # whether it descends from the policy that the search was given
    overdrawn: float = field(repr=False)  # how far its stock falls below 0, relatively

    @property
    def sure_loss(self) -> float:
        """The loss without what it gains by that. Where output starts level with demand, the gain is the root of it."""
        return self.loss + math.sqrt(self.overdrawn) * self.gross

    @property
    def extreme(self) -> bool:
        left = float(self.policy.get("ending_stock", 0.0))
        vast = left > FAR_STOCK or max(self.gross, self.order) > VAST
        return vast or not NEAR < float(self.policy["cycle_length"]) < FAR


def dense_search(
    instance: Instance, policy: Policy | None = None, far: bool = False, planted: dict[str, Array] | None = None
) -> list[Found]:
    """Local optima, the best first, each priced accurately and feasible.

    It also searches around `policy`, and from the best of the `planted` ones.
    With `far` it looks harder at endless and vanishing cycles.
    """
    with np.errstate(all="ignore"):
        search = _Search(instance)
        leaders = search.evolve(search.sample(far), search.point_of(policy) if policy else None)
        polished = [search.polish(leaders.take([index])) for index in search.worth_polishing(leaders)]
        polished += [search.polish(point) for point in search.best_of(planted)] if planted else []
        longer = search.endless(leaders) if far else []
        longer += search.lengthened(leaders) if far or instance.objective == "profit" else []
        found = search.confirm(_joined([leaders, *polished, *longer]))
    return sorted(found, key=lambda one: one.loss)


def repriced(instance: Instance, policy: Policy) -> list[Found]:
    """A policy that the solver names, if it is feasible."""
    data = data_of(instance)
    with np.errstate(all="ignore"):
        return _sound(price_accurately(data, partial_of(data, policy), 1e-8), np.ones(1, dtype=bool))


def _sound(priced: Priced, aided: Array) -> list[Found]:
    orders, loss = priced.quantities["order_quantity"], sign(priced.data.instance) * priced.objective
    # Numbers so large that their rounding upsets the balances.
    far = (priced.policies.cycle_length >= FAR) | (orders > VAST)
    sound = (priced.violation <= np.where(far, 1e-6, FEASIBLE)) & (priced.error <= np.where(far, 1e-3, 1e-7))
    overdrawn = priced.excess["negative_stock"].clip(0).tolist()
    return [
        Found(float(loss[i]), float(priced.gross[i]), float(orders[i]), priced.policy(i), bool(aided[i]), overdrawn[i])
        for i in np.flatnonzero(sound)
    ]


def _joined(batches: list[Policies]) -> Policies:
    return Policies({name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]})


class _Search:
    """A point has a LENGTH, the SHARE of it with stock, the storage, the controls, and whether it is AIDED."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.data, self.rng = instance, data_of(instance), np.random.default_rng(1)
        self.numbers, controls = self.data.numbers, self.data.controls
        self.left = [name for name in LEFT_OVER if name in controls]
        self.controls = {name: control for name, control in controls.items() if name not in LEFT_OVER}
        self.storages = [self.data.chain.code(option) for option in self.data.chain.allowed]
        self.length_is_free = not {"fix.cycle_length", "horizon.length", "ordering.step"} & self.numbers.keys()

    def sample(self, far: bool) -> Policies:
        def spread(low: float, high: float) -> Array:
            return low * (high / low) ** self.rng.random(SAMPLE)

        def sometimes(probability: float, then: Array | float, otherwise: Array | float) -> Array:
            return np.where(self.rng.random(SAMPLE) < probability, then, otherwise)

        extremes = self.rng.choice([1e-8, 1e6, 1e8, 1e10], SAMPLE)
        length = sometimes(0.3 if far else 0.03, extremes, sometimes(0.3, spread(NEAR, FAR), spread(2e-3, 5e2)))
        stocked = sometimes(0.3, spread(1e-3, 1e3) / length, self.rng.uniform(-0.1, 1.3, SAMPLE))
        points = Policies({LENGTH: length, SHARE: stocked, "storage": self.rng.choice(self.storages, SAMPLE)})
        for name, control in self.controls.items():
            points[name] = control.lowest + (control.highest - control.lowest) * self.rng.uniform(-0.1, 1.1, SAMPLE)
        for name in self.left:
            points[name] = sometimes(0.7, 0.0, sometimes(0.2 * far, 10 * FAR_STOCK, spread(1e-2, 1e8)))
        return self._tidied(points.changed({AIDED: np.zeros(SAMPLE, dtype=bool)}))

    def point_of(self, policy: Policy) -> Policies:
        length = float(policy["cycle_length"])
        point = {LENGTH: length, SHARE: float(policy["stockout"]) / length, AIDED: True}
        point |= {"storage": self.data.chain.code(str(policy["storage"]))}
        point |= {name: float(policy.get(name, 0.0)) for name in (*self.controls, *self.left)}
        return Policies({name: np.array([level]) for name, level in point.items()})

    def best_of(self, planted: dict[str, Array]) -> list[Policies]:
        """The planted policies that do best, each with other decisions or at another time scale."""
        points = Policies(
            {name: planted.get(name, np.array(c.lowest)) for name, c in self.controls.items()}
            | {LENGTH: planted["cycle_length"]}
        )
        points |= {SHARE: np.array(0.9), "storage": np.array(self.storages[0]), AIDED: np.array(False)}
        points = self._tidied(points.flat())
        priced = price_on(self.data, self._request(points), ROUGH_CELLS, 1e-5)
        broken = np.max([np.zeros_like(priced.gross), *(v for n, v in priced.excess.items() if "." in n)], axis=0)
        ranked = np.lexsort((sign(self.instance) * priced.objective, broken > 1e-9))
        kinds = np.array([np.round(np.log2(points[LENGTH]) / 2), *(points[name] for name in self.controls)])
        firsts = np.sort(np.unique(kinds[:, ranked[:100]], axis=1, return_index=True)[1])
        return [points.take([index]) for index in ranked[firsts[:PLANTED]]]

    def _tidied(self, points: Policies) -> Policies:
        """Within the bounds, and whole where that is asked."""
        numbers, length = self.numbers, points[LENGTH].clip(1e-8, 1e10)
        if "fix.cycle_length" in numbers:
            length = np.full_like(length, numbers["fix.cycle_length"])
        elif "horizon.length" in numbers:
            length = numbers["horizon.length"] / np.round(numbers["horizon.length"] / length).clip(1)
        elif "ordering.step" in numbers:
            length = numbers["ordering.step"] * np.round(length / numbers["ordering.step"]).clip(1)
        full = sum((points[name] for name in self.left), np.zeros_like(length)) > 0
        share = np.where(full | (self.instance.shortage is None), 1.0, points[SHARE].clip(0, 1))
        tidied = points.changed({LENGTH: length, SHARE: share})
        for name, control in self.controls.items():
            tidied[name] = (np.round(points[name]) if control.integer else points[name]).clip(
                control.lowest, control.highest
            )
        return tidied

    def _request(self, points: Policies, whole_packs: bool = True) -> Partial:
        decisions = Policies({name: points[name] for name in points if name not in (LENGTH, SHARE, AIDED)})
        decisions["stockout"] = points[SHARE] * points[LENGTH]
        if self.instance.shortage:
            decisions["cycle_length"] = points[LENGTH]
        return Partial(decisions, round_up="whole" if whole_packs else None)

    def evolve(self, points: Policies, given: Policies | None) -> Policies:
        """The leaders after the last generation, the best first."""
        points = _joined([points, given]) if given else points
        for radius in np.geomspace(0.6, 0.02, GENERATIONS):
            parents, orders = self._leaders(points)
            if not len(orders):
                return parents
            rows = np.repeat(np.arange(len(orders)), CHILDREN)
            points = _joined([parents, self._mutated(parents.take(rows), orders[rows], radius)])
        return self._leaders(points)[0]

    def _leaders(self, points: Policies) -> tuple[Policies, Array]:
        """The best point of each kind and time scale, with its order. A broken rule is a penalty."""
        priced = price_on(self.data, self._request(points), ROUGH_CELLS, 1e-5)
        loss, broken = sign(self.instance) * priced.objective, np.maximum(priced.violation - 1e-5, 0.0)
        usable = np.isfinite(loss + broken) & (priced.error < 0.1)
        nearly = usable & (broken < 0.05)
        merit = loss + 2 * broken * priced.gross
        ranked = np.lexsort((np.where(nearly, merit, broken), ~nearly))
        ranked = ranked[usable[ranked]]
        kinds = [points[AIDED], points["storage"], np.round(1.5 * np.log2(points[LENGTH])), points[SHARE] == 1]
        kinds += [broken > 0]  # no polish can mend a whole number
        kinds += [priced.details[side(index)] for index in range(len(self.data.equations.conditions))]
        best = ranked[np.sort(np.unique(np.array(kinds)[:, ranked], axis=1, return_index=True)[1])]
        extreme, aided = ((points[LENGTH] <= NEAR) | (points[LENGTH] >= FAR))[best], points[AIDED][best]
        chosen = np.concatenate([best[~aided & ~extreme][:PARENTS], best[~aided & extreme][:1], best[aided][:2]])
        return points.take(chosen), priced.quantities["order_quantity"][chosen]

    def _mutated(self, points: Policies, orders: Array, radius: float) -> Policies:
        count, changed = len(orders), Policies(points)

        def step() -> Array:
            return radius * self.rng.standard_t(2, count) * (self.rng.random(count) < 0.6)

        def rarely() -> Array:
            return self.rng.random(count) < 0.08

        changed[LENGTH] = points[LENGTH] * np.exp(step())
        stocked = points[SHARE] * np.where(self.rng.random(count) < 0.3, points[LENGTH] / changed[LENGTH], 1)
        changed[SHARE] = stocked * np.exp(step() / 2) + rarely() * step()
        changed["storage"] = np.where(rarely(), self.rng.choice(self.storages, count), points["storage"])
        for name, control in self.controls.items():
            width = np.where(rarely() | rarely(), np.abs(points[name]), (control.highest - control.lowest) / 2)
            changed[name] = points[name] + width * step() + control.integer * rarely() * self.rng.choice([-1, 1], count)
        for name in self.left:
            anew = np.abs(orders) * 10 ** self.rng.uniform(-2, 1, count) * (points[name] == 0)
            changed[name] = np.where(rarely() | rarely(), anew, points[name] * np.exp(2 * step()))
        return self._tidied(changed)

    def endless(self, leaders: Policies) -> list[Policies]:
        """The best decisions with cycles so long that rough cells misprice them: with no shortage, or a long one."""
        best = leaders.take(np.arange(min(len(leaders[LENGTH]), POLISHED)))
        ones = np.ones_like(best[LENGTH])
        return [
            self._tidied(best.changed({LENGTH: length * ones, SHARE: share}))
            for length in (1e7, 1e8, 1e9)
            for share in (ones, best[SHARE] * best[LENGTH] / length)
        ]

    def lengthened(self, leaders: Policies) -> list[Policies]:
        """The best decisions in ever longer cycles that end with a short shortage, which exploding demand can favour.

        For each length of the shortage, this is the best cycle.
        """
        if not len(leaders[LENGTH]):
            return []
        lengths = leaders[LENGTH][0] * 2 ** np.arange(0.5, 16, 0.5)
        shares = (0, 0.5, 0.9, 1, 2) if self.instance.shortage else (0,)
        shortages = np.multiply(shares, (1 - leaders[SHARE][0]) * leaders[LENGTH][0])[:, None]
        grid = Policies({LENGTH: lengths, SHARE: 1 - shortages / lengths}).flat()
        points = self._tidied(leaders.take([0] * len(grid[LENGTH])).changed(grid))
        priced = price_on(self.data, self._request(points), FINE_CELLS, 1e-8)
        usable = (priced.violation <= 1e-4) & (priced.error < 0.1)
        loss = np.where(usable, sign(self.instance) * priced.objective, np.inf).reshape(len(shares), -1)
        best = loss.argmin(1) + len(lengths) * np.arange(len(shares))
        return [points.take(best[loss.min(1) < loss[:, 0]])]

    def worth_polishing(self, leaders: Policies) -> list[int]:
        ordinary = (leaders[LENGTH] > NEAR) & (leaders[LENGTH] < FAR)
        return [*np.flatnonzero(ordinary & ~leaders[AIDED])[:POLISHED], *np.flatnonzero(leaders[AIDED])[:1]]

    def polish(self, point: Policies) -> Policies:
        """SLSQP on the continuous decisions, with the whole numbers and the side of each condition held."""
        first = price_on(self.data, self._request(point), FINE_CELLS, 1e-10)
        sides = {side(index): 1.0 * first.details[side(index)] for index in range(len(self.data.equations.conditions))}
        start = point.changed({name: first.policies[name] for name in self.left})
        order, packs = abs(first.quantities["order_quantity"][0]), np.round(first.decisions.get("packs", 0.0)).clip(1)
        # For each decision that may move: its unit and its bounds.
        free = {name: (c.highest - c.lowest, c.lowest, c.highest) for name, c in self.controls.items() if not c.integer}
        if self.length_is_free:
            free[LENGTH] = (length := start[LENGTH][0], length / 3, length * 3)
        if self.instance.shortage and not any(start[name][0] for name in self.left):
            free[SHARE] = (1.0, 0.0, 1.0)
        else:
            free |= dict.fromkeys(self.left, (order, 0.0, np.inf))
        free = {name: ends for name, ends in free.items() if 0 < ends[0] < np.inf}
        if not free:
            return point
        units, lows, highs = np.array(list(free.values())).T

        def points_at(rows: Array) -> Policies:
            return start.changed(dict(zip(free, (rows * units).T, strict=True))).flat()

        @lru_cache(maxsize=2)
        def linearised(x: tuple[float, ...]) -> tuple[Array, Array, int]:
            """The loss, the equalities and the inequalities, their slopes, and the number of equalities."""
            steps = np.where(np.add(x, 1e-7) * units > highs, -1e-7, 1e-7)
            rows = x + np.vstack([0 * steps, np.diag(steps)])
            priced = price_on(self.data, self._request(points_at(rows).changed(sides), False), FINE_CELLS, 1e-12)
            equal, slack = self._rules(priced, packs)
            table = np.array([sign(self.instance) * priced.objective / first.gross * 10, *equal, *slack])
            table = np.nan_to_num(table, nan=1e3, posinf=1e3, neginf=-1e3)
            return table[:, 0], (table[:, 1:] - table[:, :1]) / steps, len(equal)

        def part(rows: int | slice) -> dict[str, object]:
            return {"fun": lambda x: linearised(tuple(x))[0][rows], "jac": lambda x: linearised(tuple(x))[1][rows]}

        x = np.clip([start[name][0] for name in free], lows, highs) / units
        split = 1 + linearised(tuple(x))[2]
        rules = [{"type": "eq", **part(slice(1, split))}, {"type": "ineq", **part(slice(split, None))}]
        bounds, options = np.stack([lows, highs], 1) / units[:, None], {"maxiter": 20, "ftol": 1e-9}

        def stop_if_stalled(_: Array) -> None:
            if linearised.cache_info().misses > MOST_EVALUATIONS:
                raise StopIteration

        method = {"method": "SLSQP", "options": options, "callback": stop_if_stalled}
        x = minimize(x0=x, bounds=bounds, constraints=rules, **method, **part(0)).x
        return points_at(x[None])

    def _rules(self, priced: Priced, packs: Array) -> tuple[list[Array], list[Array]]:
        """What must be zero, and what must not be negative."""
        gaps = {name[4:]: gap for name, gap in priced.details.items() if name.startswith("gap.")}
        skipped = {*BUILT_IN, *gaps, *self.data.controls, "ordering.pack"}
        equal = [gap for name, gap in gaps.items() if name != "fix.cycle_length"]
        equal += [priced.decisions["packs"] / packs - 1] if "packs" in priced.decisions else []
        # A little inside each rule, so that the end of the polish is feasible. A law may always touch its range's end.
        ranges = {"demand", "share", "output", "negative_stock", *self.data.equations.nonnegative}
        margins = {name: -FEASIBLE if name in ranges else 2e-8 for name in priced.excess if name not in skipped}
        slack = [np.where(priced.excess[name] == 0, 1.0, -priced.excess[name] - m) for name, m in margins.items()]
        return equal, slack

    def confirm(self, points: Policies) -> list[Found]:
        if not len(points[LENGTH]):
            return []
        return _sound(price_accurately(self.data, self._request(points), 1e-8), points[AIDED])

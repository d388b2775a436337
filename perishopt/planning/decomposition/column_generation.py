"""Price the shared limits, search the items apart, and keep the best plan and the best bound."""

import logging
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from perishopt.parallel import Pool
from perishopt.planning.items import FREE, TOLERANCE, Choice, Good, Option, worth
from perishopt.planning.decomposition.master import Menu, Mix
from perishopt.planning.decomposition.recovery import Polished, Polisher
from perishopt.planning.pricing import reply, with_cycles
from perishopt.planning.decomposition.feasibility import Floors, Shortfall
from perishopt.simulation.numerics import Array

_MOST_ROUNDS = 30
_MOST_NEIGHBOURS = 60  # items for which one cycle more and one fewer are tried
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Round:
    """Every item, searched over all its cases at one pair of prices."""

    prices: Array
    values: Array
    own_prices: list[dict[str, float | None]]


class Market:
    """What is known of the items. None of it depends on the limits, so it serves any number of them."""

    def __init__(self, goods: Sequence[Good], pool: Pool, progress: bool = False) -> None:
        self.goods = goods
        self.alone = pool.map(reply, [(good, FREE) for good in goods], progress and "Each item alone")
        self.options = [list(answer.options) for answer in self.alone]
        self.rounds = [Round(FREE, np.array([a.value for a in self.alone]), [a.own_prices for a in self.alone])]
        usual = np.sum([answer.usual_use for answer in self.alone], axis=0)
        self.usual_prices = (sum(answer.usual_gross for answer in self.alone) or 1.0) / np.where(usual > 0, usual, 1.0)

    def search(self, prices: Array, pool: Pool, progress: bool) -> None:
        label = progress and f"Prices, round {len(self.rounds)}"
        replies = pool.map(reply, [(good, prices) for good in self.goods], label)
        self.rounds.append(Round(prices, np.array([r.value for r in replies]), [r.own_prices for r in replies]))
        self.offer((index, option) for index, answer in enumerate(replies) for option in answer.options)

    def offer(self, options: Iterable[tuple[int, Option]]) -> None:
        for index, option in options:
            if not any(_same(option, known) for known in self.options[index]):
                self.options[index].append(option)

    def leader(self, limits: Array) -> Mix:
        """The best searched prices. It takes failed searches on trust, so it steers and proves nothing."""
        menu = Menu(self.options)
        return max((menu.at(searched.prices, limits) for searched in self.rounds), key=lambda mix: mix.value)

    def proven_values(self) -> list[Array]:
        """Each item's least charged loss in each round; -inf where its search failed."""
        menu, gross = Menu(self.options), np.array([answer.usual_gross for answer in self.alone])
        values = []
        for searched in self.rounds:
            known = menu.charged(searched.prices).min(1)
            # A search that a known policy beats has missed something, and proves nothing.
            missed = known < searched.values - 10 * TOLERANCE * np.maximum(gross, np.abs(known))
            values.append(np.where(missed, -np.inf, np.minimum(searched.values, known)))
        return values

    def bound(self, limits: Array) -> tuple[float, Round]:
        """The best Lagrangian bound, and the round that gives it."""
        values, bounds = self.proven_values(), []
        for searched in self.rounds:
            # Higher prices never lower an item's value, so a search at lower ones can stand in for a failed one.
            below = [
                value
                for value, other in zip(values, self.rounds, strict=True)
                if (other.prices <= searched.prices).all()
            ]
            bounds.append(float(np.max(below, axis=0).sum()) - worth(searched.prices, limits))
        return max(bounds), self.rounds[int(np.argmax(bounds))]


def _same(first: Option, second: Option) -> bool:
    alike = first.branch == second.branch and first.settled == second.settled
    return (
        alike
        and abs(first.loss - second.loss) <= 1e-13 * first.gross
        and (np.abs(first.use - second.use) <= 1e-12 * first.use).all()
    )


class Clearing:
    """The search for a plan within one pair of limits, until its gap is at most `aim`.

    `best` may give an item an endless cycle; `plan` is the best choice that does not.
    """

    def __init__(self, market: Market, limits: Array, aim: float, pool: Pool, progress: bool = False) -> None:
        self.market, self.limits, self.aim, self.pool, self.progress = market, limits, aim, pool, progress
        self.best: Choice | None = None
        self.plan: Choice | None = None
        self.shortfall: Shortfall | None = None
        self._polisher = Polisher(market.goods, limits, pool, progress)
        self._examined = False
        self._tried: set[tuple[Option, ...]] = set()
        self._reach = 0.1  # how far, relatively, the next prices may lie from the best so far
        self._run()

    def _run(self) -> None:
        market = self.market
        alone = Choice([own[0] for own in market.options], FREE)
        if alone.fits(self.limits):
            self._consider(alone)
            return
        if (self.limits == 0).any() and self._hopeless():
            return
        mix = self._iterate(market.leader(self.limits))
        if self.shortfall is None and not self._closed():
            self._recombine(mix)
        if self.best and not self.best.settled:
            self._keep_every_item(self.best, mix.prices)
        if self.plan and self.plan.shadow is None:
            self._polish(self.plan.options)

    def _iterate(self, mix: Mix) -> Mix:
        market, limits = self.market, self.limits
        for number in range(_MOST_ROUNDS):
            menu = Menu(market.options)
            options = menu.chosen(menu.rounded(mix))
            relax = number == 0 and any("cycles" in option.start for option in options)
            polished = self._polisher.prices_with_any_cycles(options) if relax else self._polish(options)
            if self._closed() or (not self.best and not (polished and polished.within_limits) and self._hopeless()):
                break
            bound = market.leader(limits).value
            mix, enclosed = self._next_prices()
            proposed = polished is not None and self._worth_searching(polished, first=number == 0)
            if not proposed and enclosed and self._near_the_top(mix, bound):
                break
            prices = polished.prices if polished and proposed else mix.prices
            market.search(prices, self.pool, self.progress)
            _log.debug("round %d at %s: best %s", number, prices, self.best and self.best.loss)
            if self._closed():
                break
            self._reach *= 1 if proposed or enclosed else 4
            mix = Menu(market.options).at(prices, limits) if proposed else self._next_prices()[0]
        return mix

    def _worth_searching(self, polished: Polished, first: bool) -> bool:
        """The polish's prices close the gap, unless a known option already beats its plan there."""
        prices, market = polished.prices, self.market
        if not polished.within_limits or any(np.allclose(prices, old.prices, 1e-9, 0) for old in market.rounds):
            return False
        return first or self._closed(Menu(market.options).at(prices, self.limits).value)

    def _next_prices(self) -> tuple[Mix, bool]:
        """The most promising prices within reach of the best so far, and whether the reach left them free."""
        centre = self.market.leader(self.limits).prices
        radius = self._reach * (centre + (0.05 if centre.any() else 1.0) * self.market.usual_prices)
        low, high = np.maximum(centre - radius, 0.0), np.where(np.isfinite(self.limits), centre + radius, 0.0)
        mix = Menu(self.market.options).best_prices(self.limits, low, high)
        return mix, not (((mix.prices <= low) & (low > 0)) | ((mix.prices >= high) & (high > 0))).any()

    def _near_the_top(self, mix: Mix, bound: float) -> bool:
        """Whether better prices could raise the bound by little, beside the gap that jumps leave."""
        size, gap = (self.best.size, self.best.loss - bound) if self.best else (abs(mix.value), 1e-2 * abs(mix.value))
        return mix.value - bound <= max(self.aim * size / 2, 0.05 * gap)

    def _closed(self, bound: float | None = None) -> bool:
        bound = self.market.leader(self.limits).value if bound is None else bound
        return self.best is not None and self.best.loss - bound <= self.aim * self.best.size

    def _hopeless(self) -> bool:
        if not self._examined:
            self._examined = True
            floors = Floors(self.market.goods, self.market.alone, self.pool)
            self.shortfall = floors.shortfall(self.limits)
            self.market.offer(floors.options)
        return self.shortfall is not None

    def _polish(self, options: Sequence[Option], held: Collection[int] | None = None) -> Polished | None:
        if tuple(options) in self._tried and held is None:
            return None
        self._tried.add(tuple(options))
        self._consider(Choice(options))
        polished = self._polisher.polish(options, held or ())
        if polished and polished.choice:
            self.market.offer(enumerate(polished.choice.options))
            self._consider(polished.choice)
        return polished

    def _consider(self, choice: Choice) -> None:
        def beats(rival: Choice | None) -> bool:
            if rival is None:
                return True
            # Of two equal plans, keep the one whose shadow prices were measured.
            edge = (choice.shadow is not None) - (rival.shadow is not None)
            return choice.loss < rival.loss + edge * 1e-8 * choice.size

        if choice.fits(self.limits):
            self.best = choice if beats(self.best) else self.best
            self.plan = choice if choice.settled and beats(self.plan) else self.plan

    def _recombine(self, mix: Mix) -> None:
        """Some items jump at the best prices. Try each side of the jumps, and the best combination of known options."""
        menu = Menu(self.market.options)
        for _, pick in mix.picks:
            self._polish(menu.chosen(pick))
        self._offer_neighbouring_cycles(menu.chosen(menu.rounded(mix)), mix.prices)
        menu = Menu(self.market.options)
        if not self._closed():
            found = menu.knapsack(mix, self.limits, self.best.loss - mix.value if self.best else math.inf)
            if found is not None:
                self._polish(menu.chosen(found))

    def _offer_neighbouring_cycles(self, options: Sequence[Option], prices: Array) -> None:
        """A number of cycles that no price makes best can still belong to the best plan."""
        goods = self.market.goods
        counts = {
            index: option.start["cycles"]
            for index, option in enumerate(options)
            if option.settled and "cycles" in option.start and goods[index].instance.fix.cycles is None
        }
        cheapest = sorted(counts, key=lambda index: options[index].gross / counts[index] ** 2)[:_MOST_NEIGHBOURS]
        trials = [(index, counts[index] + step) for index in cheapest for step in (-1, 1) if counts[index] + step > 0]
        found = self.pool.map(with_cycles, [(goods[index], prices, count) for index, count in trials])
        self.market.offer((index, option) for (index, _), own in zip(trials, found, strict=True) for option in own)

    def _keep_every_item(self, best: Choice, prices: Array) -> None:
        """Give the items that the limits would drive to an endless cycle their best ordinary policy instead."""
        options = list(best.options)
        for index, option in enumerate(options):
            if not option.settled:
                if self.market.alone[index].status != "optimal":
                    return
                ordinary = (known for known in self.market.options[index] if known.settled)
                options[index] = min(ordinary, key=lambda known: known.charged(prices))
        held: set[int] = set()
        while (polished := self._polish(options, held)) and polished.choice and not polished.choice.settled:
            held |= {index for index, option in enumerate(polished.choice.options) if not option.settled}

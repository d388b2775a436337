"""Estimates from one item's sales in consecutive periods.

Periods count as independent. One of `days` days has `days` times a day's mean and variance, so its sales a day
weigh `days` in every sum.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from perishopt.instances.tables.columns import Floats

Groups = NDArray[np.int_]

CONFIDENCE = 0.95
FEWEST_FOR_WEEKDAYS = 28
# A price slope needs this many periods with a price, some of them away from the usual one, and this much spread.
FEWEST_PRICES, FEWEST_OTHER_PRICES, LEAST_PRICE_VARIATION = 10, 3, 0.02
# A clear trend is this unlikely by chance, and moves demand by this share of its mean from first to last.
TREND_LEVEL, LEAST_TREND = 0.001, 0.2
# The same for recent sales. Days are less independent than the test takes them to be, and there are many items.
SHIFT_LEVEL, LEAST_SHIFT = 1e-5, 0.25


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class ItemDemand:
    rate: Estimate
    deviation: float
    trend: float | None  # a clear trend's change from the first period to the last, as a share of the rate
    price: float | None  # the mean over time, at which `rate` holds
    price_slope: Estimate | None  # the fall in the rate for each unit of price


def margin(error: float, freedom: float, confidence: float = CONFIDENCE) -> float:
    """Half the width of Student's interval."""
    return float(stdtrit(freedom, (1 + confidence) / 2)) * error


def estimate_demand(sold: Floats, days: Floats, prices: Floats) -> ItemDemand:
    """`prices` is NaN in a period without one."""
    total = days.sum()
    rate, daily = float(sold.sum() / total), sold / days
    deviation = float(np.sqrt(days @ (daily - rate) ** 2 / (len(sold) - 1)))
    half = margin(deviation / total**0.5, len(sold) - 1)

    time = np.cumsum(days) - days / 2
    # Each weekday has a level of its own, or offers at weekends would get the credit for the weekend.
    groups = np.arange(len(sold)) % 7 if total == len(sold) >= FEWEST_FOR_WEEKDAYS else np.zeros(len(sold), int)
    regressors, price, known = [_centred(time / (time[-1] - time[0]), groups, days)], None, ~np.isnan(prices)
    if known.any():
        # A period without sales keeps the last price. Leaving it out would hide the days that a high price emptied.
        held = prices[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]
        price = float(days @ held / total)
        discount = _centred(-held / price, groups, days)
        if _price_varies(prices[known], discount, regressors[0]):
            regressors.append(discount)
    slopes, errors, freedom = _regress(daily, np.array(regressors), groups, days)
    clear = abs(slopes[0]) > max(margin(errors[0], freedom[0], 1 - TREND_LEVEL), LEAST_TREND * rate)
    price_slope = None
    if price and len(slopes) > 1:
        slope, reach = slopes[1] / price, margin(errors[1], freedom[1]) / price
        price_slope = Estimate(slope, slope - reach, slope + reach)
    trend = slopes[0] / rate if clear else None
    return ItemDemand(Estimate(rate, max(0.0, rate - half), rate + half), deviation, trend, price, price_slope)


def shifted(sold: Floats, days: Floats, cut: int, rate: float) -> bool:
    """Whether the sales from the period `cut` on differ clearly from a rate, given their scatter on either side."""
    if cut < 2 or days[:cut].sum() < days[cut:].sum():
        return False
    daily, is_recent = sold / days, (np.arange(len(sold)) >= cut).astype(int)
    deviation = np.sqrt(days @ _centred(daily, is_recent, days) ** 2 / (len(sold) - 2))
    reach = margin(deviation / days[cut:].sum() ** 0.5, len(sold) - 2, 1 - SHIFT_LEVEL)
    return bool(abs(sold[cut:].sum() / days[cut:].sum() - rate) > max(reach, LEAST_SHIFT * rate))


def _centred(values: Floats, groups: Groups, weights: Floats) -> Floats:
    """Each value less the mean of its group."""
    return values - (np.bincount(groups, weights * values) / np.bincount(groups, weights))[groups]


def _price_varies(seen: Floats, discount: Floats, time: Floats) -> bool:
    """Whether the prices that were `seen` vary in a way that neither the weekday nor a trend explains."""
    if len(seen) < max(FEWEST_PRICES, len(time) / 2) or discount.std() < LEAST_PRICE_VARIATION:
        return False
    others = np.count_nonzero(np.abs(seen / np.median(seen) - 1) > LEAST_PRICE_VARIATION / 2)
    return bool(others >= FEWEST_OTHER_PRICES and abs(np.corrcoef(discount, time)[0, 1]) < 0.99)


def _regress(
    values: Floats, regressors: Floats, groups: Groups, weights: Floats
) -> tuple[list[float], list[float], list[float]]:
    """Weighted least squares on centred regressors: the slopes, their standard errors and the degrees of freedom.

    Each group has an intercept. Sales scatter more where they are higher, so the errors are MacKinnon and White's HC2.
    """
    root, totals = np.sqrt(weights), np.bincount(groups, weights)
    design, target = regressors * root, _centred(values, groups, weights) * root
    influence = np.linalg.solve(design @ design.T, design)
    slopes = influence @ target
    leverage = weights / totals[groups] + (design * influence).sum(axis=0)
    squares = influence**2 * (target - slopes @ design) ** 2 / np.maximum(1 - leverage, 1e-9)
    # A slope that rests on a few periods, such as one short offer, has as few degrees of freedom.
    carrying = (influence**2).sum(axis=1) ** 2 / (influence**4).sum(axis=1)
    freedom = np.minimum(carrying, len(values) - len(slopes) - len(totals))
    return slopes.tolist(), np.sqrt(squares.sum(axis=1)).tolist(), freedom.tolist()

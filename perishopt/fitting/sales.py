"""Estimates from one item's sales in consecutive periods.

Periods count as independent. One of `days` days has `days` times a day's mean and variance, so its sales a day
weigh `days` in every sum.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from perishopt.instances.records.cells import Floats

CONFIDENCE = 0.95
# A price slope needs this many periods with a price, some of them away from the usual one, and this much spread.
FEWEST_PRICES, FEWEST_OTHER_PRICES, LEAST_PRICE_VARIATION = 10, 3, 0.02
# A clear trend is this unlikely by chance, and moves demand by this share of its mean from first to last.
TREND_LEVEL, LEAST_TREND = 0.001, 0.2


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
    regressors, price, known = [time / (time[-1] - time[0])], None, ~np.isnan(prices)
    if known.any():
        # A period without sales keeps the last price. Leaving it out would hide the days that a high price emptied.
        held = prices[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]
        price = float(days @ held / total)
        if _price_varies(prices[known], held, time):
            regressors.append(-held / price)
    slopes, errors, freedom = _regress(daily, np.array(regressors), days)
    clear = abs(slopes[0]) > max(margin(errors[0], freedom, 1 - TREND_LEVEL), LEAST_TREND * rate)
    price_slope = None
    if price and len(slopes) > 1:
        slope, reach = slopes[1] / price, margin(errors[1], freedom) / price
        price_slope = Estimate(slope, slope - reach, slope + reach)
    trend = slopes[0] / rate if clear else None
    return ItemDemand(Estimate(rate, max(0.0, rate - half), rate + half), deviation, trend, price, price_slope)


def _price_varies(seen: Floats, held: Floats, time: Floats) -> bool:
    if len(seen) < max(FEWEST_PRICES, len(held) / 2) or held.std() < LEAST_PRICE_VARIATION * held.mean():
        return False
    others = np.count_nonzero(np.abs(seen / np.median(seen) - 1) > LEAST_PRICE_VARIATION / 2)
    # A price that only drifts with time cannot be told from a trend.
    return bool(others >= FEWEST_OTHER_PRICES and abs(np.corrcoef(held, time)[0, 1]) < 0.99)


def _regress(values: Floats, regressors: Floats, weights: Floats) -> tuple[list[float], list[float], int]:
    """Weighted least squares with an intercept: the slopes, their standard errors and the degrees of freedom.

    Sales scatter more where they are higher, so the errors are MacKinnon and White's HC3.
    """
    root, shares = np.sqrt(weights), weights / weights.sum()
    design = (regressors - (regressors @ shares)[:, None]) * root
    target = (values - values @ shares) * root
    influence = np.linalg.solve(design @ design.T, design)
    slopes = influence @ target
    leverage = shares + (design * influence).sum(axis=0)
    residuals = (target - slopes @ design) / (1 - leverage)
    return slopes.tolist(), np.sqrt(influence**2 @ residuals**2).tolist(), len(values) - len(slopes) - 1

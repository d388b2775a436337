"""Decay laws from what remains of batches, against the laws that the readings were drawn from."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from fitting import AGES, LAWS, NOISES
from scipy.integrate import trapezoid
from scipy.optimize import approx_fprime, minimize

import perishopt
from perishopt import InstanceError, InstanceWarning, fit_decay
from perishopt.plotting import plot_decay
from perishopt.rendering.canvas import blank, figure_of, image

pytestmark = pytest.mark.filterwarnings("error")
COUNTED = NOISES["200 units, counted"]
ALL_LAWS = LAWS | {
    "weibull_location": ({"scale": 0.2, "shape": 0.7, "location": 3}, 0.2 * np.maximum(AGES - 3, 0) ** 0.7)
}


def drawn(hazard, seed=0, noise=COUNTED, batches=6, ages=AGES):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"age": ages} | {f"batch {number}": noise(rng, hazard) for number in range(batches)})


def exact(hazard, ages=AGES):
    return drawn(hazard, noise=lambda _, hazard: 500 * np.exp(-hazard), batches=3, ages=ages)


@pytest.mark.parametrize("law", ALL_LAWS)
def test_exact_readings_give_their_own_law_and_the_model_reads_it_alike(law):
    truth, hazard = ALL_LAWS[law]
    fit = fit_decay(exact(hazard))
    assert fit.law == law
    assert {key: fit.decay[key] for key in truth} == pytest.approx(truth, rel=1e-5)
    # One unit a day for 14 days needs the integral of 1 / (the share that remains).
    tables = {"demand": {"rate": 1}, "costs": {"order": 1, "holding": 1}} | tomllib.loads(fit.to_toml())
    ordered = perishopt.evaluate(tables, cycle_length=14).quantities["order_quantity"]
    assert ordered == pytest.approx(trapezoid(1 / fit.curves[law], fit.curves.index), rel=1e-3)


@pytest.mark.parametrize("law", LAWS)
def test_noisy_readings_give_their_law(law):
    truth, hazard = LAWS[law]
    fit = fit_decay(drawn(hazard, batches=40))
    assert fit.law == law
    assert {key: fit.decay[key] for key in truth} == pytest.approx(truth, rel=0.12)
    assert fit.laws["aicc"].is_monotonic_increasing
    assert len(fit.laws) == 5


def test_counted_units_give_about_the_maximum_likelihood_estimate():
    frame = drawn(LAWS["weibull"][1], batches=30)
    left = frame.drop(columns="age").sum(axis=1).to_numpy()

    def chances(logs):
        """Of perishing between two readings, or after the last."""
        return -np.diff(np.exp(-np.exp(logs[0]) * AGES ** np.exp(logs[1])), append=0)

    best = minimize(lambda logs: np.diff(left, append=0) @ np.log(chances(logs)), [-4, 0.5], method="Nelder-Mead").x
    slopes = approx_fprime(best, chances)
    error = np.linalg.inv(left[0] * slopes.T @ (slopes / chances(best)[:, None]))[1, 1] ** 0.5
    fit = fit_decay(frame, law="weibull")
    low, high = np.log(fit.intervals["shape"])
    assert np.log(fit.decay["shape"]) == pytest.approx(best[1], abs=error / 2)
    assert (high - low) / 2 == pytest.approx(1.96 * error, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_intervals_cover_the_truth_about_95_times_in_100(noise):
    hits = []
    for law, (truth, hazard) in LAWS.items():
        for seed in range(40):
            intervals = fit_decay(drawn(hazard, seed, NOISES[noise]), law=law).intervals
            hits += [low <= truth[key] <= high for key, (low, high) in intervals.items()]
    assert 0.91 < np.mean(hits) < 0.99


def test_the_units_of_age_and_of_amount_change_nothing_else():
    frame = drawn(LAWS["weibull"][1], noise=NOISES["weighed to 2%"])
    fit, other = fit_decay(frame), fit_decay((frame * 1000).assign(age=AGES * 24))
    assert other.decay["scale"] * 24 ** other.decay["shape"] == pytest.approx(fit.decay["scale"], rel=1e-3)
    assert other.intervals["shape"] == pytest.approx(fit.intervals["shape"], rel=1e-3)


def test_batches_first_read_at_a_later_age_keep_their_true_age():
    fit = fit_decay(exact(0.01 * (AGES + 3) ** 1.8, AGES + 3))
    assert (fit.decay["scale"], fit.decay["shape"]) == pytest.approx((0.01, 1.8), rel=1e-5)


def test_rounding_alone_calls_for_no_richer_law():
    assert fit_decay(exact(0.05 * AGES).round()).law == "constant"


@pytest.mark.parametrize(
    ("remaining", "options", "message"),
    [
        ([100, 90, 80], {}, "too little data"),
        ([100] * 6, {}, "shows no decay"),
        ([100, 0, 0, 0, 0], {}, "younger ages"),
        ([100, 90, 80, 74, 66], {"law": "weibull"}, "too little data for the law"),
        ([100, 90, 80, 74, 66], {"law": "wiebull"}, "Did you mean 'weibull'"),
    ],
)
def test_records_that_give_no_law_get_a_message(remaining, options, message):
    with pytest.raises(InstanceError, match=message):
        fit_decay(pd.DataFrame({"age": range(len(remaining)), "remaining": remaining}), **options)


def test_a_batch_that_goes_all_at_once_leaves_an_interval_open():
    with pytest.warns(InstanceWarning) as caught:
        fit = fit_decay(pd.DataFrame({"age": range(7), "remaining": [100] * 4 + [0] * 3}))
    assert fit.intervals["shape"][1] is None
    assert "to open" in fit.to_toml()
    assert any("do not pin down" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("seed", "size", "shape", "total"), [(0, 1e4, 30, 1e-3), (1, 1e9, 1, 100), (2, 10, 0.3, 5)])
@pytest.mark.slow
def test_extreme_readings_give_a_curve_through_them(seed, size, shape, total):
    ages = np.sort(np.random.default_rng(seed).choice(20, 12, replace=False) + 1.0)
    ages[[0, -1]] = 0, 20
    frame = pd.DataFrame({"age": ages, "remaining": np.round(size * np.exp(-total * (ages / 20) ** shape))})
    with pytest.warns(InstanceWarning):
        fit = fit_decay(frame)
    assert np.interp(ages, fit.curves.index, fit.curves[fit.law]) == pytest.approx(frame["remaining"] / size, abs=0.1)


def test_the_plot_has_the_readings_and_a_curve_for_each_law():
    frame = exact(0.06 * AGES).rename(columns={"age": r"age $\oops$"})
    ax = plot_decay(fit_decay(frame), blank())
    points, chosen, *others = ax.lines
    for line in (points, chosen):
        assert line.get_ydata() == pytest.approx(100 * np.exp(-0.06 * line.get_xdata()))
    assert (len(points.get_xdata()), len(others)) == (24, 4)
    assert image(figure_of(ax), "svg")

"""The integrator by itself, against SciPy's ODE solver and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import perishopt
from perishopt.instances.formulas.tree import SYMBOLIC, Node, T, apply, number
from perishopt.instances.stocks.balances import balance_of
from perishopt.instances.stocks.description import Ranges, level
from perishopt.simulation.integration.cells import Cells, Pieces, crowded, graded
from perishopt.simulation.integration.runs import From, Run
from perishopt.simulation.numerics import carry, extrapolate
from perishopt.simulation.policies import Policies
from perishopt.simulation.roots import RootSearch
from perishopt.simulation.schedules.accuracy import ACCURACIES
from perishopt.simulation.schedules.calendar import Calendar
from perishopt.simulation.schedules.lots import price_lots

STOCK, LATE = level("shelf"), Node("past", (T, number(0.7)))
# Each rate as a tree and as a function.
RATES = {
    "steady": (-3 - 0.4 * STOCK, lambda t, stock: -3 - 0.4 * stock),
    "linear": (-(2 + SYMBOLIC.sin(T)) - T * STOCK, lambda t, stock: -(2 + np.sin(t)) - t * stock),
    "with a jump": (apply("if", LATE, -1, -4) - STOCK, lambda t, stock: (-1 if t >= 0.7 else -4) - stock),
    "Bernoulli's": (-2 * STOCK**0.4 - T * STOCK, lambda t, stock: -2 * stock**0.4 - t * stock),
    "not linear": (-1 - STOCK * STOCK / (9 + STOCK), lambda t, stock: -1 - stock * stock / (9 + stock)),
}


@pytest.mark.parametrize("spacing", [crowded, graded])
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("name", RATES)
def test_a_run_agrees_with_an_ode_solver(name, backward, spacing):
    (tree, rate), span, first = RATES[name], (1.5, 0.0) if backward else (0.0, 1.5), 2.0 if backward else 30.0
    accuracy = {"rtol": 1e-11, "atol": 1e-12, "max_step": 0.01}
    level_reached, area = solve_ivp(lambda t, y: [rate(t, y[0]), y[0]], span, [first, 0], "DOP853", **accuracy).y[:, -1]
    pieces, groups = Pieces([LATE], {}, 0.0, np.array([1.5])), [[balance_of("shelf", tree, Ranges())]]
    anchors = {"shelf": From(np.array([first]), backward)}
    runs = [Run(groups, Cells(pieces, spacing(count)), anchors) for count in (32, 64, 128, 256)]
    assert extrapolate([run.paths["shelf"].reached for run in runs])[0] == pytest.approx([level_reached], rel=1e-7)
    assert extrapolate([run.total(STOCK) for run in runs])[0] == pytest.approx([abs(area)], rel=1e-7)


@pytest.mark.parametrize("cells", [1, 6, 7, 50])
def test_the_recurrence_holds_however_steep_its_growth(cells):
    rng = np.random.default_rng(0)
    growths = np.array([[0.1], [-0.1], [8.0], [-400.0]]) * rng.random((4, cells))
    gains, expected = rng.random((4, cells)), [np.ones(4)]
    for growth, gain in zip(growths.T, gains.T, strict=True):
        expected.append(np.exp(growth) * expected[-1] + gain)
    with np.errstate(all="ignore"):  # as in the simulator
        assert carry(1.0, growths, gains) == pytest.approx(np.transpose(expected), rel=1e-11)


def test_a_root_is_sought_once_for_equal_policies():
    squares, seen = np.tile(np.arange(1.0, 31), 2)[:, None], []

    def gap(policies, level, _):
        seen.append(level.size)
        return level**2 - policies["square"], 2 * level

    policies = Policies(square=squares, other=np.arange(5.0))
    roots = RootSearch(1e-12, exact_slopes=True, is_costly=True)(gap, policies, np.ones(()), 0.0, 40.0, ["other"])
    assert roots == pytest.approx(np.sqrt(squares)) and seen[0] == 30 > seen[-1]


def test_lots_with_several_ends_cost_what_each_does_alone():
    tables = {
        "demand": {"rate": "50 + 10*t + if(age > 0.5, 0, 8)"},
        "decay": {"kind": "weibull", "scale": 0.3, "shape": 1.5},
        "shortage": {"kind": "exponential", "impatience": 0.6},
        "costs": {"order": 9, "purchase": 2, "holding": 1, "holding_slope": 1, "decay": 3, "backorder": 4},
        "discounting": {"rate": 0.1},
        "horizon": {"clock": "calendar", "length": 5},
    }
    calendar, delivery = Calendar(perishopt.load(tables), {}), np.array([2.0])
    since, stockouts = np.array([[2.0, 1.7, 0.9]]), np.array([[2.0, 2.3, 3.1, 4.5]])
    together = price_lots(calendar, since, delivery, stockouts, ACCURACIES[3]).loss(calendar)[0]
    for start, end in np.ndindex(together.shape):
        alone = price_lots(calendar, since[:, [start]], delivery, stockouts[:, [end]], ACCURACIES[3])
        assert together[start, end] == pytest.approx(alone.loss(calendar).item(), rel=1e-8)


@pytest.mark.parametrize("hazard", ["0.1 * age^-0.5", "0.1 / sqrt(age) - 0.01"])
def test_a_hazard_with_a_pole_breaks_no_rule_in_a_cycle_without_stock(hazard):
    costs = {"order": 10, "purchase": 1, "holding": 5, "backorder": 1}
    tables = {"demand": {"rate": 100}, "decay": {"rate": hazard}, "shortage": {"fraction": 1}, "costs": costs}
    evaluation = perishopt.evaluate(perishopt.load(tables), stockout=0, cycle_length=1)
    assert evaluation.feasible
    assert evaluation.objective == pytest.approx(10 + 100 + 100 / 2)

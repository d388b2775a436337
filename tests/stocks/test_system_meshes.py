"""Systems whose laws are singular, stiff or wavy, or peak between the points of a mesh."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from small_systems import shelf

import perishopt


def test_a_root_of_the_stock_drives_demand_until_the_shelf_is_empty():
    """Baker and Urban's law: I' = -a·I^b gives T = Q^(1-b) / (a(1-b)), and an area of Q^(2-b) / (a(2-b))."""
    a, b = 200, 0.4
    best = minimize_scalar(lambda q: (100 + 4 * q ** (2 - b) / (a * (2 - b))) * a * (1 - b) / q ** (1 - b), (50, 500))
    result = perishopt.solve(shelf(parameters={"a": a, "b": b}, phase={"rates": {"shelf": "-a * shelf^b"}}))
    assert result.objective == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("index", [0.5, 2, 5])
def test_power_pattern_demand_has_naddors_cost(index):
    demand = f"-D/{index} * (t/cycle_length)^(1/{index} - 1)"
    phase = {"name": "selling", "set": {"shelf": "D * cycle_length"}, "rates": {"shelf": demand}}
    result = perishopt.solve(shelf(decisions={}, phases=[phase]))
    assert result.objective == pytest.approx(2 * math.sqrt(100 * 4 * 1200 / (index + 1)), rel=1e-6)


def test_a_limit_holds_at_a_peak_between_two_points():
    """With rates of 2000·(1 - t/T) and -1000, the stock is a parabola with its top at T/2, of height 250·T."""
    phases = [{"name": "making", "set": {"shelf": 0}, "rates": {"shelf": "2000*remaining/cycle_length - 1000"}}]
    result = perishopt.solve(shelf(parameters={}, decisions={}, phases=phases, constraints={"room": "shelf <= 50"}))
    assert result.policy["cycle_length"] == pytest.approx(0.2, rel=1e-6)
    # The cost is 100/T + 4·(2/3)·250·T at T = room/250.
    assert result.shadow_prices["room"] == pytest.approx(100 * 250 / 50**2 - 8 / 3, rel=1e-3)


@pytest.mark.parametrize(("b", "crowding"), [(0.5, 0), (0.3, 0.002), (0.7, 0.002)])
def test_a_stock_that_runs_out_like_a_root_does_so_at_the_right_time(b, crowding):
    """The level is all but 0 for a while, so only its power 1 - b tells when the cycle ends."""

    def over_the_cycle(rate, lot):
        def in_the_root(root):
            level = root ** (1 / (1 - b))
            return rate(level) * level**b / (1 - b) / (20 * (level / 2) ** b + crowding * level**2)

        return quad(in_the_root, 0, lot ** (1 - b), epsrel=1e-11)[0]

    lot = brentq(lambda lot: over_the_cycle(lambda _: 1, lot) - 0.5, 1, 5000)
    profit = (over_the_cycle(lambda level: 60 * (level / 2) ** b - 0.5 * level, lot) - lot - 20) / 0.5
    tables = shelf(
        objective="profit",
        parameters={},
        costs={"order": 20},
        stocks={"shelf": {"holding": 0.5}},
        phase={"rates": {"shelf": f"-20*(shelf/2)^{b} - {crowding}*shelf^2"}},
        revenues={"sales": f"3 * integral(20*(shelf/2)^{b})"},
        extra_costs={"buying": "lot"},
        limits={"cycle_length": 0.5},
    )
    result = perishopt.solve(tables)
    assert (result.policy["lot"], result.objective) == pytest.approx((lot, profit), rel=1e-6)


@pytest.mark.parametrize("b", [0.15, 0.35])
def test_a_stock_may_run_out_like_a_root_before_a_breakpoint(b):
    """Decay sets in only long after the best lot is gone, so the closed form without decay holds."""
    lot = (100 * 20 * (1 - b) * (2 - b) / 4) ** (1 / (2 - b))
    cost = (100 + 4 * lot ** (2 - b) / (20 * (2 - b))) / (lot ** (1 - b) / (20 * (1 - b)))
    stock = {"holding": 4, "decay": {"rate": 0.3, "onset": 5}}
    tables = shelf(parameters={}, stocks={"shelf": stock}, phase={"rates": {"shelf": f"-20*shelf^{b}"}})
    result = perishopt.solve(tables)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost, rel=1e-6)


@pytest.mark.slow
def test_the_mesh_grows_until_it_follows_a_wave_of_twenty_periods():
    def cost(length):
        area = quad(lambda t: t * (1200 + 360 * math.sin(600 * t)), 0, length, limit=200)[0]
        return (100 + 4 * area) / length

    lengths = np.linspace(0.15, 0.26, 400)
    best = minimize_scalar(cost, bounds=min(lengths, key=cost) + np.array([-1e-3, 1e-3]), options={"xatol": 1e-9})
    result = perishopt.solve(shelf(phase={"rates": {"shelf": "-D * (1 + 0.3*sin(600*t))"}}))
    assert result.objective == pytest.approx(best.fun, rel=1e-6)


def test_a_stock_may_start_empty_on_a_graded_mesh():
    """The onset comes after the cycle's end, so it changes the mesh and nothing else."""
    demand = "D * (1 + t)"
    making = {"name": "making", "rates": {"shelf": f"3*D - {demand}"}}
    phases = [making, {"name": "selling", "rates": {"shelf": f"-{demand}"}, "until": "shelf == 0"}]
    late = {"kind": "weibull", "scale": 1, "shape": 0.73, "location": 0.6}
    plain = perishopt.solve(shelf(decisions={}, phases=phases))
    graded = perishopt.solve(shelf(decisions={}, phases=phases, stocks={"shelf": {"holding": 4, "decay": late}}))
    assert graded.objective == pytest.approx(plain.objective, rel=1e-6)


def test_a_hazard_with_a_pole_at_its_onset_needs_no_rule_on_its_sign():
    """Such a row is all but vertical where its segment vanishes, and a solver stalls on it."""
    late = {"kind": "weibull", "scale": 1, "shape": 0.4, "location": 0.1}
    model = perishopt.build_model(shelf(stocks={"shelf": {"holding": 4, "decay": late}}))
    assert model.component("in_range") is None


def test_demand_with_a_root_of_the_stock_above_a_steady_part_has_the_optimum_of_its_integrals():
    def cost(lot):
        time, area = (quad(lambda level, n=n: level**n / (700 + 80 * level**0.3), 0, lot)[0] for n in (0, 1))
        return (100 + 4 * area) / time

    result = perishopt.solve(shelf(parameters={}, phase={"rates": {"shelf": "-700 - 80*shelf^0.3"}}))
    assert result.objective == pytest.approx(minimize_scalar(cost, (100, 200, 500)).fun, rel=2e-7)


@pytest.mark.parametrize("speed", [300, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_stock_may_drain_hundreds_of_times_in_a_phase(speed):
    """Work in progress and finished goods together follow the textbook EPQ. The first is cheaper to hold."""
    finishing = f"{speed}*wip"
    tables = {
        "costs": {"order": 600},
        "stocks": {"wip": {"holding": 1}, "good": {"holding": 2}},
        "phases": [
            {"name": "making", "rates": {"wip": f"2500 - {finishing}", "good": f"{finishing} - 1000"}},
            {
                "name": "selling",
                "rates": {"wip": f"-{finishing}", "good": f"{finishing} - 1000"},
                "until": "good == 50",
            },
        ],
    }
    textbook = math.sqrt(2 * 600 * 1000 * 2 * (1 - 1000 / 2500))
    assert perishopt.solve(tables).objective == pytest.approx(textbook + 2 * 50 - 1000 / speed, rel=1e-6)

"""`solve` on the bundled instances: optima, cases, statuses, options and the time limit."""

import itertools
import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from matching import near
from reference import BUILT_IN, FORMULAS, ORDERING
from units import objective_factor, restated

import perishopt
from perishopt.formulations.discretisation import collocation
from perishopt.instances import library
from perishopt.solvers.local import attempt
from perishopt.solvers.local import ipopt as embedded

solved = cache(perishopt.solve)
INFEASIBLE = ("log-gamma-ramp", {"limits.fill_rate": 0.99, "limits.capacity": 5})
UNBOUNDED = ("weibull3-b", {"costs.lost_sale": 1, "costs.backorder": 0.5})


def changed(name, values):
    return perishopt.load(name).with_values(values)


def test_every_bundled_cycle_has_a_reference():
    cycles = [name for name in library.names() if not perishopt.load(name).on_calendar]
    assert cycles == sorted([*BUILT_IN, *FORMULAS, *ORDERING, *library.STOCK_INSTANCES, *library.RANDOM_INSTANCES])
    assert (tuple(FORMULAS), tuple(ORDERING)) == (library.FORMULA_INSTANCES, library.ORDERING_INSTANCES)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_reference_optimum(name, reference):
    result, expected = solved(name), dict(reference[name])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.pop("objective"), rel=1e-6)
    assert result.costs == pytest.approx(expected.pop("costs"), rel=1e-3, abs=1e-7)
    expected["sold"] = expected["order_quantity"] - expected["decayed"]
    assert result.policy | result.quantities == near(expected, rel=1e-4, abs=1e-7)
    assert max(result.check["relative_error"], result.check["stock_balance"], result.check["violation"]) <= 1e-6
    assert result.check["model_objective"] == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("name", [*BUILT_IN, *FORMULAS, *ORDERING])
@pytest.mark.slow
def test_one_case_wins_and_none_beats_it(name):
    result = solved(name)
    cases, sense = result.cases, -1 if result.instance.objective == "profit" else 1
    assert cases.case.is_unique and "failed" not in set(cases.status)
    assert cases[cases.best].case.tolist() == [result.case]
    assert (sense * cases.objective).min() == pytest.approx(sense * result.objective, rel=1e-8)


@pytest.mark.parametrize("name", ["weibull3-a", "epq-ramp", "two-warehouse-b"])
def test_the_trajectory_adds_up_to_the_accounts(name):
    result = solved(name)
    path, rates = result.trajectory, result.instance.costs
    assert path.time.is_monotonic_increasing
    assert [path.time.iloc[0], path.time.iloc[-1]] == pytest.approx([0, result.policy["cycle_length"]])
    rent = result.instance.rented.holding if result.instance.rented else 0
    holding = np.trapezoid((rates.holding + rates.holding_slope * path.time) * path.own + rent * path.rented, path.time)
    assert holding == pytest.approx(result.costs["holding"], rel=1e-3)
    assert rates.backorder * np.trapezoid(path.backlog, path.time) == pytest.approx(result.costs["backorder"], rel=1e-3)
    assert path.stock.max() == pytest.approx(result.quantities["peak_stock"], rel=1e-4)


def test_each_case_has_its_own_optimum():
    cases = solved("weibull3-a").cases.set_index("case").objective
    before = perishopt.solve(changed("weibull3-a", {"limits.cycle_length": 0.6}))
    across = perishopt.solve(changed("weibull3-a", {"fix.stockout": 0.6}))
    assert cases["stockout < cycle end < decay onset"] == pytest.approx(before.objective, rel=1e-7)
    assert cases["stockout < decay onset < cycle end"] == pytest.approx(across.objective, rel=1e-7)
    assert solved("capacity-binds", screen=False).cases.status.tolist() == ["optimal", "optimal", "infeasible"]


@pytest.mark.parametrize(
    "units",
    [{"time": 365}, {"quantity": 1e-3, "money": 1e-3}, {"quantity": 1e4, "money": 1e4}],
    ids=["days", "thousandth", "ten thousand times"],
)
@pytest.mark.parametrize("name", library.PAPER_INSTANCES)
def test_other_units_give_the_same_policy(name, units):
    original = solved(name)
    data = original.instance.to_dict()
    result = perishopt.solve(restated(data, **units))
    assert result.objective == pytest.approx(original.objective * objective_factor(data, **units), rel=1e-6)
    assert result.policy == near(restated(original.policy, **units), rel=1e-4)


def test_infeasible_names_only_the_limits_in_conflict():
    result = perishopt.solve(changed(*INFEASIBLE).with_values({"limits.waste": 0.5}))
    assert (result.status, result.objective, result.policy) == ("infeasible", None, {})
    assert "limits.fill_rate" in result.message and "limits.capacity" in result.message
    assert "waste" not in result.message
    assert result.trajectory.empty


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        (*UNBOUNDED, "grows: losing sales beats stocking"),
        ("eoq", {"costs.holding": 0}, "grows: holding"),
        ("eoq-backorders", {"costs.backorder": 0}, "grows: keeping customers waiting"),
        ("eoq", {"demand.kind": "exponential", "demand.growth": -0.1}, "grows: demand dies away"),
        ("epq", {"decay.rate": 1000, "costs.purchase": 1}, "grows: producing without a stop"),
        ("trade-credit-a", {"horizon": None, "costs.purchase": 90}, "grows: no price covers the costs"),
        ("weibull3-a", {"costs.order": 0}, "shrinks"),
        ("weibull3-a", {"objective": "cost_per_cycle"}, "shrinks"),
        ("eoq", {"horizon.length": 100, "costs.order": 0}, "shrinks"),
        ("eoq", {"horizon.length": 1, "objective": "cost_per_cycle"}, "shrinks"),
    ],
)
def test_unbounded_says_why(name, values, reason):
    result = perishopt.solve(changed(name, values))
    assert (result.status, result.objective, result.policy) == ("unbounded", None, {})
    assert reason in result.message


def test_a_solver_that_gives_up_is_neither_optimal_nor_infeasible(monkeypatch):
    run = embedded.Plugin.__call__

    def giving_up(*arguments):
        output, statistics = run(*arguments)
        return output, statistics | {"return_status": "Maximum_Iterations_Exceeded"}

    monkeypatch.setattr(embedded.Plugin, "__call__", giving_up)
    result = perishopt.solve("eoq-backorders")
    assert (result.status, result.objective) == ("failed", None)
    assert result.cases.status.tolist() == ["failed"]


def test_the_check_catches_a_wrong_model(monkeypatch):
    right = collocation.hazard_along
    monkeypatch.setattr(collocation, "hazard_along", lambda *place: [2 * hazard for hazard in right(*place)])
    # With `extend`, the faulty model is built afresh and not kept.
    result = perishopt.solve(changed("eoq", {"decay.rate": 1}), extend=lambda model: None)
    assert (result.status, result.objective) == ("failed", None)
    assert "check" in result.message


def test_a_tighter_tolerance_is_met(reference):
    result = perishopt.solve("singular-hazard", tolerance=1e-9)
    assert max(result.check["relative_error"], result.check["stock_balance"]) <= 1e-9
    assert result.objective == pytest.approx(reference["singular-hazard"]["objective"], rel=1e-9)


def test_the_answer_depends_on_neither_the_seed_nor_earlier_solves():
    first = solved("epq-late-ramp")
    perishopt.solve(changed("epq-late-ramp", {"costs.holding": 9}))
    assert perishopt.solve("epq-late-ramp").to_dict() == first.to_dict()
    assert perishopt.solve("epq-late-ramp", seed=5, starts=4).objective == pytest.approx(first.objective, rel=1e-8)


def test_threads_do_not_disturb_each_other():
    orders = [2, 8, 32, 128]
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(perishopt.solve, [changed("eoq", {"costs.order": order}) for order in orders])
    assert [r.objective for r in results] == pytest.approx([math.sqrt(2 * order * 1300 * 0.225) for order in orders])


def test_a_result_survives_json_and_pickle():
    result = solved("capacity-binds")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert result.to_dict()["version"] == perishopt.__version__


@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("starts", [0, 1001, 2.5, True]),
        ("seed", [-1, "1"]),
        ("tolerance", [0, 1, math.nan]),
        ("time_limit", [-1, math.nan, "soon"]),
    ],
)
def test_bad_options_are_refused_by_name(option, values):
    for value in values:
        with pytest.raises(perishopt.InstanceError, match=f"^{option}: must be"):
            perishopt.solve("eoq", **{option: value})


@pytest.mark.parametrize(("name", "values"), [("capacity-binds", {}), INFEASIBLE, UNBOUNDED])
def test_time_may_run_out_at_any_point(name, values, monkeypatch):
    """The clock ticks a second whenever it is read, so that each limit falls at another stage."""
    instance = changed(name, values)
    unhurried = perishopt.solve(instance)
    monkeypatch.setattr(attempt, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    results = [perishopt.solve(instance, time_limit=limit) for limit in (0, 1.5, 2.5, 4.5, 6.5, 9.5, 1e6)]
    assert (results[0].status, results[-1].status) == ("failed", unhurried.status)
    for result in results:
        if result.status == "failed":
            assert result.objective is None and "time limit" in result.message
        else:
            assert (result.status, result.objective) == (unhurried.status, pytest.approx(unhurried.objective))

"""`certify=True`: the bound is valid, covers every case, and overturns a poor answer."""

import importlib.util
import itertools
import json
import math
import sys
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import perishopt
from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.cross_check import cover
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.cases import CaseKey
from perishopt.formulations.model import case_key
from perishopt.instances.data import data_of
from perishopt.instances.schema import breakpoints, events, storage_options
from perishopt.simulation.completion import Partial
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import price_accurately
from perishopt.solvers.global_bounds import bounds
from perishopt.solvers.global_bounds.factored import Factored, value_of
from perishopt.solvers.global_bounds.intervals import Intervals

BRANCHING = "perishopt.solvers.global_bounds.branch_and_bound"  # imports PySCIPOpt, which may be missing


@pytest.fixture
def certificates(needs):
    needs(importlib.util.find_spec("pyscipopt"), "PySCIPOpt")
    return importlib.import_module("perishopt.engine.cross_check.certificates")


@pytest.fixture
def proofs(certificates):
    return importlib.import_module("perishopt.engine.cross_check.proofs")


def proof_around(proofs, search, winner):
    return proofs.Proof(search, winner, proofs.covering_layout(search, winner), winner.checked.sample)


def searched(name):
    search = Search(Problem(perishopt.load(name)), Settings())
    return search, search.run()


@pytest.mark.parametrize("name", ["eoq-backorders", "log-gamma-ramp", "weibull3-b"])
def test_the_bound_lies_just_below_the_reference(name, reference, certificates):
    result = perishopt.solve(name, certify=True)
    certificate, optimum = result.certificate, reference[name]["objective"]
    assert certificate["proved"]
    assert not certificate["improved"]
    assert optimum * (1 - 1e-4) <= certificate["bound"] <= optimum
    assert certificate["gap"] == pytest.approx(1 - certificate["bound"] / result.objective)
    assert all(low <= result.policy[key] <= high for key, (low, high) in certificate["region"].items())
    assert certificate["mesh"] == result.check["mesh"]


def test_a_profit_is_bounded_from_above(certificates):
    # Revenue p(100 - 2p) less purchases peaks at p = 30, which earns 800; the order costs 5.
    instance = {
        "objective": "profit",
        "demand": {"kind": "price", "rate": 100, "price_slope": 2},
        "costs": {"order": 5, "purchase": 10},
        "fix": {"cycle_length": 1},
    }
    certificate = perishopt.solve(instance, certify=True).certificate
    assert 795 <= certificate["bound"] <= 795 * (1 + 1e-4)
    assert certificate["region"]["price"] == [0, 50]


def test_a_poor_local_solution_is_overturned(reference, certificates):
    search, _ = searched("log-gamma-ramp")
    poor = max((finding for finding in search.findings if finding.status == "optimal"), key=lambda f: f.loss)
    for window in search.region_searches:  # as if the search had never found anything else
        window.findings = {name: finding for name, finding in window.findings.items() if finding is poor}
    verdict, certificate = certificates.certify(search, Verdict("optimal", winner=poor), math.inf)
    optimum = reference["log-gamma-ramp"]["objective"]
    assert poor.loss > 4 * optimum
    assert verdict.winner.loss == pytest.approx(optimum, rel=1e-8)
    assert verdict.winner.checked.discrepancy <= 1e-6
    assert certificate["improved"]
    assert certificate["proved"]


TRUCKLOAD = {
    "demand": {"rate": 1000},
    "costs": {"order": 1, "holding": 0.05, "purchase": "100 - 10*exp(-((order_quantity - 8000)/1500)^2)"},
}


def test_a_certificate_goes_past_the_region_of_a_wrong_optimum(certificates, monkeypatch):
    """The lot of the textbook is 200, and a discount of a tenth waits at forty times that."""
    monkeypatch.setattr(Search, "_explore", lambda search: (yield from ()))
    monkeypatch.setattr(Search, "_sample_that_beats", lambda search, best: None)
    monkeypatch.setattr(Search, "first_centre", lambda search: search.coarse.ordinary())
    search, wrong = searched(TRUCKLOAD)
    assert wrong.winner.loss == pytest.approx(100_010)
    verdict, certificate = certificates.certify(search, wrong, math.inf)
    lots = np.linspace(7900, 8100, 20001)
    costs = 1000 / lots + 0.025 * lots + 1000 * (100 - 10 * np.exp(-(((lots - 8000) / 1500) ** 2)))
    assert verdict.winner.loss == pytest.approx(costs.min(), rel=1e-9)
    assert certificate["improved"] and certificate["proved"]
    shortest, longest = certificate["region"]["cycle_length"]
    assert shortest <= 8e-3 and longest == pytest.approx(8e3, rel=1e-2)


def test_a_certificate_ends_at_the_users_limit(certificates):
    certificate = perishopt.solve(
        perishopt.load("eoq").with_values({"limits.cycle_length": 20}), certify=True
    ).certificate
    assert certificate["region"]["cycle_length"][1] == pytest.approx(20)
    assert "not covered" not in certificate["message"]


def test_the_range_of_a_certificate_can_be_chosen(command, certificates):
    assert "for cycles from 0.1 to 9." in command("solve", "eoq", "--certify-range", "0.1", "9").out


def test_a_range_that_is_out_of_reach_is_not_called_proved(certificates):
    tables = {"demand": {"rate": 100}, "decay": {"rate": 1}, "costs": {"order": 50, "holding": 4}}
    certificate = perishopt.solve(tables, certify_range=(0.1, 1e4)).certificate
    assert not certificate["proved"] and "Longer cycles are not covered" in certificate["message"]
    assert certificate["region"]["cycle_length"][1] < 710  # the stock for a longer cycle overflows


@pytest.mark.parametrize("given", [(2, 1), (0, 1), (1,), "1 2", (1, math.inf), (True, 2)])
def test_a_range_must_be_two_lengths_in_order(given):
    with pytest.raises(perishopt.InstanceError, match="certify_range: must be two cycle lengths"):
        perishopt.solve("eoq", certify_range=given)


def test_a_narrow_well_that_the_search_misses_is_found(certificates):
    def rebate(model):
        model.objective.expr -= 60 * pyo.exp(-(((model.order_quantity - 437) / 0.5) ** 2))

    plain, certified = (perishopt.solve("eoq", extend=rebate, certify=certify) for certify in (False, True))
    assert plain.quantities["order_quantity"] == pytest.approx(304.047, abs=1e-2), "the well no longer hides"
    assert certified.quantities["order_quantity"] == pytest.approx(437, abs=1e-2)
    assert certified.certificate["bound"] <= certified.objective < plain.objective - 50
    assert certified.certificate["improved"]
    assert certified.certificate["proved"]


@pytest.mark.parametrize("name", ["late-ramp", "credit-eoq", "eoq-backorders"])
def test_scip_alone_does_not_bound_the_optimum_away(name, reference, proofs, monkeypatch):
    """With no help from Ipopt and a cutoff just above the optimum, a lost feasible point would show in the bound."""
    monkeypatch.setattr(f"{BRANCHING}.GlobalSearch._solve_locally", lambda self, start: None)
    search, verdict = searched(name)
    proof = proof_around(proofs, search, verdict.winner)
    for case, scale in proof.scales.items():
        case.advance(math.inf, nodes=200, incumbent=1.001 * verdict.winner.loss * scale)
    bound, optimum = min(case.bound / scale for case, scale in proof.scales.items()), reference[name]["objective"]
    assert 0.99 * optimum <= bound <= optimum * (1 + 1e-7)


def test_the_lps_dual_tolerance_does_not_raise_the_bound(proofs, monkeypatch):
    """Terms of very different sizes: with an unweighted objective, SCIP's bound was 1e-5 above this optimum."""
    monkeypatch.setattr(f"{BRANCHING}.GlobalSearch._solve_locally", lambda self, start: None)
    search, verdict = searched(
        {
            "demand": {"kind": "quadratic", "rate": 114.3, "slope": 5147, "curvature": 301500},
            "decay": {"kind": "weibull", "scale": 2.073, "shape": 0.9},
            "costs": {"order": 0.4416, "purchase": 0.1577, "holding": 9.927, "decay": 0.06573},
        }
    )
    proof = proof_around(proofs, search, verdict.winner)
    ((case, scale),) = proof.scales.items()
    optimum = verdict.winner.loss * scale
    case.advance(math.inf, nodes=60, incumbent=optimum * (1 + 1e-5) / (1 - case.gap.relative))
    assert optimum * (1 - 1e-4) <= case.bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize(("instalments", "bounded"), [(0, False), (1, True)])
def test_a_time_out_reports_the_gap_reached(instalments, bounded, reference, certificates, monkeypatch):
    clock = itertools.chain([0.0] * (1 + instalments), itertools.repeat(1e6))
    for module in (cover, bounds):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    result = perishopt.solve("weibull3-b", certify=True)
    certificate = result.certificate
    assert (result.status, certificate["proved"]) == ("optimal", False)
    assert "time ran out" in certificate["message"]
    if bounded:
        assert certificate["bound"] < reference["weibull3-b"]["objective"]
        assert certificate["gap"] > 1e-4
    else:
        assert certificate["bound"] is certificate["gap"] is None


def test_the_region_reaches_a_far_breakpoint(certificates):
    certificate = perishopt.solve(
        perishopt.load("credit-eoq").with_values({"credit.period": 30}), certify=True
    ).certificate
    assert certificate["region"]["stockout"][1] > 30
    assert (certificate["proved"], certificate["cases_outside"]) == (True, [])


def test_a_case_out_of_reach_is_named(certificates):
    instance = perishopt.load("credit-eoq").with_values({"credit.period": 30, "decay.rate": 2})
    certificate = perishopt.solve(instance, certify=True).certificate
    assert certificate["region"]["stockout"][1] < 30
    assert certificate["cases_outside"] == ["credit period < stockout"]


def random_policies(instance, region, count=80):
    """Feasible policies from all over the region, its corners included."""
    rng = np.random.default_rng(0)

    def shares():
        return rng.uniform(-0.1, 1.1, count).clip(0, 1)

    low, high = region["cycle_length"]
    supply = low * (high / low) ** shares()
    if horizon := instance.horizon:
        counts = np.round(horizon.length / supply).clip(math.ceil(horizon.length / high), horizon.length // low)
        supply = horizon.length / counts
    stockout = np.minimum(supply, region["stockout"][1]) * shares() if instance.shortage else supply
    storage = rng.choice([data_of(instance).chain.code(option) for option in storage_options(instance)], count)
    price = np.interp(shares(), [0, 1], region.get("price", [0, 0]))
    end = {"production_restart" if instance.production else "cycle_length": supply} if instance.shortage else {}
    decisions = Policies(stockout=stockout, storage=storage, price=price, **end)
    priced = price_accurately(data_of(instance), Partial(decisions), 1e-7)
    policies = priced.policies
    inside = (policies.cycle_length <= high) & (policies.stockout <= region["stockout"][1])
    for index in np.flatnonzero(inside & (priced.violation <= 1e-7)):
        yield Sample(priced, index, priced.objective[index])


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("weibull3-a", {}),
        ("two-warehouse-b", {}),
        ("trade-credit-a", {}),
        ("singular-hazard", {}),
        ("epq-ramp", {"fix.production_restart": None, "limits.capacity": 1e6, "costs.lost_sale": 50}),
    ],
)
@pytest.mark.slow
def test_no_bound_cuts_off_a_feasible_policy(name, changes, proofs):
    instance = perishopt.load(name).with_values(changes)
    search, verdict = searched(instance)
    layout = proofs.covering_layout(search, verdict.winner)
    compiled, disjunctions = proofs.compile_for_bounding(layout, search, verdict.winner.checked.sample)
    cases = {}
    for case in disjunctions.cases():
        factored = Factored(proofs.unblended(compiled, case.problem))
        cases[case_key(compiled.model, layout, case.disjuncts)] = (
            case.problem,
            factored,
            np.array(Intervals(factored).terms),
        )
    samples = list(random_policies(instance, proofs.region_of(layout)))
    assert len(samples) >= 25
    for sample in samples:
        times = [sample.start[event] for event in events(instance)]
        epochs = tuple(np.searchsorted(list(breakpoints(instance)), times))
        problem, factored, intervals = cases[CaseKey(sample.policy["storage"], epochs)]
        point = np.where(
            compiled.program.integer & (problem.upper <= 1) & (problem.lower == problem.upper),
            problem.lower,
            compiled.point(sample.start),
        )
        assert ((problem.lower - 1e-7 <= point) & (point <= problem.upper + 1e-7)).all()
        values = factored.values_at(np.clip(point, problem.lower, problem.upper))
        terms = np.array([values[key] for key in range(len(intervals))])
        assert terms == pytest.approx(np.clip(terms, *intervals.T), rel=1e-6, abs=1e-9)
        loss = value_of(factored.objective, values) / compiled.program.objective_factor
        assert loss == pytest.approx(sample.loss, abs=1e-2 * sample.gross)


def test_the_command_prints_the_certificate(command, certificates):
    assert "Proved: bound" in command("solve", "eoq", "--certify").out
    certificate = json.loads(command("solve", "eoq", "--certify", "--json").out)["certificate"]
    assert {"bound", "gap", "proved", "region", "mesh"} <= set(certificate)


@pytest.mark.parametrize("options", [["--certify"], ["--strategy", "bigm", "--solver", "scip"]])
def test_without_scip_the_install_command_comes_before_any_solve(options, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    monkeypatch.setattr(Search, "run", lambda *_: pytest.fail("solved first"))
    ran = command("solve", "eoq", *options)
    assert (ran.code, ran.out) == (2, "")
    assert "pip install '.[scip]'" in ran.err


@pytest.mark.slow
def test_a_vast_first_bound_does_not_cut_off_the_optimum(proofs, monkeypatch):
    # The first boxes of this case hold stocks of 1e20. With no local solves to help, SCIP once proved too much.
    search = Search(Problem(perishopt.load("two-warehouse-a")), Settings())
    proof = proof_around(proofs, search, search.run().winner)
    optimum = next(f.loss for f in search.findings if f.key == CaseKey("both", (1, 1, 1))) * max(proof.scales.values())
    solve = search.settings.multistart.solve
    case = next(c for c in proof.scales if solve(c.problem).objective == pytest.approx(optimum))
    monkeypatch.setattr(type(case), "_solve_locally", lambda *_: None)
    case.advance(math.inf, 320, 1.03 * optimum)
    assert case.nodes > 100 and case.bound <= optimum * (1 + 1e-6)

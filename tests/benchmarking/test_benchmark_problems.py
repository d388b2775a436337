"""The table of problems: its coverage, each family's feature, and the best known values."""

import csv
import hashlib
import json
import math
import subprocess
import sys
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables
from reference import FORMULAS

import perishopt
from perishopt.benchmarking import problems
from perishopt.benchmarking.problem_set import catalogue
from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.benchmarking.regenerate import draw
from perishopt.instances.laws import DecayLaw, DemandLaw, ShortageLaw
from perishopt.instances.library import STOCK_INSTANCES
from perishopt.instances.schema import breakpoints
from perishopt.solvers.local.ipopt import Ipopt


def decisions(problem):
    if "schedule" in problem._recipe:
        return problem._recipe["schedule"]
    policy = problem._recipe["policy"]
    if problem.family == "stocks":  # its other entries follow from these
        return {name: level for name, level in policy.items() if name != "cycle_length"}
    names = ("stockout", "cycle_length", "price", *problem.instance.decisions.named)
    return {name: policy[name] for name in (*names, "ending_stock") if name in policy}


def test_the_table_covers_every_law_system_and_limit_at_every_size():
    table = problems()
    assert len({json.dumps(p._recipe["instance"] | {"name": ""}) for p in table if "instance" in p._recipe}) >= 200
    features = Counter(feature for problem in table for feature in problem.features)
    laws = {"demand": DemandLaw, "decay": DecayLaw, "shortage": ShortageLaw}
    wanted = [
        f"{kind} {name}"
        for name, law in laws.items()
        for kind, subclass in law.kinds.items()
        if subclass.__module__ == law.__module__ and kind != "table"
    ]
    wanted += [f"{limit} limit" for limit in ("capacity", "budget", "shelf_life", "waste", "cycle_length", "fill_rate")]
    wanted += ["ramp", "production", "two warehouses", "credit", "horizon", "profit", "cost_per_cycle"]
    assert [feature for feature in wanted if not features[feature]] == []
    for family in ("mesh", "items"):
        sizes = [problem.variables for problem in problems(family)]
        assert sizes[0] <= 60 and sizes[-1] >= 100_000


def test_each_best_known_value_is_the_price_of_a_feasible_policy():
    for problem in problems()[::4]:
        if problem.instance:
            priced = perishopt.evaluate(problem.instance, **decisions(problem))
            assert priced.feasible, problem.name
            assert priced.objective == pytest.approx(problem.best_known, rel=1e-6), problem.name


@pytest.mark.parametrize(
    "name", ["mixed-040", "singular-007", "unscaled-003", "boundary-002", "mesh-16", "items-2", "calendar-8"]
)
def test_the_table_is_true_of_the_nlp_that_is_built_today(name):
    (problem,) = problems(name)
    nlp = build_nlp(problem._recipe)
    assert nlp.sizes() == {size: getattr(problem, size) for size in ("variables", "constraints", "nonzeros", "freedom")}
    objective, violation = nlp.judge(Ipopt()(nlp.posed, nlp.posed.program.point(), math.inf).point)
    assert violation < 1e-7
    assert objective == pytest.approx(problem.best_known, rel=2e-6)


def test_calendars_grow_with_their_deliveries_and_start_away_from_the_optimum():
    family = problems("calendar")
    per_lot = [problem.variables / problem._recipe["schedule"]["cycles"] for problem in family]
    assert max(per_lot) < 1.1 * min(per_lot) and family[-1].variables > 10_000
    nlp = build_nlp(family[1]._recipe)
    start = nlp.start(0, 0)
    assert nlp.judge(start)[0] > 1.001 * family[1].best_known
    assert nlp.judge(Ipopt()(nlp.posed, start, math.inf).point)[0] == pytest.approx(family[1].best_known, rel=2e-6)
    with pytest.raises(perishopt.InstanceError, match="nothing for a solver to decide"):
        problems("four-periods")


def test_the_released_problems_come_first_and_stay_as_they_were():
    """Only the count of nonzeros may change, with the way in which the same NLP is written."""
    rows = list(csv.DictReader((catalogue.FOLDER / "problems.csv").read_text("utf-8").splitlines()))[:220]
    text = json.dumps([dict(list(row.items())[:11]) | {"nonzeros": None} for row in rows])  # the released columns
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "f4ede13345978be3"


@pytest.mark.slow
def test_the_table_has_the_sizes_of_all_but_the_largest_nlps():
    for problem in (problem for problem in problems() if problem.variables <= 3000):
        sizes = build_nlp(problem._recipe).sizes()
        assert sizes == {size: getattr(problem, size) for size in sizes}, problem.name


@pytest.mark.parametrize("name", FORMULAS)
def test_the_gallerys_nlps_reach_the_optima_that_other_code_found(name):
    (problem,) = problems(f"gallery-{name}")
    nlp = build_nlp(problem._recipe)
    assert nlp.sizes() == {size: getattr(problem, size) for size in ("variables", "constraints", "nonzeros", "freedom")}
    objective, violation = nlp.judge(Ipopt()(nlp.posed, nlp.start(0, 0), math.inf).point)
    assert violation < 1e-7
    assert [objective, problem.best_known] == pytest.approx([FORMULAS[name]["objective"]] * 2, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", STOCK_INSTANCES)
def test_the_nlps_of_systems_reach_the_optima_that_other_code_found(name):
    (problem,) = problems(f"stocks-{name}")
    nlp = build_nlp(problem._recipe)
    ends = (nlp.judge(Ipopt()(nlp.posed, nlp.start(number, 0), math.inf).point) for number in range(8))
    optimum = json.loads((Path(__file__).parents[1] / "data" / "stock_optima.json").read_text())[name]["objective"]
    assert problem.best_known == pytest.approx(optimum, rel=2e-6)
    assert any(violation < 1e-7 and objective == pytest.approx(optimum, rel=2e-6) for objective, violation in ends)


@pytest.mark.slow
def test_your_own_system_becomes_a_problem():
    own, stored = problems("staggered", "stocks-staggered")
    assert (own.variables, own.best_known) == (stored.variables, pytest.approx(stored.best_known, rel=1e-7))


def test_variations_follow_their_seed():
    fresh = list(islice(draw("variations"), 3))
    assert [problem.instance for problem in fresh] == [problem.instance for problem in problems("variations")[:3]]
    assert next(draw("variations", seed=1)).instance != fresh[0].instance
    assert len({problem.best_known for problem in problems("gallery", "variations")}) == 80


def test_a_stored_problem_gives_no_warning(recwarn):
    (problem,) = problems("mixed-089")  # its demand has a trend, under a horizon
    assert problem.model().cycles.fixed and problem.instance.horizon
    assert not recwarn.list


def test_drawing_a_family_again_gives_the_table(tmp_path):
    fresh = list(islice(draw("unscaled"), 2))
    for new, old in zip(fresh, problems("unscaled"), strict=False):
        assert (new.instance, new.features) == (old.instance, old.features)
        assert new.best_known == pytest.approx(old.best_known, rel=1e-7)
    catalogue.write_table(fresh, tmp_path)
    assert list(catalogue.read_table(tmp_path)) == fresh
    assert next(draw("unscaled", seed=1)).instance != fresh[0].instance


def test_singular_problems_hold_stock_through_an_infinite_hazard():
    for problem in problems("singular"):
        law = problem.instance.decay
        steps = np.array([1e-3, 1e-9]) * decisions(problem)["stockout"]
        slopes = (law.cumulative(law.starts_at + steps, np) - law.cumulative(law.starts_at, np)) / steps
        assert slopes[1] > 1.1 * slopes[0], problem.name
        assert decisions(problem)["stockout"] > law.starts_at


def test_boundary_problems_run_out_of_stock_at_a_breakpoint():
    for problem in problems("boundary"):
        policy = problem._recipe["policy"]
        nearest = min(abs(policy["stockout"] - time) for time in breakpoints(problem.instance))
        assert nearest <= 1e-4 * policy["cycle_length"], problem.name


def test_unscaled_problems_reach_the_solver_in_the_users_units():
    (problem,) = problems("unscaled-001")
    nlp = build_nlp(problem._recipe)
    start, model = nlp.start(0, 0), nlp.posed.program.model
    assert start[nlp.posed.program.column[id(model.order_quantity)]] == pytest.approx(model.order_quantity.value)
    assert start.max() / model.cycle_length.value > 1e5
    assert np.abs(nlp.scaled.program.point()).max() < 1e3


@pytest.mark.parametrize("name", ["multimodal-001", "multimodal-002"])
def test_a_local_solver_finds_two_optima_of_a_multimodal_problem(name):
    (problem,) = problems(name)
    nlp = build_nlp(problem._recipe)
    attempts = [Ipopt()(nlp.posed, nlp.start(number, 0), math.inf) for number in range(12)]
    found = [nlp.judge(attempt.point)[0] for attempt in attempts if attempt.claim == "converged"]
    assert min(found) == pytest.approx(problem.best_known, rel=2e-6)
    assert max(found) > 1.001 * problem.best_known


def test_the_pyomo_model_is_a_plain_nlp_of_the_size_listed():
    (problem,) = problems("mixed-001")
    model = problem.model()
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    free = {id(v): v for row in rows for v in identify_variables(row.body, include_fixed=False)}
    assert (len(free), len(rows)) == (problem.variables, problem.constraints)
    assert all(v.is_continuous() and v.value is not None for v in free.values())
    assert problem.model().stockout.value == model.stockout.value != problem.model(start=1).stockout.value
    pyo.SolverFactory("perishopt.ipopt").solve(model)
    assert pyo.value(model.objective) == pytest.approx(problem.best_known, rel=2e-6)


def test_a_shown_problem_solves_to_its_best_known_value(command, tmp_path):
    listed = json.loads(command("bench", "--list", "--json", "singular-001", "items-2").out)
    for row, name in zip(listed, ("one.toml", "many.csv"), strict=True):
        (tmp_path / name).write_text(command("bench", "--show", row["name"]).out)
    assert perishopt.solve(tmp_path / "one.toml").objective == pytest.approx(listed[0]["best_known"], rel=1e-6)
    # The planner prices the capacity and solves each item alone, so it shares no solve with the table.
    plan = perishopt.plan(tmp_path / "many.csv", capacity=problems("items-2")[0].capacity)
    assert plan.objective == pytest.approx(listed[1]["best_known"], rel=1e-6)


def test_your_own_instance_becomes_a_problem():
    (problem,) = problems("eoq", "eoq")
    assert problem.best_known == pytest.approx(math.sqrt(2 * 8 * 1300 * 0.225), rel=1e-8)
    unbounded = perishopt.load("weibull3-b").with_values({"costs.lost_sale": 1, "costs.backorder": 0.5})
    with pytest.raises(perishopt.InstanceError, match=r"no optimum.*unbounded"):
        problems(unbounded)
    with pytest.raises(perishopt.InstanceError, match="two different instances"):
        problems("eoq", perishopt.load("eoq").with_values({"costs.order": 9}))


def test_listing_imports_nothing_heavy():
    script = (
        "import sys; from perishopt.benchmarking import problems; problems()[0].text();"
        "sys.exit(any(name in sys.modules for name in ('pyomo', 'casadi', 'pandas', 'matplotlib')))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
    with (catalogue.FOLDER / "problems.csv").open() as file:
        assert all(row["found_by"] for row in csv.DictReader(file))

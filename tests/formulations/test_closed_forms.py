"""The closed forms against the NLP, and the instances that each may claim."""

import warnings

import numpy as np
import pytest
from scipy.integrate import quad

import perishopt
from perishopt.formulations.closed_forms import FORMS, khatri_gothi, verma, weibull3, yadav
from perishopt.formulations.closed_forms.form import NoOptimum, NotApplicable
from perishopt.formulations.closed_forms.numerics import moment
from perishopt.instances.keys import numbers

NO_DECAY = {"decay": None, "rented.decay": None}
BACKORDERS = {"shortage.kind": "full", "costs.backorder": 2}
EXAMPLES = {
    "EOQ": ("eoq", {"costs.purchase": 0.1}),
    "EOQ with backorders": ("eoq-backorders", {"costs.purchase": 0.1}),
    "EPQ": ("epq", {"production.rate": 9000, "costs.purchase": 0.1}),
    "EPQ with backorders": ("epq", BACKORDERS | {"production.rate": None, "production.multiple": 3}),
    "EOQ with constant decay": ("eoq", {"decay.rate": 2, "costs.purchase": 0.1, "costs.decay": 0.05}),
    "EOQ with supplier credit": ("credit-eoq", {"credit.period": 0.3}),
    "Ramp demand without decay": ("log-gamma-ramp", {"decay.scale": 0}),
    "Weibull decay, partial backlogging": ("weibull3-b", {}),
    "Production with ramp demand": ("epq-per-cycle", {}),
    "Log-gamma decay, ramp demand": ("log-gamma-ramp", {}),
    "Two warehouses": ("two-warehouse-b", {}),
    "Price, credit and inflation": ("trade-credit-a", {}),
}
BY_NAME = {form.name: form for form in FORMS}
EXACT = [form.name for form in FORMS if form.kind == "exact"]


def changed(name, values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", perishopt.InstanceWarning)
        return perishopt.load(name).with_values(values)


def example(name):
    return changed(*EXAMPLES[name])


def shaken(instance, rng):
    levels = {key: level * np.exp(rng.uniform(-0.7, 0.7)) for key, level in numbers(instance).items() if level}
    return instance.with_values(levels)


def applying(instance):
    names = []
    for form in FORMS:
        try:
            form.optimum(instance)
        except NotApplicable:
            continue
        names.append(form.name)
    return names


@pytest.mark.parametrize("name", BY_NAME)
def test_each_form_has_instances_of_its_own(name):
    assert applying(example(name)) == [name]


@pytest.mark.parametrize("name", EXACT)
def test_nlp_matches_each_exact_form(name):
    rng, notes = np.random.default_rng(7), set()
    for _ in range(6):
        instance = shaken(example(name), rng)
        answer, result = BY_NAME[name].optimum(instance), perishopt.solve(instance)
        assert result.objective == pytest.approx(answer.objective, rel=1e-6)
        for decision in answer.policy.keys() - {"storage"}:
            assert result.policy[decision] == pytest.approx(answer.policy[decision], rel=1e-6)
        notes.add(answer.note)
    assert len(notes) == (2 if "credit" in name else 1), "both credit cases must be drawn"


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("two-warehouse-a", NO_DECAY),
        ("two-warehouse-b", NO_DECAY | {"costs.purchase": 1, "costs.lost_sale": 3}),
        ("two-warehouse-b", NO_DECAY | {"rented.use": "own", "shortage": None}),
        ("two-warehouse-b", NO_DECAY | {"fix.storage": "rented", "demand.growth": -1}),
        ("two-warehouse-b", NO_DECAY | {"rented.own_capacity": 0}),
        ("trade-credit-a", {"decay": None}),
        ("trade-credit-b", {"decay": None, "price.max": 45, "horizon.inflation": -0.1}),
        ("trade-credit-b", {"decay": None, "credit": None, "price.value": 45, "horizon.inflation": 0}),
    ],
)
def test_repaired_forms_are_exact_without_decay(name, values):
    comparison = perishopt.compare(changed(name, values))
    (row,) = comparison.rows
    assert row.claimed == pytest.approx(comparison.result.objective, rel=1e-6)
    assert row.true_objective == pytest.approx(row.claimed, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("weibull3-b", {"decay.scale": 0.005}),
        ("weibull3-a", {"decay.onset": 0, "decay.scale": 0.03}),
        ("weibull3-a", {"decay.location": -0.3, "decay.shape": 1.5, "decay.scale": 0.003}),
        ("log-gamma-ramp", {"decay.scale": 0.008}),
        ("two-warehouse-a", {}),
        ("two-warehouse-b", {"costs.purchase": 2}),
        ("two-warehouse-b", {"rented.use": "own"}),
        ("trade-credit-a", {"decay.shape": 0.6, "decay.scale": 0.004, "costs.decay": 3}),
        ("trade-credit-b", {"decay.shape": 0.6, "decay.scale": 0.004}),
    ],
)
def test_halving_the_decay_scale_quarters_the_error(name, values):
    """At scales small enough for the optimal policy to stay nearly where it is."""
    instance = changed(name, values)
    halved = changed(instance, {key: level / 2 for key, level in numbers(instance).items() if key.endswith(".scale")})
    rows = [perishopt.compare(each).rows[0] for each in (instance, halved)]
    assert all(row.feasible for row in rows)
    assert (rows[0].claimed - rows[0].optimum) / (rows[1].claimed - rows[1].optimum) == pytest.approx(4, rel=0.1)


def test_at_a_fixed_policy_the_weibull_error_is_quartered_at_the_papers_own_scale():
    errors = []
    for scale in (0.1, 0.05):
        instance = changed("weibull3-b", {"decay.scale": scale})
        exact = perishopt.evaluate(instance, stockout=1.18, cycle_length=1.45).objective
        errors.append(weibull3.FORM.formula(instance).cost(1.18, 0.27) - exact)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("slips", "ratio"), [(False, 4), (True, 2)])
def test_the_production_formula_is_a_correct_expansion_only_without_its_slips(slips, ratio):
    errors = []
    for scale in (2e-4, 1e-4):
        instance = changed("epq-per-cycle", {"decay.scale": scale, "demand.ramp_end": 0.8, "decay.onset": 0.8})
        exact = perishopt.evaluate(instance, production_stop=2, stockout=3).objective
        errors.append(khatri_gothi.FORM.formula(instance).cost(2, 3, slips=slips) - exact)
    assert errors[0] / errors[1] == pytest.approx(ratio, rel=0.1)


def test_the_log_gamma_cost_is_the_bracket_in_the_docs():
    t, mu, alpha, beta = 0.7, 0.14, 0.002, 2
    late, early = np.exp(beta * t), np.exp(beta * mu)
    bracket = t**2 / 2 - mu**2 / 6 + 3 * alpha * (early - 1) / (beta**3 * mu) + alpha * (t - mu / 2 + t * late) / beta
    bracket -= alpha * (2 * late + early) / beta**2
    formula = verma.FORM.formula(changed("log-gamma-ramp", {"costs.decay": 0}))
    assert formula.cost(t) == pytest.approx(100 * mu * (3 * bracket + 16 * (1 - t) ** 2 / 2), rel=1e-12)


EXTRAS = [
    {"limits.capacity": 1e6},
    {"limits.waste": 0},
    {"fix.stockout": 0.1},
    {"objective": "profit", "price.value": 30},
    {"costs.holding_slope": 0.07},
    {"horizon.length": 3},
    {"decay.kind": "weibull", "decay.scale": 0.1, "decay.shape": 2, "decay.location": 0, "decay.onset": 0.05},
    {"demand.kind": "quadratic", "demand.curvature": 1},
]
MODELLED = {
    ("Production with ramp demand", "costs.holding_slope"),
    ("Price, credit and inflation", "objective"),
    ("Price, credit and inflation", "horizon.length"),
}


@pytest.mark.parametrize("name", BY_NAME)
def test_no_form_claims_what_it_does_not_model(name):
    tried = 0
    for extra in [*EXTRAS, {"objective": "cost" if name == "Production with ramp demand" else "cost_per_cycle"}]:
        try:
            instance = example(name).with_values(extra)
        except perishopt.InstanceError:
            continue
        tried += 1
        modelled = extra in EXTRAS and (name, next(iter(extra))) in MODELLED
        assert applying(instance) == ([name] if modelled else []), extra
    assert tried >= len(EXTRAS) - 1


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("Log-gamma decay, ramp demand", {"costs.purchase": 1}, "does not model costs.purchase"),
        ("Log-gamma decay, ramp demand", {"demand.rate": 1}, "does not model demand.rate"),
        ("Log-gamma decay, ramp demand", {"demand.ramp_end": 0.95}, "ramp ends before the stockout"),
        ("Weibull decay, partial backlogging", {"costs.decay": 1}, "does not model costs.decay"),
        ("Weibull decay, partial backlogging", {"decay.shape": 1.5, "decay.onset": None}, "whole decay.shape"),
        ("Weibull decay, partial backlogging", {"costs.lost_sale": 1, "costs.backorder": 0.5}, "keeps falling"),
        ("Production with ramp demand", {"demand.ramp_end": 1.5, "decay.onset": 1.5}, "inside its case"),
        ("Two warehouses", {"costs.backorder": 0, "costs.lost_sale": 0}, "keeps falling"),
        ("EOQ", {"costs.order": 0}, "needs costs.order above 0"),
        ("EOQ", {"costs.holding": 0}, "needs costs.holding above 0"),
        ("EOQ", {"rented.own_capacity": 9}, r"does not model \[rented\]"),
        ("EOQ with backorders", {"costs.backorder": 0}, "needs costs.backorder above 0"),
        ("EOQ with constant decay", {"decay.onset": 0.1}, "does not model decay.onset"),
    ],
)
def test_a_refusal_says_why(name, values, reason):
    with pytest.raises(NotApplicable, match=reason):
        BY_NAME[name].optimum(example(name).with_values(values))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("EOQ", {"decay.rate": 0, "costs.decay": 5, "costs.backorder": 5, "price.value": 3, "fix.storage": "own"}),
        ("EOQ", {"demand.kind": "linear", "demand.slope": 0}),
        ("EOQ", {"demand.kind": "exponential", "demand.growth": 2, "demand.ramp_end": 0}),
        ("EOQ", {"demand.kind": "price", "demand.rate": 1400, "demand.price_slope": 10, "fix.price": 10}),
        ("EOQ with backorders", {"shortage.kind": "constant", "shortage.fraction": 1, "costs.lost_sale": 9}),
        ("EOQ with backorders", {"shortage.kind": "reciprocal", "shortage.impatience": 0}),
        ("EOQ with constant decay", {"decay.kind": "weibull", "decay.scale": 2, "decay.shape": 1}),
        ("Weibull decay, partial backlogging", {"decay.kind": "constant", "decay.rate": 0.1}),
    ],
)
def test_another_spelling_of_the_same_problem_has_the_same_answer(name, values):
    respelled = example(name).with_values(values)
    assert applying(respelled) == [name]
    assert BY_NAME[name].optimum(respelled).objective == pytest.approx(BY_NAME[name].optimum(example(name)).objective)


def test_a_law_derived_from_a_known_one_is_not_mistaken_for_it(monkeypatch):
    monkeypatch.setattr(perishopt.DemandLaw, "kinds", dict(perishopt.DemandLaw.kinds))

    class Rising(perishopt.DemandLaw.kinds["constant"]):
        kind: str = "rising"

        def at(self, t, price, math):
            return self.rate * (1 + t)

    assert applying(changed("eoq", {"demand.kind": "rising"})) == []


@pytest.mark.parametrize("rate", [1e-12, 1e-4, 1e4, 1e12])
def test_constant_decay_is_accurate_at_any_rate(rate):
    answer = BY_NAME["EOQ with constant decay"].optimum(changed("eoq", {"decay.rate": rate}))
    # At the optimum, the average cost equals the marginal cost of a longer cycle.
    marginal = 0.225 * 1300 * np.expm1(rate * answer.policy["cycle_length"]) / rate
    assert answer.objective == pytest.approx(marginal, rel=1e-10)


@pytest.mark.parametrize("unit", [1e-6, 365 * 86400])
@pytest.mark.parametrize(("form", "name"), [(weibull3.FORM, "weibull3-b"), (yadav.FORM, "two-warehouse-b")])
def test_the_searched_optima_do_not_depend_on_the_unit_of_time(form, name, unit):
    levels = numbers(perishopt.load(name))
    powers = dict.fromkeys(("rate", "growth", "impatience", "holding", "backorder"), -1) | {
        "ramp_end": 1,
        "location": 1,
    }
    powers["scale"] = -levels["decay.shape"]
    rescaled = changed(name, {key: x * unit ** powers.get(key.rpartition(".")[2], 0) for key, x in levels.items()})
    assert form.optimum(rescaled).objective * unit == pytest.approx(form.optimum(perishopt.load(name)).objective)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.slow
def test_extreme_values_give_an_answer_or_a_reason(name):
    rng, answered = np.random.default_rng(3), 0
    for _ in range(12):
        key = rng.choice(list(numbers(example(name))))
        try:
            instance = changed(example(name), {str(key): rng.choice([0, 1e-30, 1e-9, 1e9, 1e30])})
            answer = BY_NAME[name].optimum(instance)
        except (perishopt.InstanceError, NotApplicable):
            continue
        answered += 1
        assert np.isfinite([answer.objective, answer.policy["stockout"], answer.policy["cycle_length"]]).all(), key
    assert answered


def test_credit_without_any_cost_of_stock_has_no_optimum():
    with pytest.raises(NoOptimum):
        BY_NAME["EOQ with supplier credit"].optimum(changed("credit-eoq", {"costs.holding": 0, "costs.purchase": 0}))


@pytest.mark.parametrize(("power", "growth"), [(0, 0), (2, 4.5), (0.4, -3), (1.5, 1e-9)])
def test_moment(power, growth):
    assert moment(power, growth, 0.2, 1.7) == pytest.approx(quad(lambda t: t**power * np.exp(growth * t), 0.2, 1.7)[0])

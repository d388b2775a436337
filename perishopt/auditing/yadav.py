"""The three tables of Yadav, Tyagi, Sharma and Swami."""

from typing import Any

from perishopt.auditing import yadav_readings
from perishopt.auditing.printed import bundled, table_rows
from perishopt.auditing.verdicts import Claim, Examination, percent_change
from perishopt.formulations.closed_forms.yadav import FORM, Yadav
from perishopt.instances.keys import numbers
from perishopt.instances.schema import Instance
from perishopt.results import PricedPolicy

_EXAMPLES = {"1": "two-warehouse-a", "2": "two-warehouse-b"}
_SYSTEMS = {"OW": ("own", "own warehouse"), "two": ("both", "two warehouses"), "RW": ("rented", "rented warehouse")}
_KEYS = {
    "A": "demand.rate",
    "b": "demand.growth",
    "Co": "costs.order",
    "u": "demand.ramp_end",
    "hR": "rented.holding",
    "hW": "costs.holding",
    "s1": "costs.backorder",
    "s2": "costs.lost_sale",
    "W": "rented.own_capacity",
    "B": "shortage.fraction",
    "d1": "rented.decay_cost",
    "d2": "costs.decay",
    "alpha": "rented.decay.scale",
    "beta": "rented.decay.shape",
    "g": "decay.scale",
    "h": "decay.shape",
}
Figures = dict[str, float]


def _figures(policy: dict[str, Any], stock: Any, cost: Any) -> Figures:
    """The paper's T1, T2 and T3 are the lengths of the phases."""
    first = policy.get("rented_empty", policy["stockout"])
    lengths = {"T1": first, "T2": policy["stockout"] - first, "T3": policy["cycle_length"] - policy["stockout"]}
    return lengths | {"T": policy["cycle_length"], "R": stock, "cost": cost}


def _exact(priced: PricedPolicy) -> Figures:
    return _figures(priced.policy, priced.quantities["peak_stock"], priced.objective)


def _repaired(formula: Yadav, policy: dict[str, Any]) -> Figures:
    storage, stockout = policy["storage"], policy["stockout"]
    switch = formula.rented_empty(storage, stockout)
    stock = formula.lot(formula.rented.law, 0.0, switch) + formula.lot(formula.own.law, switch, stockout)
    cost = formula.cost(storage, stockout, policy["cycle_length"] - stockout)
    return _figures(policy | ({"rented_empty": switch} if storage == "both" else {}), stock, cost)


def _with_changes(figures: Figures, base: Figures) -> Figures:
    # The paper counts a longer cycle as a negative change.
    changes = {"T": -percent_change(figures["T"], base["T"]), "cost": percent_change(figures["cost"], base["cost"])}
    return figures | {f"% change in {name}": change for name, change in changes.items()}


def _claim(paper: Examination, where: str, instance: Instance, printed: dict[str, str], base: Claim | None) -> Claim:
    assert instance.rented
    first, second, short = (float(printed.get(name, 0)) for name in ("T1", "T2", "T3"))
    policy = {"storage": instance.rented.use, "stockout": first + second, "cycle_length": first + second + short}
    formula = FORM.formula(instance)
    best = _repaired(formula, FORM.optimum(instance).policy)
    formula_base = dict(base.formula_optimum) if base else best
    exact_base = _exact(paper.optimum(base.instance if base else instance))
    return Claim(
        where=where,
        instance=instance,
        printed=printed,
        policy=policy | ({"rented_empty": first} if second else {}),
        times=tuple(name for name in printed if name.startswith("T")),
        formula_optimum=_with_changes(best, formula_base),
        formula_there=_with_changes(_repaired(formula, policy), formula_base),
        exact=lambda priced: _with_changes(_exact(priced), exact_base),
        repaired=True,
    )


def examine(paper: Examination) -> None:
    claims: dict[str, Claim] = {}
    for row in table_rows("yadav-tables-1-2"):
        table, (storage, system), case = row.pop("table"), _SYSTEMS[row.pop("system")], row.pop("case")
        where = f"Table {table}: {system}, case {case}"
        claims[where] = _claim(paper, where, bundled(_EXAMPLES[table]).with_values({"rented.use": storage}), row, None)
    base = claims["Table 2: two warehouses, case 1"]
    for row in table_rows("yadav-table-3"):
        symbol, initial, value = row.pop("parameter"), row.pop("initial"), row.pop("value")
        level = numbers(base.instance)[_KEYS[symbol]] * (float(value) / float(initial))
        changed = base.instance.with_values({_KEYS[symbol]: float(f"{level:.12g}")})
        where = f"Table 3: {symbol} = {value}"
        claims[where] = _claim(paper, where, changed, row, base)
    for claim in claims.values():
        paper.judge(claim)
    for example, name in _EXAMPLES.items():
        optima = {use: paper.optimum(bundled(name).with_values({"rented.use": use})) for use, _ in _SYSTEMS.values()}
        paper.find(
            f"Example {example}: which warehouses",
            "The exact optimum is {own} with the own warehouse, {both} with both and {rented} with the rented one.",
            **{use: result.objective for use, result in optima.items()},
        )
    yadav_readings.examine(paper, list(claims.values()), base)

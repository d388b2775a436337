"""The three tables of Yadav, Tyagi, Sharma and Swami."""

from perishopt.auditing.printed import bundled, last_digit, prints_as, table_rows
from perishopt.auditing.verdicts import Claim, PaperAudit, objective_of, percent_change
from perishopt.engine.evaluation import evaluate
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


def _figures(policy: dict[str, float], stock: float, cost: float) -> Figures:
    """The paper's T1, T2 and T3 are the lengths of the phases."""
    first = policy.get("rented_empty", policy["stockout"])
    lengths = {"T1": first, "T2": policy["stockout"] - first, "T3": policy["cycle_length"] - policy["stockout"]}
    return lengths | {"T": policy["cycle_length"], "R": stock, "cost": cost}


def _exact(priced: PricedPolicy) -> Figures:
    return _figures(priced.policy, priced.quantities["peak_stock"], objective_of(priced))


def _repaired(formula: Yadav, storage: str, policy: dict[str, float]) -> Figures:
    stockout = policy["stockout"]
    switch = float(formula.rented_empty(storage, stockout))
    stock = formula.lot(formula.rented.law, 0.0, switch) + formula.lot(formula.own.law, switch, stockout)
    cost = formula.cost(storage, stockout, policy["cycle_length"] - stockout)
    return _figures(policy | ({"rented_empty": switch} if storage == "both" else {}), float(stock), float(cost))


def _with_changes(figures: Figures, base: Figures) -> Figures:
    # The paper counts a longer cycle as a negative change.
    changes = {"T": -percent_change(figures["T"], base["T"]), "cost": percent_change(figures["cost"], base["cost"])}
    return figures | {f"% change in {name}": change for name, change in changes.items()}


def _claim(paper: PaperAudit, where: str, instance: Instance, printed: dict[str, str], base: Claim | None) -> Claim:
    assert instance.rented
    first, second, short = (float(printed.get(name, 0)) for name in ("T1", "T2", "T3"))
    storage = instance.rented.use
    policy = {"stockout": first + second, "cycle_length": first + second + short}
    formula = FORM.formula(instance)
    best = _repaired(formula, storage, FORM.optimum(instance).decisions)
    formula_base = dict(base.formula_optimum) if base else best
    exact_base = _exact(paper.optimum(base.instance if base else instance))
    return Claim(
        where=where,
        instance=instance,
        printed=printed,
        storage=storage,
        decisions=policy | ({"rented_empty": first} if second else {}),
        times=tuple(name for name in printed if name.startswith("T")),
        formula_optimum=_with_changes(best, formula_base),
        formula_at_policy=_with_changes(_repaired(formula, storage, policy), formula_base),
        exact=lambda priced: _with_changes(_exact(priced), exact_base),
        repaired=True,
    )


def audit_paper(paper: PaperAudit) -> None:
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
        paper.add_finding(
            f"Example {example}: which warehouses",
            "The exact optimum is {own} with the own warehouse, {both} with both and {rented} with the rented one.",
            **{use: result.objective for use, result in optima.items()},
        )
    _favourable_reading(paper, list(claims.values()), base)


def _favourable_reading(paper: PaperAudit, claims: list[Claim], base: Claim) -> None:
    """Whether the tables hold with the clock restarted in each phase, and demand linearised to A(1 + bt).

    The paper seems to do both, and both lower the demand, the cost and the stock needed.
    """
    for claim in claims:
        cost, ordering = float(claim.printed["cost"]), claim.instance.costs.order / float(claim.printed["T"])
        if ordering > cost:
            text = "The ordering cost over T is {ordering} by itself, above the printed total of {printed}."
            paper.add_finding(f"{claim.where}: ordering cost", text, ordering=ordering, printed=cost)
        if claim.storage == "rented":
            text = "With demand linearised and the clock restarted, the policy costs {cost}; printed is {printed}."
            paper.add_finding(f"{claim.where}: the paper's reading", text, cost=_favourable_cost(claim), printed=cost)
    _own_capacity(paper, [claim for claim in claims if claim.storage != "rented"])
    _linearised_demand(paper, [claim for claim in claims if claim.storage == "both"])
    _percentages(paper, [claim for claim in claims if "% change in T" in claim.printed], base)


def _linearised(instance: Instance) -> Instance:
    levels = numbers(instance)
    return instance.with_values(
        {"demand.kind": "linear", "demand.slope": levels["demand.rate"] * levels["demand.growth"]}
    )


def _favourable_cost(claim: Claim) -> float:
    instance, stocked, short = _linearised(claim.instance), float(claim.printed["T1"]), float(claim.printed["T3"])
    phases = (
        evaluate(instance, stockout=stocked, cycle_length=stocked),
        evaluate(instance, stockout=0, cycle_length=short),
    )
    return (sum(sum(phase.costs.values()) for phase in phases) - instance.costs.order) / (stocked + short)


def _own_capacity(paper: PaperAudit, claims: list[Claim]) -> None:
    def load(claim: Claim) -> float:
        formula, time = FORM.formula(claim.instance), float(claim.printed.get("T2", claim.printed["T1"]))
        rising = min(time, formula.ramp_end)
        return formula.rate * (time + formula.growth * rising * (time - rising / 2)) / formula.capacity

    loads = [load(claim) for claim in claims]
    paper.add_finding(
        "The own warehouse's capacity",
        "With demand linearised, the clock restarted and no decay, the own warehouse serves more than it can hold in "
        "{over} of the {rows} rows that use it. The smallest ratio of demand served to capacity is {ratio}.",
        over=sum(ratio > 1 for ratio in loads),
        rows=len(loads),
        ratio=min(loads),
    )


def _linearised_demand(paper: PaperAudit, claims: list[Claim]) -> None:
    def stationary(claim: Claim) -> tuple[float, bool]:
        """The cost at which its derivative in T3 vanishes, and whether it is the printed one within rounding."""
        formula, printed = FORM.formula(claim.instance), claim.printed
        level, waits = formula.rate * (1 + formula.growth * formula.ramp_end), formula.fraction or 0.0
        slope = level * waits * formula.costs.backorder
        cost = slope * float(printed["T3"]) + level * (1 - waits) * formula.costs.lost_sale
        return cost, abs(cost - float(printed["cost"])) <= slope * last_digit(printed["T3"]) + last_digit(
            printed["cost"]
        )

    costs, agree = zip(*map(stationary, claims), strict=True)
    paper.add_finding(
        "Linearised demand",
        "With f(u) = A(1 + bu), a cost that is stationary in T3 equals f(u)(s1·B·T3 + s2(1 − B)). That gives {case_1} "
        "and {case_2} for cases 1 and 2 of Table 2, and the printed cost, within rounding, in {agree} of the {rows} "
        "rows with two warehouses.",
        case_1=costs[0],
        case_2=costs[1],
        agree=sum(agree),
        rows=len(claims),
    )


def _percentages(paper: PaperAudit, claims: list[Claim], base: Claim) -> None:
    def follows(claim: Claim, name: str, sign: int) -> bool:
        change = sign * percent_change(float(claim.printed[name]), float(base.printed[name]))
        return prints_as(change, claim.printed[f"% change in {name}"])

    checks = [follows(claim, name, sign) for claim in claims for name, sign in (("T", -1), ("cost", 1))]
    paper.add_finding(
        "Table 3: the percentages",
        "{agree} of the {cells} percentages follow from the printed T and cost of their own row.",
        agree=sum(checks),
        cells=len(checks),
    )

"""Khatri and Gothi's example and their Table 1."""

from perishopt.auditing.printed import bundled, table_rows
from perishopt.auditing.records import REPRODUCED
from perishopt.auditing.verdicts import Claim, PaperAudit, objective_of, percent_change
from perishopt.engine.evaluation import evaluate
from perishopt.formulations.closed_forms.khatri_gothi import FORM
from perishopt.instances.keys import numbers
from perishopt.instances.schema import Instance

_KEYS = {
    "A": ("costs.order",),
    "a": ("demand.rate",),
    "b": ("demand.growth",),
    "lambda": ("production.multiple",),
    "mu": ("demand.ramp_end", "decay.onset"),
    "alpha": ("decay.scale",),
    "beta": ("decay.shape",),
    "h": ("costs.holding",),
    "r": ("costs.holding_slope",),
    "Cp": ("costs.purchase",),
    "Cs": ("costs.backorder",),
    "Cl": ("costs.lost_sale",),
    "Cd": ("costs.decay",),
    "delta": ("shortage.impatience",),
    "t3": ("fix.production_restart",),
}
_CHANGE = "% change in TC"


def _figures(policy: dict[str, float], cost: float, base: float) -> dict[str, float]:
    return {"t1": policy["production_stop"], "t2": policy["stockout"], "TC": cost, _CHANGE: percent_change(cost, base)}


def audit_paper(paper: PaperAudit) -> None:
    base, example = bundled("epq-per-cycle"), paper.data["printed"]["Example"]
    exact_base = objective_of(paper.optimum(base))

    def claim(where: str, instance: Instance, printed: dict[str, str]) -> Claim:
        optimum = FORM.optimum(instance)
        t1, t2 = float(printed["t1"]), float(printed["t2"])
        policy = {"production_stop": t1, "stockout": t2, "production_restart": FORM.formula(instance).t3}
        return Claim(
            where=where,
            instance=instance,
            printed=printed,
            decisions=policy,
            times=("t1", "t2"),
            # The paper takes its percentages against its own rounded cost.
            formula_optimum=_figures(optimum.decisions, optimum.objective, float(example["TC"])),
            formula_at_policy=_figures(policy, float(FORM.formula(instance).cost(t1, t2)), float(example["TC"])),
            exact=lambda priced: _figures(priced.policy, objective_of(priced), exact_base),
        )

    first = claim("Example", base, example)
    paper.judge(first)
    for row in table_rows("khatri-gothi-table-1"):
        symbol, change = row.pop("parameter"), int(row.pop("change"))
        changed = base.with_values({key: numbers(base)[key] * (1 + change / 100) for key in _KEYS[symbol]})
        paper.judge(claim(f"Table 1: {symbol} {change:+}%", changed, row))
    _findings(paper, base, first.decisions)


def _findings(paper: PaperAudit, base: Instance, policy: dict[str, float]) -> None:
    t1, t2 = policy["production_stop"], policy["stockout"]
    cells = [figure for figure in paper.figures if figure.where != "Example" and figure.figure != _CHANGE]
    paper.add_finding(
        "Table 1",
        "The reconstruction gives {reproduced} of the {cells} cells of t1, t2 and TC.",
        reproduced=sum(cell.verdict == REPRODUCED for cell in cells),
        cells=len(cells),
    )
    paper.add_finding(
        "Table 1: a negative shortage",
        "In {rows} rows the printed t2 comes after t3, so the shortage has a negative length.",
        rows=sum(float(row.policy["stockout"]) > float(row.policy["production_restart"]) for row in paper.policies),
    )
    paper.add_finding(
        "The stock jump",
        "The paper chooses t1 and t2 separately, but continuity of stock links them. At t1 = {time} production has "
        "built a stock of {built}, and lasting until t2 takes {needed}. With continuity, the best cost per cycle is "
        "{optimum}.",
        time=t1,
        built=evaluate(base, production_stop=t1).quantities["peak_stock"],
        needed=evaluate(base, **policy).quantities["peak_stock"],
        optimum=paper.optimum(base).objective,
    )
    per_time = paper.optimum(bundled("epq-ramp"))
    paper.add_finding(
        "Cost per unit time",
        "TC is called a cost per unit time but is not divided by t4. Per unit time the optimum is {optimum}, "
        "at t1 = {t1} and t2 = {t2}.",
        optimum=per_time.objective,
        t1=per_time.policy["production_stop"],
        t2=per_time.policy["stockout"],
    )
    formula = FORM.formula(base)
    paper.add_finding(
        "Two small slips",
        "The holding cost omits a term in αμ, and the decay cost has G(S1 − μ) for S1 − Gμ. Without them TC at the "
        "printed policy is {corrected}, not {published}; exact integration of the same jumping stock gives {exact}.",
        corrected=formula.cost(t1, t2, slips=False),
        published=formula.cost(t1, t2),
        exact=evaluate(base, **policy).objective,
    )

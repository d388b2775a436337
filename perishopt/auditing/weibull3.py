"""The two examples of the paper on three-parameter Weibull decay."""

import warnings

from perishopt.auditing.printed import bundled
from perishopt.auditing.verdicts import Claim, PaperAudit, objective_of
from perishopt.engine.evaluation import evaluate
from perishopt.formulations.closed_forms.numerics import Floats
from perishopt.formulations.closed_forms.weibull3 import FORM
from perishopt.instances.errors import InstanceWarning
from perishopt.results import PricedPolicy

_INSTANCES = {"Example 4.1": "weibull3-a", "Example 4.2": "weibull3-b"}


def _figures(policy: dict[str, float], order_size: Floats, cost: Floats) -> dict[str, float]:
    stockout, end = policy["stockout"], policy["cycle_length"]
    return {"t1": stockout, "t2": end - stockout, "R": float(order_size), "TAC": float(cost)}


def _exact(priced: PricedPolicy) -> dict[str, float]:
    return _figures(priced.policy, priced.quantities["order_quantity"], objective_of(priced))


def audit_paper(paper: PaperAudit) -> None:
    for where, name in _INSTANCES.items():
        instance, printed = bundled(name), paper.data["printed"][where]
        formula, optimum = FORM.formula(instance), FORM.optimum(instance)
        t1, t2 = float(printed["t1"]), float(printed["t2"])
        policy = {"stockout": t1, "cycle_length": t1 + t2}
        stocked, short = (
            optimum.decisions["stockout"],
            optimum.decisions["cycle_length"] - optimum.decisions["stockout"],
        )
        claim = Claim(
            where=where,
            instance=instance,
            printed=printed,
            decisions=policy,
            times=("t1", "t2"),
            formula_optimum=_figures(optimum.decisions, formula.order_size(stocked, short), optimum.objective),
            formula_at_policy=_figures(policy, formula.order_size(t1, t2), formula.cost(t1, t2)),
            exact=_exact,
        )
        judged = paper.judge(claim)
        costs = instance.costs
        logarithm = (costs.purchase - costs.lost_sale - costs.backorder / formula.impatience) * formula.backlog(t2)
        paper.add_finding(
            f"{where}: the formula's own optimum",
            "The formula is lowest at t1 = {t1}, t2 = {t2}, with {cost}. The exact optimum is {exact}.",
            t1=stocked,
            t2=short,
            cost=optimum.objective,
            exact=judged.optimum,
        )
        paper.add_finding(
            f"{where}: the bracket of eq. 3.8",
            "As typeset, the logarithm is not divided by the cycle length. That gives {typeset} at the printed "
            "policy, where the five cost components give {components}.",
            typeset=formula.cost(t1, t2) + logarithm * (1 - 1 / (t1 + t2)),
            components=formula.cost(t1, t2),
        )
    _negative_hazard(paper, "Example 4.1")


def _negative_hazard(paper: PaperAudit, where: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InstanceWarning)  # the warning is what this finding measures
        instance = bundled(_INSTANCES[where]).with_values({"decay.onset": 0})
    best, printed = paper.optimum(instance), next(row for row in paper.policies if row.where == where)
    paper.add_finding(
        f"{where}: a negative hazard",
        "The paper's hazard is negative before γ, which creates stock. The formula's optimum, {formula}, compares "
        "with {purchase} for buying the demand alone. Read the same way (decay.onset = 0), the exact model has its "
        "optimum at {exact} with {decayed} units decayed, and the printed policy costs {printed_policy}.",
        formula=FORM.optimum(instance).objective,
        purchase=instance.costs.purchase * FORM.formula(instance).demand,
        exact=best.objective,
        decayed=best.quantities["decayed"],
        printed_policy=evaluate(instance, **printed.policy).objective,
    )

"""The two examples of the paper on three-parameter Weibull decay."""

import warnings
from typing import Any

from perishopt.auditing.printed import bundled
from perishopt.auditing.verdicts import Claim, Examination
from perishopt.engine.evaluation import evaluate
from perishopt.formulations.closed_forms.weibull3 import FORM
from perishopt.instances.errors import InstanceWarning
from perishopt.results import PricedPolicy

_INSTANCES = {"Example 4.1": "weibull3-a", "Example 4.2": "weibull3-b"}


def _figures(policy: dict[str, Any], order_size: Any, cost: Any) -> dict[str, float]:
    return {"t1": policy["stockout"], "t2": policy["cycle_length"] - policy["stockout"], "R": order_size, "TAC": cost}


def _exact(priced: PricedPolicy) -> dict[str, float]:
    return _figures(priced.policy, priced.quantities["order_quantity"], priced.objective)


def examine(paper: Examination) -> None:
    for where, name in _INSTANCES.items():
        instance, printed = bundled(name), paper.data["printed"][where]
        formula, answer = FORM.formula(instance), FORM.optimum(instance)
        t1, t2 = float(printed["t1"]), float(printed["t2"])
        policy = {"stockout": t1, "cycle_length": t1 + t2}
        stocked, short = answer.policy["stockout"], answer.policy["cycle_length"] - answer.policy["stockout"]
        claim = Claim(
            where=where,
            instance=instance,
            printed=printed,
            policy=policy,
            times=("t1", "t2"),
            formula_optimum=_figures(answer.policy, formula.order_size(stocked, short), answer.objective),
            formula_there=_figures(policy, formula.order_size(t1, t2), formula.cost(t1, t2)),
            exact=_exact,
        )
        judged = paper.judge(claim)
        costs = instance.costs
        logarithm = (costs.purchase - costs.lost_sale - costs.backorder / formula.impatience) * formula.backlog(t2)
        paper.find(
            f"{where}: the formula's own optimum",
            "The formula is lowest at t1 = {t1}, t2 = {t2}, with {cost}. The exact optimum is {exact}.",
            t1=stocked,
            t2=short,
            cost=answer.objective,
            exact=judged.optimum,
        )
        paper.find(
            f"{where}: the bracket of eq. 3.8",
            "As typeset, the logarithm is not divided by the cycle length. That gives {typeset} at the printed "
            "policy, where the five cost components give {components}.",
            typeset=formula.cost(t1, t2) + logarithm * (1 - 1 / (t1 + t2)),
            components=formula.cost(t1, t2),
        )
    _negative_hazard(paper, "Example 4.1")


def _negative_hazard(paper: Examination, where: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InstanceWarning)  # the warning is what this finding measures
        instance = bundled(_INSTANCES[where]).with_values({"decay.onset": 0})
    best, printed = paper.optimum(instance), next(row for row in paper.policies if row.where == where)
    paper.find(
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

"""Whether the two-warehouse paper's tables hold under a more favourable reading than our model's.

The paper restarts its clock in each phase, and seems to have linearised its demand to A(1 + bt).
Both lower the demand, and so the cost and the stock needed.
"""

from perishopt.auditing.printed import last_digit, prints_as
from perishopt.auditing.verdicts import Claim, Examination, percent_change
from perishopt.engine.evaluation import evaluate
from perishopt.formulations.closed_forms.yadav import FORM
from perishopt.instances.keys import numbers
from perishopt.instances.schema import Instance


def examine(paper: Examination, claims: list[Claim], base: Claim) -> None:
    for claim in claims:
        cost, ordering = float(claim.printed["cost"]), claim.instance.costs.order / float(claim.printed["T"])
        if ordering > cost:
            text = "The ordering cost over T is {ordering} by itself, above the printed total of {printed}."
            paper.find(f"{claim.where}: ordering cost", text, ordering=ordering, printed=cost)
        if claim.policy["storage"] == "rented":
            text = "With demand linearised and the clock restarted, the policy costs {cost}; printed is {printed}."
            paper.find(f"{claim.where}: the paper's reading", text, cost=_favourable_cost(claim), printed=cost)
    _own_capacity(paper, [claim for claim in claims if claim.policy["storage"] != "rented"])
    _linearised_demand(paper, [claim for claim in claims if claim.policy["storage"] == "both"])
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


def _own_capacity(paper: Examination, claims: list[Claim]) -> None:
    def load(claim: Claim) -> float:
        formula, time = FORM.formula(claim.instance), float(claim.printed.get("T2", claim.printed["T1"]))
        rising = min(time, formula.ramp_end)
        return formula.rate * (time + formula.growth * rising * (time - rising / 2)) / formula.capacity

    loads = [load(claim) for claim in claims]
    paper.find(
        "The own warehouse's capacity",
        "With demand linearised, the clock restarted and no decay, the own warehouse serves more than it can hold in "
        "{over} of the {rows} rows that use it. The smallest ratio of demand served to capacity is {ratio}.",
        over=sum(ratio > 1 for ratio in loads),
        rows=len(loads),
        ratio=min(loads),
    )


def _linearised_demand(paper: Examination, claims: list[Claim]) -> None:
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
    paper.find(
        "Linearised demand",
        "With f(u) = A(1 + bu), a cost that is stationary in T3 equals f(u)(s1·B·T3 + s2(1 − B)). That gives {case_1} "
        "and {case_2} for cases 1 and 2 of Table 2, and the printed cost, within rounding, in {agree} of the {rows} "
        "rows with two warehouses.",
        case_1=costs[0],
        case_2=costs[1],
        agree=sum(agree),
        rows=len(claims),
    )


def _percentages(paper: Examination, claims: list[Claim], base: Claim) -> None:
    def follows(claim: Claim, name: str, sign: int) -> bool:
        change = sign * percent_change(float(claim.printed[name]), float(base.printed[name]))
        return prints_as(change, claim.printed[f"% change in {name}"])

    checks = [follows(claim, name, sign) for claim in claims for name, sign in (("T", -1), ("cost", 1))]
    paper.find(
        "Table 3: the percentages",
        "{agree} of the {cells} percentages follow from the printed T and cost of their own row.",
        agree=sum(checks),
        cells=len(checks),
    )

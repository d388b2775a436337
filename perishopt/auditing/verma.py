"""The example of Verma, Kumar and Khan."""

from perishopt.auditing.printed import bundled
from perishopt.auditing.verdicts import Claim, PaperAudit, objective_of
from perishopt.formulations.closed_forms.verma import FORM, WITHOUT_DECAY
from perishopt.results import PricedPolicy


def _exact(priced: PricedPolicy) -> dict[str, float]:
    stock, order = priced.quantities["peak_stock"], priced.quantities["order_quantity"]
    return {"t1": priced.policy["stockout"], "S": stock, "Q": order, "C": objective_of(priced)}


def audit_paper(paper: PaperAudit) -> None:
    instance, printed = bundled("log-gamma-ramp"), paper.data["printed"]["Example"]
    formula, optimum = FORM.formula(instance), FORM.optimum(instance)

    def figures(t1: float) -> dict[str, float]:
        return {"t1": t1, "S": formula.initial_stock(t1), "Q": formula.order_size(t1), "C": formula.cost(t1)}

    claim = Claim(
        where="Example",
        instance=instance,
        printed=printed,
        decisions={"stockout": float(printed["t1"])},
        times=("t1",),
        formula_optimum=figures(optimum.decisions["stockout"]),
        formula_at_policy=figures(float(printed["t1"])),
        exact=_exact,
    )
    paper.add_finding(
        "The optimal cost",
        "At the root of eq. 16, t1 = {t1}, the first-order cost is {cost}. The exact optimum is {exact}.",
        t1=optimum.decisions["stockout"],
        cost=optimum.objective,
        exact=paper.judge(claim).optimum,
    )
    fresh = instance.with_values({"decay.scale": 0})
    paper.add_finding(
        "No decay",
        "At α = 0, eqs. 24 and 27 give a cost of {cost}, and the exact model {exact}.",
        cost=WITHOUT_DECAY.optimum(fresh).objective,
        exact=paper.optimum(fresh).objective,
    )

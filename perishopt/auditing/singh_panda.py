"""Singh and Panda print no figures, so their equations are tested on this project's instances."""

import numpy as np

from perishopt.auditing.printed import bundled
from perishopt.auditing.verdicts import PaperAudit
from perishopt.engine.evaluation import evaluate
from perishopt.formulations.closed_forms import singh_panda, textbook
from perishopt.formulations.closed_forms.numerics import Floats, moment
from perishopt.results import Result


def audit_paper(paper: PaperAudit) -> None:
    for name in ("trade-credit-a", "trade-credit-b"):
        instance = bundled(name)
        optimum = singh_panda.FORM.optimum(instance)
        paper.add_finding(
            f"The repaired formula on {name}",
            "It claims a profit of {claimed} with {cycles} cycles at a price of {price}. That policy earns {true}, and "
            "the exact optimum is {exact}.",
            claimed=optimum.objective,
            cycles=optimum.decisions["cycles"],
            price=optimum.decisions["price"],
            true=evaluate(instance, **optimum.policy).objective,
            exact=paper.optimum(instance).objective,
        )
    best = paper.optimum(bundled("trade-credit-a"))
    _stock_equation(paper, best)
    _accounts(paper, best)
    goyal = bundled("credit-eoq")
    paper.add_finding(
        "Goyal's model, credit-eoq",
        "Without decay, inflation and pricing, Goyal's formula gives {formula} and the exact model {exact}.",
        formula=textbook.GOYAL.optimum(goyal).objective,
        exact=paper.optimum(goyal).objective,
    )


def _stock_equation(paper: PaperAudit, best: Result) -> None:
    formula, cycle, price = singh_panda.FORM.formula(best.instance), best.policy["cycle_length"], best.policy["price"]
    scale, beta, r = formula.decay.scale, formula.decay.shape, formula.inflation

    def stock(t: float) -> Floats:
        """Eq. 2, with its series summed."""
        sold = formula.rate * moment(beta, 0.0, t, cycle) - formula.price_slope * price * moment(beta, r, t, cycle)
        return sold / t**beta

    middle, step = cycle / 2, 1e-5 * cycle
    demand = formula.rate - formula.price_slope * price * np.exp(r * middle)
    slope = (stock(middle + step) - stock(middle - step)) / (2 * step)
    paper.add_finding(
        "Eq. 2: another hazard",
        "At the optimum of trade-credit-a, in mid-cycle, eq. 2 implies a hazard of {implied}. There β/t is "
        "{beta_over_t}, and the stated hazard is {stated}.",
        implied=-(slope + demand) / stock(middle),
        beta_over_t=beta / middle,
        stated=scale * beta * middle ** (beta - 1) * np.exp(-scale * middle**beta),
    )
    paper.add_finding(
        "Eqs. 2 and 5: no order quantity",
        "Eq. 2 grows without limit towards t = 0: it gives {early} at T/100 and {earlier} at T/10000, where the exact "
        "order is {exact}. Eq. 5 charges this stock as decayed at a t that it leaves free.",
        early=stock(cycle / 100),
        earlier=stock(cycle / 10_000),
        exact=best.quantities["order_quantity"],
    )


def _accounts(paper: PaperAudit, best: Result) -> None:
    formula, cycle, price = singh_panda.FORM.formula(best.instance), best.policy["cycle_length"], best.policy["price"]
    r, period = formula.inflation, formula.period
    inflated = np.exp(r * cycle)
    paper.add_finding(
        "Eq. 10: a rate less a total",
        "The gross revenue is a rate, {rate} at the same policy, but the costs taken from it are summed over the "
        "horizon, with a weight of {weight} cycles, before they are divided by T.",
        rate=(price - formula.costs.purchase) * inflated * (formula.rate - formula.price_slope * price * inflated),
        weight=np.expm1(r * formula.horizon) / np.expm1(r * cycle),
    )
    weighted = formula.rate * period**2 / 2 - formula.price_slope * price * moment(1, r, 0.0, period)
    paper.add_finding(
        "Eq. 8: interest earned",
        "The paper weighs a sale at t by t, at the opening price, and earns {paper} a cycle. Weighed by the time left, "
        "M − t, at the price then, it is {exact}. The two are equal without inflation.",
        paper=formula.earned * price * weighted,
        exact=-best.costs["interest_earned"],
    )

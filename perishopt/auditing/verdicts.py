"""The verdicts on a printed policy and its figures, by the same rules for every paper."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from perishopt.auditing.printed import last_digit, paper_data, prints_as
from perishopt.auditing.records import (
    NOT_FEASIBLE,
    NOT_OPTIMAL,
    NOT_REPRODUCED,
    OPTIMAL,
    REPRODUCED,
    Figure,
    Finding,
    PrintedPolicy,
)
from perishopt.comparison import run_policy
from perishopt.formulations.closed_forms.numerics import Floats
from perishopt.instances.schema import Instance
from perishopt.results import PricedPolicy, Result
from perishopt.results.words import number
from perishopt.solving import solve


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A policy printed as optimal, with the figures printed beside it. Figures go by the paper's symbols."""

    where: str
    instance: Instance
    printed: Mapping[str, str]
    decisions: dict[str, float]
    storage: str | None = None
    times: tuple[str, ...]  # the figures that define the policy
    formula_optimum: Mapping[str, float]
    formula_at_policy: Mapping[str, float] = field(default_factory=dict)
    exact: Callable[[PricedPolicy], Mapping[str, float]]
    repaired: bool = False


class PaperAudit:
    """The verdicts and findings on one paper, as they are collected."""

    def __init__(self, paper: str) -> None:
        self.paper, self.data = paper, paper_data(paper)
        self.figures: list[Figure] = []
        self.policies: list[PrintedPolicy] = []
        self.findings: list[Finding] = []
        self._solved: dict[Instance, Result] = {}

    def optimum(self, instance: Instance) -> Result:
        if instance not in self._solved:
            self._solved[instance] = result = solve(instance)
            if result.status != "optimal":
                raise RuntimeError(f"The audit needs the optimum of {instance.name}: {result.message}")
        return self._solved[instance]

    def add_finding(self, topic: str, text: str, **values: Floats | None) -> None:
        """Record a finding. `text` has a field for each value."""
        numbers = {
            name: level if isinstance(level, int) else float(np.float64(level)) for name, level in values.items()
        }
        stated = text.format(**{name: number(level, 7) for name, level in numbers.items()})
        self.findings.append(Finding(paper=self.paper, topic=topic, text=stated, values=numbers))

    def judge(self, claim: Claim) -> PrintedPolicy:
        given: dict[str, float | str] = {"storage": claim.storage} if claim.storage else {}
        given |= claim.decisions
        best, (priced, reason) = self.optimum(claim.instance), run_policy(claim.instance, given)
        assert best.objective is not None
        exact_optimum, cost = claim.exact(best), priced.objective if priced else None
        if priced is None:
            verdict = NOT_FEASIBLE
        elif all(_within_a_digit(exact_optimum[name], claim.printed[name]) for name in claim.times):
            verdict, reason = OPTIMAL, "It is the exact optimum, to the digits printed."
        else:
            verdict = NOT_OPTIMAL
            reason = f"The printed policy costs {number(cost, 7)}; the optimum is {number(best.objective, 7)}."
        policy = PrintedPolicy(
            paper=self.paper,
            where=claim.where,
            policy=given,
            true_objective=cost,
            optimum=best.objective,
            regret=None if cost is None else cost - best.objective,
            verdict=verdict,
            reason=reason,
        )
        self.policies.append(policy)
        for name in claim.printed:
            if name in claim.times or priced is None:
                self._judge_figure(claim, policy, name, claim.formula_optimum[name], exact_optimum[name])
            else:
                self._judge_figure(claim, policy, name, claim.formula_at_policy[name], claim.exact(priced)[name])
        return policy

    def _judge_figure(self, claim: Claim, policy: PrintedPolicy, name: str, formula: float, exact: float) -> None:
        printed, runs = claim.printed[name], policy.verdict != NOT_FEASIBLE
        subject = "The repaired formula" if claim.repaired else "The formula"
        agrees = prints_as(formula, printed, self.data.get("truncates", False))
        # A repaired formula is not the paper's, so it cannot vouch for a policy that cannot be run.
        if claim.repaired and not runs:
            verdict, reason = NOT_FEASIBLE, policy.reason
        elif agrees:
            verdict, reason = REPRODUCED, f"{subject} gives this figure."
            reason += "" if runs else f" The policy cannot be run. {policy.reason}"
        elif name in claim.times and policy.verdict != OPTIMAL:
            verdict, reason = policy.verdict, f"{subject} has its optimum at {number(formula)}. {policy.reason}"
        else:
            gap = formula - float(printed)
            verdict = NOT_REPRODUCED
            reason = f"{subject} gives {number(abs(gap), 3)} {'more' if gap > 0 else 'less'}"
            reason += ", which changes only the last digit." if _within_a_digit(formula, printed) else "."
        self.figures.append(
            Figure(
                paper=self.paper,
                where=claim.where,
                figure=name,
                printed=float(printed),
                printed_text=printed,
                formula=float(formula),
                exact=float(exact),
                verdict=verdict,
                policy_verdict=policy.verdict,
                reason=reason,
            )
        )


def _within_a_digit(value: float, printed: str) -> bool:
    return abs(value - float(printed)) < last_digit(printed)


def objective_of(priced: PricedPolicy) -> float:
    assert priced.objective is not None
    return priced.objective


def percent_change(value: float, base: float) -> float:
    return 100 * (value / base - 1)

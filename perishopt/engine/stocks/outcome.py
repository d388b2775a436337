"""Run the search of a system, and turn it into a `Result`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from perishopt.engine.exploring.evidence import evidence_of
from perishopt.engine.kept_models import LOCK
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.shadow import shadow_price
from perishopt.engine.stocks import explain
from perishopt.engine.stocks.descent import Solution
from perishopt.engine.stocks.samples import Sample, samples_of
from perishopt.engine.stocks.search import Search, Verdict
from perishopt.instances.formulas.tree import ZERO
from perishopt.instances.random_laws import Discrete
from perishopt.instances.schema import sign
from perishopt.instances.stocks.description import CYCLE_LENGTH
from perishopt.results import CaseRow, Result
from perishopt.simulation.stocks.accounts import accounts_of, as_batch
from perishopt.simulation.stocks.completion import Freedom, openings_of
from perishopt.simulation.stocks.given import reported
from perishopt.solvers.global_search.optima import Optimum
from perishopt.solvers.local.attempt import OutOfTime
from perishopt.solvers.translation.program import Subproblem


def solve_system(problem: Problem, settings: Settings) -> Result:
    with LOCK:
        search = Search(problem, settings)
        return result_of(search, search.run())


def result_of(search: Search, verdict: Verdict) -> Result:
    instance, winner = search.problem.instance, verdict.winner
    cases = case_table(search, winner)
    if winner is None or winner.sample is None:
        status, message = _without_an_optimum(search, verdict)
        return Result(instance=instance, status=status, message=message, _cases=cases)
    sample, direction = winner.sample, sign(instance)
    message = f"Best of {len(cases)} cases" if len(cases) > 1 else "The only case"
    message += ", confirmed by the independent check."
    try:
        prices, at_means = _shadow_prices(search, winner), _mean_value_policy(search, sample)
    except OutOfTime:
        prices, at_means, message = {}, None, f"{message} The time limit left no time for shadow prices."
    balances = (
        each[sample.index] for key, each in sample.accounts.excess.items() if key.startswith(("ends.", "closes."))
    )
    check = {
        "objective": direction * sample.loss,
        "model_objective": direction * winner.model_loss,
        "relative_error": max(abs(winner.model_loss - sample.loss) / sample.scale, sample.error),
        "stock_balance": float(max(balances, default=0.0)),
        "violation": sample.violation + 0.0,
        "tolerance": search.settings.tolerance,
        "mesh": vars(winner.layout.mesh).copy(),
    }
    evidence = evidence_of(
        search.box_search.optima,
        Optimum(np.zeros(0), sample.loss, sample.size, error=winner.discrepancy),
        local_solves=search.descent.local_solves,
        is_complete=not search.box_search.cut_short,
        direction=direction,
        policy_of=lambda solution: _policy_of(solution.sample),
    )
    return Result(
        instance=instance,
        status="optimal",
        message=message,
        case=words_of(sample),
        objective=direction * sample.loss,
        check=check,
        search=evidence,
        shadow_prices=prices,
        variables=winner.variables or {},
        mean_value_policy=at_means,
        _cases=cases,
        _scenarios=_scenario_rows(search, winner),
        **reported(sample.accounts, sample.index),
    )


def _policy_of(sample: Sample) -> dict[str, Any]:
    return reported(sample.accounts, sample.index)["policy"]


def words_of(sample: Sample) -> str:
    return explain.case_in_words(sample.accounts.structure, sample.choices)


def _without_an_optimum(search: Search, verdict: Verdict) -> tuple[str, str]:
    if verdict.escape:
        return verdict.status, explain.why_unbounded(*verdict.escape)
    ends = (each.sample for each in search.solutions if each.sample)
    reason = explain.why_no_policy(
        search.problem.instance, [search.policies.centre, *search.policies.samples.values(), *ends]
    )
    if verdict.status == "infeasible":
        return verdict.status, reason or "No policy meets all the constraints. Relax one of them."
    return verdict.status, " ".join(filter(None, [verdict.message, reason and f"Perhaps n{reason[1:]}"]))


def case_table(search: Search, winner: Solution | None) -> list[CaseRow]:
    """One row for each case in which a local solve ran. A `screened` one lost, but was not solved to the end."""
    best: dict[str, Solution] = {}
    for solution in sorted(
        search.solutions, key=lambda each: (each is not winner, each.status != "optimal", each.loss)
    ):
        if solution.sample or solution.start.is_feasible or winner is None:
            best.setdefault(words_of(solution.sample or solution.start), solution)
    rows = []
    for words, solution in best.items():
        status = (
            "screened" if solution.status in ("edge", "rough") or (winner and not solution.sample) else solution.status
        )
        loss = solution.loss if solution.sample else solution.start.loss
        objective = (
            sign(search.problem.instance) * loss if status in ("optimal", "screened") and math.isfinite(loss) else None
        )
        storage = str(_policy_of(solution.sample).get("storage", "own")) if solution.sample and objective else "own"
        rows.append(CaseRow(case=words, storage=storage, status=status, objective=objective, best=solution is winner))
    return rows


def _shadow_prices(search: Search, winner: Solution) -> dict[str, float | None]:
    keys = [key for key in search.structure.system.constraints if key.startswith(("constraints.", "limits."))]
    if not (keys or search.problem.extend) or (found := search.descent.case_at(winner)) is None:
        return {}
    compiled, started, case, point = found
    limits: dict[str, list] = {key.partition(".")[2]: compiled.built.builder.limits.get(key, []) for key in keys}
    if extension := compiled.extension:
        limits |= {row.name: [row] for row in extension.constraints if not row.equality}
        limits |= {variable.name: [variable] for variable in extension.bounded if not variable.fixed}

    def best(loosened: Subproblem) -> float:
        cases = compiled.cases(loosened, list(case.disjuncts) if extension is None else started.disjuncts)
        return min(
            (search.settings.multistart.polish(each.problem, point).objective for each in cases), default=math.inf
        )

    return {word: shadow_price(started.whole, rows, point, best) for word, rows in limits.items()}


def _scenario_rows(search: Search, winner: Solution) -> list[dict[str, float]]:
    """A row for each node of the model's rule, and for each corner of the ranges."""
    system, draws = search.structure.system, winner.layout.draws
    if not system.laws or winner.policy is None:
        return []
    accounts = accounts_of(search.structure, as_batch([winner.policy]), draws, Freedom(steps=30), 1e-8)
    trees = {"cycle_length": CYCLE_LENGTH, "cost": sum(system.costs.values(), ZERO)}
    trees |= {"revenue": sum(system.revenues.values(), ZERO)} if system.revenues else {}
    columns = {
        "weight": draws.weights,
        **{word: accounts.by_draw(tree)[0] for word, tree in (trees | dict(system.quantities)).items()},
    }
    drawn = {f"random_{word}" if word in columns else word: values for word, values in draws.values.items()}
    return [
        dict(zip([*drawn, *columns], row, strict=True))
        for row in np.array([*drawn.values(), *columns.values()]).T.tolist()
    ]


def _mean_value_policy(search: Search, optimum: Sample) -> dict[str, Any] | None:
    """The policy that is best if each random parameter always has its mean, and what it gives under the true laws."""
    structure, draws = search.structure, optimum.accounts.draws
    if not structure.system.laws:
        return None
    means = {word: Discrete(values=(float(values[0]),)) for word, values in draws.mean().values.items()}
    verdict = Search(search.problem, search.settings, replace(structure.system, laws=means)).run()
    if verdict.winner is None or verdict.winner.sample is None:
        return {"status": verdict.status, "policy": {}, "objective": None, "feasible": False}
    sides = {key: each for key, each in (verdict.winner.policy or {}).items() if key[0] == "holds"}  # type: ignore[index]
    tries = (as_batch([verdict.winner.sample.policy | each]) for each in (sides, {}))
    samples = [
        samples_of(accounts_of(structure, each, draws, Freedom(openings_of(structure), steps=30), 1e-8))[0]
        for each in tries
    ]
    sample = next((each for each in samples if each.accounts.excess["side"][0] <= 1e-6), samples[-1])
    objective = sign(search.problem.instance) * sample.loss if math.isfinite(sample.loss) else None
    return {
        "status": "optimal",
        "policy": _policy_of(verdict.winner.sample),
        "objective": objective,
        "feasible": sample.is_feasible,
    }

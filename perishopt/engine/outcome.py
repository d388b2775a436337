"""Run a search and turn it into a `Result`."""

from collections.abc import Sequence

from perishopt.engine import explain
from perishopt.engine.check import Checked
from perishopt.engine.compiled import locked_for_a_batch
from perishopt.engine.kept_models import LOCK
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.search import Search, Verdict, search_each
from perishopt.engine.shadow import shadow_prices
from perishopt.formulations.layout import Mesh
from perishopt.instances.schema import sign
from perishopt.results import Result
from perishopt.solvers.local.attempt import OutOfTime


def solve_problem(problem: Problem, settings: Settings) -> Result:
    """With charges, the result's objective includes them."""
    with LOCK:
        search = Search(problem, settings)
        return result_of(search, search.run())


def solve_problems(problems: Sequence[Problem], settings: Settings) -> list[Result]:
    """The same results as from solving each alone."""
    with locked_for_a_batch():
        return [result_of(search, verdict) for search, verdict in search_each(problems, settings)]


def result_of(search: Search, verdict: Verdict) -> Result:
    problem, settings, winner = search.problem, search.settings, verdict.winner
    instance = problem.instance
    cases = explain.case_table(search, winner.key if winner else None)
    if winner is None or winner.checked is None:
        return Result(instance=instance, status=verdict.status, message=_message(search, verdict), _cases=cases)
    region_search = next(w for w in search.region_searches if w.region is winner.layout.region)
    message = f"Best of {len(cases)} cases" if len(cases) > 1 else "The only case"
    message += ", confirmed by the independent check."
    variables = {}
    if (extension := winner.compiled.extension) and winner.point is not None and winner.problem:
        winner.compiled.program.load(winner.point, winner.problem.inputs)
        variables = extension.additions.values()
    try:
        prices = shadow_prices(region_search, winner, settings)
    except OutOfTime:
        prices, message = {}, f"{message} The time limit left no time for shadow prices."
    sample = winner.checked.sample
    return Result(
        instance=instance,
        status="optimal",
        message=message,
        case=explain.case_in_words(problem.data, winner.key),
        objective=sign(instance) * sample.loss,
        check=check_summary(winner.checked, sign(instance), winner.layout.mesh, settings.tolerance),
        search=search.exploration.evidence(winner),
        shadow_prices=prices,
        variables=variables,
        _cases=cases,
        **sample.priced.accounts(sample.index),
    )


def check_summary(checked: Checked, sign: float, mesh: Mesh, tolerance: float) -> dict[str, object]:
    return {
        "objective": sign * checked.sample.loss,
        "model_objective": sign * checked.model_loss,
        "relative_error": checked.relative_error,
        "stock_balance": checked.stock_balance,
        "violation": checked.violation,
        "tolerance": tolerance,
        "mesh": vars(mesh).copy(),
    }


def _message(search: Search, verdict: Verdict) -> str:
    if verdict.escape:
        return explain.why_unbounded(search.problem, verdict.escape, search.coarse.grid)
    if verdict.status == "infeasible":
        return explain.why_infeasible(search.problem, search.settings)
    return verdict.message

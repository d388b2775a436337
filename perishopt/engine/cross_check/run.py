"""A solve in which a GDP strategy, SCIP or both follow the case search."""

from dataclasses import replace
from types import SimpleNamespace

from perishopt.engine.cross_check.certificates import certify
from perishopt.engine.cross_check.strategies import cross_check
from perishopt.engine.kept_models import LOCK
from perishopt.engine.outcome import result_of
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.search import Search, Verdict
from perishopt.results import Result
from perishopt.solvers.backends import Solver
from perishopt.solvers.local.attempt import Deadline, OutOfTime
from perishopt.solvers.strategies import require_scip, solver_for


def solve_and_cross_check(
    problem: Problem,
    settings: Settings,
    strategy: str,
    solver: Solver | None,
    certify: bool,
    lengths: tuple[float, float] | None = None,
) -> Result:
    """The result of the case search, with what the strategy found and the certificate.

    Neither runs unless the search has an optimum, and a strategy that has missed it gets no certificate.
    `lengths` is the range of cycles to certify.
    """
    solver = solver_for(strategy, solver)
    if certify:
        require_scip("certify")
    deadline = settings.multistart.deadline
    found = certificate = None
    engine = _engine_for(problem)
    with LOCK:
        search = engine.Search(problem, settings)
        verdict = search.run()
        if verdict.winner:  # a cross-check that uses up the time must not cost the search its answer
            search.settings = replace(settings, multistart=replace(settings.multistart, deadline=Deadline()))
        if verdict.winner and strategy != "enumerate":
            verdict, found = engine.cross_check(search, verdict, strategy, solver, _left(deadline))
        if verdict.winner and certify:
            verdict, certificate = engine.certify(search, verdict, _left(deadline), lengths)
            if found and (certificate is None or certificate["improved"]):
                found, certificate = found | {"found_optimum": False}, None
                if verdict.winner:
                    message = f"SCIP found a better policy than {strategy} did. Certify with the default strategy."
                    verdict = engine.Verdict("failed", message)
        return replace(engine.result_of(search, verdict), strategy=found, certificate=certificate)


def _engine_for(problem: Problem) -> SimpleNamespace:
    """The search, its verdict and result, and the two cross-checks."""
    if problem.instance.is_described:
        from perishopt.engine.stocks import cross_checks, outcome, search

        checks = {"cross_check": cross_checks.cross_check, "certify": cross_checks.certify}
        return SimpleNamespace(Search=search.Search, Verdict=search.Verdict, result_of=outcome.result_of, **checks)
    return SimpleNamespace(
        Search=Search, Verdict=Verdict, result_of=result_of, cross_check=cross_check, certify=certify
    )


def _left(deadline: Deadline) -> float:
    try:
        return deadline.remaining()
    except OutOfTime:
        return 0.0

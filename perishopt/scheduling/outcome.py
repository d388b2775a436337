"""Run the search on a calendar, and turn it into a `Result` that says what its optimality rests on."""

import math
from dataclasses import asdict, replace

from perishopt.engine.exploring.evidence import evidence_of
from perishopt.engine.problem import Extend, Settings
from perishopt.instances.calendars import MOST_CYCLES
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import Instance, given, sign
from perishopt.results import CaseRow, Result
from perishopt.results.words import deliveries_in_words
from perishopt.scheduling.confirmation import modelled
from perishopt.scheduling.evaluation import violations_of
from perishopt.scheduling.nlp import CaseNLP, Solution, first_mesh
from perishopt.scheduling.paths.network import Span
from perishopt.scheduling.search import Candidate, Search
from perishopt.scheduling.shadow import shadow_prices
from perishopt.simulation.schedules.accuracy import ACCURACIES
from perishopt.simulation.schedules.calendar import Calendar
from perishopt.simulation.schedules.lots import KEPT, price_lots
from perishopt.simulation.schedules.pricing import PricedSchedule
from perishopt.simulation.schedules.tables import accounts_of
from perishopt.solvers.local.attempt import FEASIBLE, OutOfTime


def solve_calendar(instance: Instance, settings: Settings, extend: Extend | None = None) -> Result:
    return searched(instance, settings, extend)[0]


def searched(instance: Instance, settings: Settings, extend: Extend | None = None) -> tuple[Result, Candidate | None]:
    """The result, and the schedule behind it if it is optimal."""
    search = Search(instance, settings)
    if failure := _ruled_out_by_opening_stock(search):
        return failure, None
    try:
        search.run()
        if failure := _without_optimum(search):
            return failure, None
        if extend is not None:
            search = _extended(search, extend)
        best = search.best
        model = (best.solution or modelled(best.priced, settings)) if best and _has_stock(best) else None
    except OutOfTime:
        return Result(instance=instance, status="failed", message="The time limit ran out."), None
    if best is None:
        message = f"No schedule was found that meets what `extend` adds. {search.finisher.message}"
        return Result(instance=instance, status="failed", message=message), None
    if _has_stock(best) and not (model and model.discrepancy <= settings.tolerance):
        finding = f"differs from the check by {model.discrepancy:.1e}" if model else "finds it infeasible"
        message = f"The shortest path has {deliveries_in_words(best.count)}, but the model {finding}."
        return Result(instance=instance, status="failed", message=message), None
    basis, message = _basis(search, best)
    try:
        prices = shadow_prices(best, settings)
    except OutOfTime:
        prices, message = {}, f"{message} The time limit left no time for shadow prices."
    return Result(
        instance=instance,
        status="optimal",
        message=message,
        case=deliveries_in_words(best.count),
        objective=sign(instance) * best.loss,
        check=_check(best, model, settings.tolerance) | {"basis": basis},
        search=_evidence(search, best),
        shadow_prices=prices,
        variables=best.solution.variables if best.solution else {},
        _cases=_counts(search, best),
        **accounts_of(best.priced),
    ), best


def _has_stock(best: Candidate) -> bool:
    return bool(best.count or best.priced.first)


def _evidence(search: Search, best: Candidate) -> dict[str, object] | None:
    """None where no shared decision was searched."""
    boxed = search.shared.search
    if not boxed.local_solves:
        return None
    return evidence_of(
        boxed.optima,
        search.optimum_of(best),
        local_solves=boxed.local_solves,
        is_complete=not boxed.cut_short,
        direction=sign(search.instance),
        policy_of=lambda other: accounts_of(other.priced)["policy"],
    )


def _ruled_out_by_opening_stock(search: Search) -> Result | None:
    """Without a shared decision, no schedule changes what becomes of the opening stock."""
    if search.free or not (search.instance.horizon and search.instance.horizon.opening_stock):
        return None
    decisions = {name: control.lowest for name, control in search.controls.items()}
    alone = Span(Calendar(search.instance, decisions), search.settings.multistart.deadline).without_lots
    if not (
        broken := [
            rule for rule in given(search.instance.limits) if alone.first and alone.first.excess.get(rule, 0.0) > KEPT
        ]
    ):
        return None
    message = " ".join(violations_of(alone)[rule] for rule in broken)
    advice = "Leave out of horizon.opening_stock what must be thrown away."
    return Result(instance=search.instance, status="infeasible", message=f"{message} {advice}")


def _extended(plain: Search, extend: Extend) -> Search:
    """A path knows nothing of what `extend` adds, so only the NLP can honour it."""
    best, instance = plain.best, plain.instance
    assert best is not None
    if best.count and not plain.on_steps:
        search = Search(instance, plain.settings, extend)
        search.run_extended(best.priced)
        return search
    if best.count:
        nlp = CaseNLP(best.priced, best.solution.nlp.mesh if best.solution else first_mesh(best.priced), extend)
        point = nlp.optimum(plain.settings) if nlp.keeps_objective else None
        solution = nlp.checked(point) if point is not None and nlp.problem.judge(point)[1] <= FEASIBLE else None
        if solution and solution.priced.feasible and not best.beats(Candidate(solution.priced)):
            exact = best if best.solution is None else Candidate(solution.priced)
            plain.candidates = [replace(exact, solution=solution, neighbour=None)]
            return plain
    raise InstanceError(
        f"{instance.name or 'instance'}: extend: here the shortest path alone places the deliveries, and its schedule "
        "is no longer the best under what `extend` adds. Write the rule in [constraints] or [extra_costs]"
        + (", or remove horizon.step." if best.count else ".")
    )


def _without_optimum(search: Search) -> Result | None:
    instance, best = search.instance, search.best
    feasible = [priced for priced in search.proposed if priced.feasible]
    if search.too_many and (best is None or not search.free or _too_many_beat(search, best)):
        return _too_many(search)
    # What a path gains by bending a limit proves nothing.
    witness = min(feasible, key=lambda priced: priced.loss + 10 * priced.violation * priced.size, default=None)
    if witness and (
        best is None or best.loss > witness.loss + (search.settings.tolerance + 10 * witness.violation) * witness.size
    ):
        message = f"The shortest path has {deliveries_in_words(len(witness.deliveries))} and the objective "
        message += f"{sign(instance) * witness.loss:.8g}, but the NLP did not confirm it. {search.finisher.message}"
        return Result(instance=instance, status="failed", message=message.strip())
    if best is not None:
        if (
            best.solution is None
            and not abs(best.path_loss - best.loss) <= search.settings.tolerance * best.priced.size
        ):
            return Result(instance=instance, status="failed", message="The shortest path and the check do not agree.")
        return None
    rules = [f"limits.{name}" for name in given(instance.limits)]
    rules += [f"constraints.{name}" for name in instance.constraints.named]
    rules += ["fix.cycles"] * (instance.fix.cycles is not None) + ["horizon.step"] * search.on_steps
    unmet = f"No schedule meets {' and '.join(rules)}{' together' * (len(rules) > 1)}."
    unmet = unmet if rules else "No schedule is feasible."
    if not search.proposed:
        if rules[-2:] == ["fix.cycles", "horizon.step"] and not {"limits.shelf_life", "limits.cycle_length"} & {*rules}:
            unmet = (
                f"fix.cycles is {instance.fix.cycles}, but there are not that many steps with demand to deliver for."
            )
        return Result(instance=instance, status="infeasible", message=unmet)
    nearest = min(search.proposed, key=lambda priced: priced.violation)
    if math.isfinite(search.proposal.bound) and not _broken_whatever_the_lots(nearest):
        message = f"The grid has schedules that keep the limits, but none was confirmed. {search.finisher.message}"
        return Result(instance=instance, status="failed", message=message.strip())
    message = " ".join([unmet, "At best:", *violations_of(nearest).values()])
    return Result(instance=instance, status="infeasible", message=message)


def _broken_whatever_the_lots(priced: PricedSchedule) -> bool:
    """Whether the opening stock, the shared decisions or the count break a rule, which a path does not see."""
    by_opening = priced.first is not None and priced.first.violation.item() > 1e-6
    return (
        by_opening
        or any(over > 1e-6 for rule, over in priced.excess.items() if "." in rule)
        or not len(priced.deliveries)
    )


def _too_many_beat(search: Search, best: Candidate) -> bool:
    assert search.too_many is not None
    span, path = search.too_many
    return span.without_lots.loss + path.loss < best.loss


def _too_many(search: Search) -> Result:
    assert search.too_many is not None
    (span, path), instance = search.too_many, search.instance
    times = path.deliveries[:1, None]
    if (
        math.isfinite(path.loss)
        and price_lots(span.calendar, times, times[0], times, ACCURACIES[0]).loss(span.calendar) <= 0
    ):
        message = (
            "A delivery costs nothing, so more of them always do better. Set costs.order, horizon.step or fix.cycles."
        )
        return Result(instance=instance, status="unbounded", message=message)
    raise InstanceError(
        f"{instance.name or 'instance'}: the schedule would need more than {MOST_CYCLES:,} deliveries, the limit. "
        "Check the units of the costs and limits, shorten the horizon, or set horizon.step."
    )


def _basis(search: Search, best: Candidate) -> tuple[str, str]:
    checked = "confirmed by the independent check."
    if not best.count:
        return (
            "proof" if not search.free else "multistart",
            "No delivery is needed: the opening stock lasts, or nothing sells.",
        )
    if search.finisher.extend is not None:
        return "local", f"A local optimum under `extend`, found by the NLP from the best schedule without it, {checked}"
    if search.free:
        shared = ", ".join(search.free)
        return "multistart", f"Best of the shortest paths from several values of {shared}, not proven; {checked}"
    if search.proposal.exact:
        gap = (
            best.path_loss - best.priced.size * 2e-8 - search.proposal.bound - _opening_loss(best)
        ) / best.priced.size
        if not gap > 0:
            return "proof", f"Proven by the shortest path over all steps, and {checked}"
        return "gap", f"The shortest path over all steps proves it to be within {gap:.1e} of the optimum; {checked}"
    if search.on_steps:
        return (
            "grid",
            f"The shortest path over the steps, with stockouts on a refined grid and finished by the NLP; {checked}",
        )
    return "grid", f"The shortest path on a refined grid, finished by the NLP, which is no proof; {checked}"


def _opening_loss(best: Candidate) -> float:
    return best.priced.loss - float(best.priced.lots.loss(best.priced.calendar).sum())


def _check(best: Candidate, solution: Solution | None, tolerance: float) -> dict[str, object]:
    """A schedule without any stock has no model, and so no `solution` and no mesh."""
    priced, direction = best.priced, sign(best.priced.calendar.instance)
    quantities, opening = priced.quantities, priced.calendar.horizon.opening_stock or 0.0
    supplied = quantities["order_quantity"] + opening
    used = quantities["sold"] + quantities["decayed"] + priced.opening.left - priced.written_off
    return {
        "objective": direction * best.loss,
        "model_objective": direction * (solution.model_loss if solution else best.path_loss),
        "relative_error": solution.relative_error if solution else abs(best.path_loss - best.loss) / priced.size,
        "stock_balance": solution.stock_balance if solution else abs(supplied - used) / (supplied or 1.0),
        "violation": priced.violation,
        "tolerance": tolerance,
        "mesh": asdict(solution.nlp.mesh) if solution else None,
    }


def _counts(search: Search, best: Candidate) -> list[CaseRow]:
    """A row for each number of deliveries that was tried. One that the NLP did not finish is `screened`."""
    rows: dict[int, tuple[str, float]] = {}
    paths = [("screened", len(p.deliveries), p.loss) for p in search.proposed if p.feasible and not search.free]
    for found in (paths, [("optimal", candidate.count, candidate.loss) for candidate in search.candidates]):
        rows |= {count: (status, loss) for status, count, loss in sorted(found, key=lambda row: -row[2])}
    return [
        {
            "case": deliveries_in_words(count),
            "storage": "own",
            "status": status,
            "objective": sign(search.instance) * loss,
            "best": count == best.count,
        }
        for count, (status, loss) in sorted(rows.items())
    ]

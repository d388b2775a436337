"""`compare`: what each closed form claims, and what its policy really costs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING

from perishopt.comparison.stated import claim_of
from perishopt.engine.evaluation import evaluate
from perishopt.formulations.closed_forms import FORMS
from perishopt.formulations.closed_forms.form import ClosedForm, NoOptimum, NotApplicable, Optimum
from perishopt.formulations.closed_forms.terms import beyond_numbers
from perishopt.instances.errors import InstanceError
from perishopt.instances.files.loading import Source
from perishopt.instances.schema import Instance, sign
from perishopt.instances.sections import ClosedForm as StatedForm
from perishopt.results import FORMAT_VERSION, Evaluation, Result
from perishopt.results.words import number
from perishopt.scheduling.evaluation import evaluation_of
from perishopt.scheduling.heuristics import RULES
from perishopt.simulation.schedules.tables import price_policy
from perishopt.solving import solve

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Comparison", "Row", "compare", "compare_with"]

_NO_REGRET = (-1e-6, 1e-12)  # relative: the tolerance of the solve, and rounding
_MOST_REASONS = 3  # a form with more is too far from the instance to be worth naming
_BEATEN = "It beats the solve, which either had an `extend` that the formula ignores or missed the optimum."


@dataclass(frozen=True, kw_only=True)
class Row:
    """One closed form against the exact optimum. A policy that cannot be run has no `true_objective` or `regret`."""

    name: str
    source: str
    kind: str
    policy: dict[str, float | str]
    claimed: float | None
    true_objective: float | None
    feasible: bool
    optimum: float | None
    regret: float | None
    relative_regret: float | None
    note: str


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """A solve beside the closed forms: a row for each closed form that applies, and the reasons of every other."""

    result: Result
    message: str
    rows: tuple[Row, ...]
    not_applicable: dict[str, list[str]] = field(repr=False)

    @cached_property
    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(map(asdict, self.rows), columns=[column.name for column in fields(Row)])

    def to_dict(self) -> dict[str, object]:
        """Plain data, as `perishopt compare --json` prints it."""
        return {
            "name": self.result.instance.name,
            "message": self.message,
            "rows": [asdict(row) for row in self.rows],
            "not_applicable": {name: list(reasons) for name, reasons in self.not_applicable.items()},
            "result": self.result.to_dict(),
            "format_version": FORMAT_VERSION,
        }


def compare(source: Source) -> Comparison:
    """Solve an instance, and price the optimum of each closed form that applies to it in the exact model.

    On a calendar the rows are the best equal cycles and the Silver-Meal rule.

    >>> row = compare("weibull3-b").rows[0]
    >>> round(row.claimed, 2), round(row.optimum, 2)
    (12902.07, 12905.6)
    """
    return compare_with(solve(source))


def compare_with(result: Result) -> Comparison:
    """As `compare`, for an instance that is already solved. The closed forms know nothing of an `extend`."""
    if result.instance.on_calendar:
        return _compare_schedules(result)
    if result.instance.is_described:
        table = "stocks" if result.instance.has_phases else next(iter(result.instance.free_supply), "random")
        message = f"No closed form applies to an instance with [{table}]."
        return Comparison(result=result, message=message, rows=(), not_applicable={})
    rows = [_stated_row(name, form, result) for name, form in result.instance.closed_forms.named.items()]
    refusals: dict[str, NotApplicable] = {}
    for form in FORMS:
        try:
            rows.append(_built_in_row(form, form.optimum(result.instance), result))
        except NotApplicable as refusal:
            refusals[form.name] = refusal
    applying = f"{len(rows)} closed form{' applies' if len(rows) == 1 else 's apply'}."
    message = applying if rows else f"No closed form applies to this instance.{_why_none(result.instance, refusals)}"
    reasons = {name: list(refusal.args) for name, refusal in refusals.items()}
    return Comparison(result=result, message=message, rows=tuple(rows), not_applicable=reasons)


def _compare_schedules(result: Result) -> Comparison:
    if not result.policy.get("cycles"):
        return Comparison(result=result, message="There are no deliveries to compare.", rows=(), not_applicable={})
    optimum = price_policy(result.instance, result.policy)
    kept = ", ".join(optimum.calendar.decisions)
    rows = []
    for name, (rule, source) in RULES.items():
        priced = evaluation_of(rule(optimum))
        note = f"It keeps the optimum's {kept}." * bool(kept)
        note += f" The schedule cannot be run. {' '.join(priced.violations.values())}" * (not priced.feasible)
        rows.append(
            _row(result, priced if priced.feasible else None, name, source, "heuristic", priced.policy, None, note)
        )
    message = "Two rules of thumb, each at the true cost of its schedule."
    return Comparison(result=result, message=message, rows=tuple(rows), not_applicable={})


def _why_none(instance: Instance, refusals: dict[str, NotApplicable]) -> str:
    if beyond := beyond_numbers(instance):
        return f" None models {', or '.join(beyond[:_MOST_REASONS])}. You can state your own in [closed_forms]."
    name = min(refusals, key=lambda name: 0 if isinstance(refusals[name], NoOptimum) else len(refusals[name].args))
    reasons = refusals[name].args
    return f' The nearest, "{name}", {" and ".join(reasons)}.' if len(reasons) <= _MOST_REASONS else ""


def _built_in_row(form: ClosedForm, claimed: Optimum, result: Result) -> Row:
    priced, remark = run_policy(result.instance, claimed.policy)
    if priced is None:
        remark = f"The policy cannot be run. {remark} {_with_feasible_stop(result.instance, claimed.policy)}"
    note = f"{claimed.note} {remark}"
    return _row(result, priced, form.name, form.source, form.kind, claimed.policy, claimed.objective, note)


def _stated_row(name: str, form: StatedForm, result: Result) -> Row:
    """A form of the instance's own `[closed_forms]`. The exact model fills in the decisions that follow from it."""
    claim = claim_of(name, result)
    policy: dict[str, float | str] = {**claim.policy}
    priced, fault = None, claim.fault
    if not fault:
        try:
            priced = evaluate(result.instance, **policy)
            fault = " ".join(priced.violations.values())
        except InstanceError as error:
            fault = str(error).removeprefix(f"{result.instance.name or 'instance'}: ")
    if priced is None or fault:
        priced, note = None, f"The policy cannot be run. {fault}"
    else:
        policy, note = priced.policy, f"It orders {number(priced.quantities['order_quantity'])} units."
    note = f"{note} {claim.remark}"
    return _row(result, priced, name, form.source or "the instance", "stated", policy, claim.objective, note)


def _row(
    result: Result,
    priced: Evaluation | None,
    name: str,
    source: str,
    kind: str,
    policy: dict[str, float | str],
    claimed: float | None,
    note: str,
) -> Row:
    regret = relative = None
    if priced and priced.objective is not None and result.objective is not None:
        regret = sign(result.instance) * (priced.objective - result.objective)
        if _NO_REGRET[0] * abs(result.objective) <= regret <= _NO_REGRET[1] * abs(result.objective):
            regret = 0.0
        if regret < 0:
            note = f"{note.strip()} {_BEATEN}"
        relative = regret / abs(result.objective) if result.objective else None
    return Row(
        name=name,
        source=source,
        kind=kind,
        policy=policy,
        claimed=claimed,
        true_objective=priced.objective if priced else None,
        feasible=priced is not None,
        optimum=result.objective,
        regret=regret,
        relative_regret=relative,
        note=note.strip(),
    )


def run_policy(instance: Instance, policy: Mapping[str, float | str]) -> tuple[Evaluation | None, str]:
    """The policy in the exact model, or else why it cannot be run."""
    stockout, restart = float(policy["stockout"]), float(policy.get("production_restart", "inf"))
    if stockout > restart:
        return None, f"The stockout, at {number(stockout)}, comes after the restart at {number(restart)}."
    try:
        priced = evaluate(instance, **policy)
    except InstanceError:
        return None, "In the exact model its stock is too large to compute."
    return priced if priced.feasible else None, " ".join(priced.violations.values())


def _with_feasible_stop(instance: Instance, policy: Mapping[str, float | str]) -> str:
    """What a production policy costs once its stop is made to fit its stockout."""
    priced, _ = run_policy(instance, {name: level for name, level in policy.items() if name != "production_stop"})
    if priced is None:
        return ""
    stop, cost = number(priced.policy["production_stop"]), number(priced.objective, 8)
    return f"To last until that stockout, production must stop at {stop}, for a cost of {cost}."

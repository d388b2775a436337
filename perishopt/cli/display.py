"""Results and evaluations as text."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from perishopt.cli.common import table
from perishopt.results.words import (
    certificate_line,
    number,
    objective_name,
    policy_sentences,
    schedule_cells,
    search_sentences,
)

if TYPE_CHECKING:
    from perishopt.results import Evaluation, PricedPolicy, Result

_LONG_SCHEDULE, _FIRST_ROWS = 40, 20


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", title, *lines] if lines else []


def _accounts(priced: "PricedPolicy") -> list[str]:
    rows = [(name.replace("_", " "), number(cost)) for name, cost in priced.costs.items() if cost]
    rows.append(("total", number(sum(priced.costs.values()))))
    if priced.instance.objective == "profit":
        rows.append(("revenue", number(priced.revenue)))
    policy = [f"  {sentence}" for sentence in policy_sentences(priced)]
    on_calendar = priced.instance.on_calendar
    values = [(name, "undefined" if value is None else number(value)) for name, value in priced.definitions.items()]
    return [
        *_section("Policy", policy),
        *schedule_section(priced.schedule_rows if on_calendar else []),
        *_section("Costs over the horizon" if on_calendar else "Costs per cycle", table(rows, "<>")),
        *_section("Definitions", table(values, "<>")),
    ]


def schedule_section(rows: Sequence[Mapping[str, object]]) -> list[str]:
    if not rows:
        return []
    header, *lines = schedule_cells(rows)
    title = "Schedule"
    if len(lines) > _LONG_SCHEDULE:
        title, lines = f"The first {_FIRST_ROWS} of {len(lines)} deliveries (--out gives all)", lines[:_FIRST_ROWS]
    align = "".join("<" if name in ("name", "supplier") else ">" for name in header)
    return _section(title, table([header, *lines], align))


def _cases(result: "Result") -> list[str]:
    cases = result.to_dict()["cases"]
    rows = [("*" if case["best"] else "", case["status"], number(case["objective"], 8), case["case"]) for case in cases]
    return _section("Cases (* is the best)" if any(case["best"] for case in cases) else "Cases", table(rows, "<<><", 0))


def _limits(prices: dict[str, float | None], on_calendar: bool) -> list[str]:
    # On a calendar, a limit with room to spare may still have ruled out a better schedule.
    idle = "a little more would save nothing" if on_calendar else "does not bind"

    def verdict(price: float | None) -> str:
        if price is None:
            return "binds, but no shadow price can be given"
        return f"binds, shadow price {number(price, 4)}" if price else idle

    return _section("Limits", table(((name, verdict(price)) for name, price in prices.items()), "<<"))


def _strategy(result: "Result") -> list[str]:
    if not (found := result.strategy):
        return []
    verdict = "found the optimum" if found["found_optimum"] else "missed the optimum"
    lines = [
        f"  {found['name']} with {found['solver']} {verdict}. Its own word: {found['claim']} ({found['message']})."
    ]
    if found["objective"] is not None:
        lines.append(f"  It ended at {number(found['objective'], 8)}, in the case: {found['case']}.")
    return _section("Strategy", lines)


def _certificate(result: "Result") -> list[str]:
    if not (certificate := result.certificate):
        return []
    ranges = (
        f"{name.replace('_', ' ')} {number(low, 4)} to {number(high, 4)}"
        for name, (low, high) in certificate["region"].items()
    )
    lines = [
        certificate_line(certificate),
        f"Region: {', '.join(ranges)}.",
        "Mesh: degree {degree}, elements {elements}.".format(**certificate["mesh"]),
        *(f"Outside the region: {case}." for case in certificate["cases_outside"]),
    ]
    if certificate["improved"]:
        lines.append("The certificate found this policy; the search alone had a worse one.")
    return _section("Certificate", [f"  {line}" for line in lines])


def describe_result(result: "Result") -> str:
    name, check = result.instance.name, result.check
    if result.status != "optimal":
        cases = _cases(result) if result.status == "failed" else []
        return "\n".join([f"{name}: {result.status}", f"  {result.message}", *_strategy(result), *cases])
    lines = [f"{name}: optimal, {objective_name(result.instance)} {number(result.objective, 8)}"]
    lines += _accounts(result) + _cases(result) + _limits(result.shadow_prices, result.instance.on_calendar)
    agreement = (
        f"  An independent integration agrees with the model to {check['relative_error']:.0e} in the objective "
        f"and {check['stock_balance']:.0e} in the stock balance."
    )
    basis = [f"  {result.message}"] * ("basis" in check)
    lines += _section("Search", [f"  {sentence}" for sentence in search_sentences(result.search)])
    return "\n".join(lines + _section("Check", [*basis, agreement]) + _strategy(result) + _certificate(result))


def describe_evaluation(evaluation: "Evaluation") -> str:
    instance, verdict = evaluation.instance, "feasible" if evaluation.feasible else "not feasible"
    lines = [f"{instance.name}: {verdict}, {objective_name(instance)} {number(evaluation.objective, 8)}"]
    broken = [f"  {sentence}" for sentence in evaluation.violations.values()]
    return "\n".join(lines + _section("Broken", broken) + _accounts(evaluation))

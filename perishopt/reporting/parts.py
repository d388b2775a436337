"""The text and tables about a result, as pieces of a page."""

from collections.abc import Iterator, Mapping

from markupsafe import Markup

from perishopt.comparison import Comparison
from perishopt.instances.fields import by_name
from perishopt.instances.schema import Instance
from perishopt.rendering.page import bullets, paragraph, side_by_side, table
from perishopt.results import Evaluation, PricedPolicy, Result
from perishopt.results.words import (
    certificate_line,
    in_figures,
    number,
    objective_name,
    policy_sentences,
    schedule_cells,
    search_sentences,
)

_LONGEST_NUMBER = 24  # characters


def _words(name: str) -> str:
    return name.replace("_", " ")


def outcome(priced: PricedPolicy) -> list[Markup]:
    objective = f"{objective_name(priced.instance)} {number(priced.objective, 8)}"
    if isinstance(priced, Evaluation):
        broken = [bullets(priced.violations.values())] if priced.violations else []
        return [paragraph(f"{'Feasible' if priced.feasible else 'Not feasible'}: {objective}."), *broken]
    assert isinstance(priced, Result)
    if priced.status != "optimal":
        return [paragraph(f"{priced.status.capitalize()}. {priced.message}")]
    return [paragraph(Markup("<strong>Optimal: {}.</strong> {}").format(objective, priced.message))]


def sentences(priced: PricedPolicy) -> Markup:
    return bullets(policy_sentences(priced))


def accounts(priced: PricedPolicy) -> Markup:
    policy = {name: level for name, level in priced.policy.items() if name != "storage" or priced.instance.rented}
    policy = {
        name: level for name, level in policy.items() if not isinstance(level, list) or priced.instance.has_phases
    }
    money = {name: cost for name, cost in priced.costs.items() if cost} | {"total": sum(priced.costs.values())}
    total = [len(money) - 1]
    if priced.instance.objective == "profit" and priced.revenue is not None:
        money["revenue"] = priced.revenue

    def listing(heading: str, amounts: Mapping[str, object], marked: list[int]) -> Markup:
        return table(
            [heading, ""], [(_words(name), in_figures(level)) for name, level in amounts.items()], "<>", marked
        )

    own = [(name, "undefined" if value is None else number(value)) for name, value in priced.definitions.items()]
    return _schedule(priced) + side_by_side(
        listing("Decision", policy, []),
        listing("Quantity", priced.quantities, []),
        listing("Total cost" if priced.instance.on_calendar else "Cost per cycle", money, total),
        *([table(["Definition", ""], own, "<>")] if own else []),
    )


def _schedule(priced: PricedPolicy) -> Markup:
    if not priced.instance.on_calendar or not priced.schedule_rows:
        return Markup()
    header, *rows = schedule_cells(priced.schedule_rows)
    return table([name.capitalize() for name in header], rows, ">" * len(header))


def cases(result: Result) -> Markup:
    found = result.to_dict()["cases"]
    rows = [(case["case"], "best" if case["best"] else case["status"], number(case["objective"], 8)) for case in found]
    best = [index for index, case in enumerate(found) if case["best"]]
    listed = table(["Case", "Status", objective_name(result.instance).capitalize()], rows, "<<>", best)
    if any(case["status"] == "screened" for case in found):
        listed += paragraph(
            "A screened case was not solved to the end; its figure is the best that was seen.", quiet=True
        )
    return listed


def limits(result: Result) -> Markup:
    rows = [
        (name, "no" if price == 0 else "yes", "not finite" if price is None else number(price, 4))
        for name, price in result.shadow_prices.items()
    ]
    return table(["Limit", "Binds", "Shadow price"], rows, "<<>")


def closed_forms(comparison: Comparison) -> list[Markup]:
    if not comparison.rows:
        return [paragraph(comparison.message)]
    rows, notes = [], []
    for row in comparison.rows:
        policy = ", ".join(
            f"{_words(name)} {in_figures(level, 5)}"
            for name, level in row.policy.items()
            if name not in ("storage", "deliveries", "stockouts")
        )
        regret = number(row.regret, 4) if row.feasible else "not feasible"
        figures = [number(value, 8) for value in (row.claimed, row.true_objective, row.optimum)]
        rows.append((row.name, row.kind, policy, *figures, regret))
        notes.append(f"{row.name}: {row.source.rstrip('.')}. {row.note}")
    header = ["Closed form", "Kind", "Policy", "Claimed", "True", "Optimum", "Regret"]
    legend = "Claimed is the formula's own figure for its policy, and True is that policy priced in the exact model."
    return [paragraph(legend), table(header, rows, "<<<>>>>"), bullets(notes)]


def check(result: Result) -> Markup:
    gaps = [("Objective", result.check["relative_error"]), ("Stock balance", result.check["stock_balance"])]
    rows = [(name, number(gap, 1), number(result.check["tolerance"])) for name, gap in gaps]
    words = "An integration that is independent of the solver's model priced the policy again."
    shown = paragraph(words) + table(["", "Relative difference", "Allowed"], rows, "<>>")
    for sentence in search_sentences(result.search):
        shown += paragraph(sentence)
    if proof := result.certificate:
        shown += paragraph(f"Global optimality. {certificate_line(proof)}")
    return shown


def inputs(instance: Instance) -> Markup:
    return side_by_side(*_tables(instance.to_dict()))


def _tables(data: Mapping[str, object], prefix: str = "") -> Iterator[Markup]:
    for name, keys in data.items():
        if name == "phases" and isinstance(keys, list):
            yield from _tables(by_name(keys), "phases.")
        elif isinstance(keys, dict):
            if rows := [(key, in_figures(value, 15)) for key, value in keys.items() if not isinstance(value, dict)]:
                long = any(len(text) > _LONGEST_NUMBER for _, text in rows)  # only a left-aligned cell wraps
                yield table([f"[{prefix}{name}]", ""], rows, "<<" if long else "<>")
            yield from _tables(keys, f"{prefix}{name}.")

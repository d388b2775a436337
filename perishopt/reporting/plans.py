"""The report on a plan."""

import math
import os
from collections import defaultdict
from typing import TYPE_CHECKING

from markupsafe import Markup

from perishopt.planning import Plan, summary
from perishopt.planning.limits import LIMITS, objective_unit, per_time, total_name, total_sign
from perishopt.planning.orders import MONEY_COLUMNS, TEXT_COLUMNS, TIME_COLUMNS, money, supplier_cycles
from perishopt.planning.rounding import rounded
from perishopt.planning.table import Row
from perishopt.rendering.page import figure, page, paragraph, section, sortable, table, write_page
from perishopt.results.words import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WASTEFUL = 10
_FOLLOW = (
    'The column "Follow" says when to order. With "Every", keep to that interval: the reorder point is then the stock '
    'to expect when you order. With "Reorder point", order when the stock on hand and on order has fallen to it.'
)


def write_plan_report(plan: Plan, source: str, path: str | os.PathLike[str], curve: "Figure | None" = None) -> None:
    """`source` names the table, and `curve` is the figure of `Plan.plot`. Without a plan, the page says why."""
    title = f"Plan for {os.path.basename(source)}"
    if plan.objective is None:
        write_page(page(title, *map(paragraph, f"{plan.status.capitalize()}. {plan.message}".splitlines())), path)
        return
    instances = [result.instance for result in plan.items]
    total = f"{total_name(instances, plan.time_unit)} {_money(total_sign(instances) * plan.objective)}"
    body = [
        paragraph(Markup("<strong>{}: {}.</strong> {}").format(plan.status.capitalize(), total, plan.message)),
        *(paragraph(Markup("<strong>Warning:</strong> {}").format(doubt)) for doubt in plan.warnings),
        section("Orders", *_orders(plan)),
        section("Totals", *map(paragraph, summary.saving_sentences(plan, plan.time_unit)), _costs(plan)),
        *_limits(plan, curve),
        section("Waste", *_waste(plan)),
        *_suppliers(plan),
    ]
    write_page(page(title, *body, scripted=True), path)


def _unit(plan: Plan) -> str:
    return objective_unit(plan.items[0].instance, plan.time_unit)


def _timed(heading: str, plan: Plan) -> str:
    return f"{heading} ({plan.time_unit}s)" if plan.time_unit else heading


def _money(amount: float) -> str:
    return f"{amount + 0.0:.2f}" if abs(amount) >= 0.1 or not amount else _cell(money(amount))


def _cell(value: str | float | None) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None or math.isnan(value) else number(value, 15)


def _costs(plan: Plan) -> Markup:
    parts = summary.cost_by_kind(plan) | {"total": plan.objective or 0.0}
    shown = total_sign([result.instance for result in plan.items])
    rows = [(name.replace("_", " "), _money(shown * amount)) for name, amount in parts.items()]
    header = ["Cost" if shown > 0 else "Profit", _unit(plan).capitalize()]
    return table(header, rows, "<>", [len(rows) - 1])


def _limits(plan: Plan, curve: "Figure | None") -> list[Markup]:
    """The section on the shared limits and the user's constraints. Without any, there is only a curve, if given."""
    caption = "The table planned again at several levels of one limit, with the rest as it is."
    rows, binding = list[tuple[str, ...]](), []
    for name, price in plan.shadow_prices.items():
        limit, used = plan.limits.get(name), plan.used.get(name)
        if name in LIMITS and limit is None:
            continue
        binds = bool(price) or (limit is not None and math.isclose(used or 0.0, limit, rel_tol=1e-6))
        worth = "not known" if price is None else number(price, 3)
        binding += [len(rows)] * binds
        rows.append((name, number(limit), number(used), "yes" if binds else "no", worth))
    if not rows:
        return [section("What a limit would cost", figure(curve, caption))] if curve else []
    header = ["Limit", "Allowed", "Used", "Binds", f"One more unit saves, {_unit(plan)}"]
    parts = [table(header, rows, "<>><>", binding), *map(paragraph, summary.limit_cost_sentences(plan, plan.time_unit))]
    if curve is not None:
        parts.append(figure(curve, caption))
    elif binding:
        parts.append(paragraph("A saving holds for a small step. For a large one, add --plot.", quiet=True))
    return [section("What binds", *parts)]


def _waste(plan: Plan) -> list[Markup]:
    sentence, per = summary.waste_sentence(plan.rows, plan.time_unit), per_time(plan.time_unit)
    worst = summary.most_wasteful(plan.rows)[:_MOST_WASTEFUL]
    if not worst:
        return [paragraph(sentence)]
    rows = [
        (
            row.item.name,
            _money(summary.waste_cost(row)),
            _cell(rounded(row.per_time(row.waste))),
            f"{100 * row.waste_share:.1f}",
        )
        for row in worst
    ]
    return [
        paragraph(f"{sentence} These items waste most:"),
        table(["Item", f"Cost {per}", f"Units {per}", "% of an order"], rows, "<>>>"),
        paragraph("Waste is what decays or is written off. Its cost is its price and its disposal.", quiet=True),
    ]


def _suppliers(plan: Plan) -> list[Markup]:
    supplied: dict[str, list[Row]] = defaultdict(list)
    for row in plan.rows:
        if row.supplier:
            supplied[row.supplier].append(row)
    rows, cycles, per = [], supplier_cycles(plan.rows), per_time(plan.time_unit)
    for name in sorted(supplied, key=str.casefold):
        own = supplied[name]
        bought = sum(row.per_time(row.result.costs["purchase"]) for row in own)
        wasted = sum(map(summary.waste_cost, own))
        rows.append([name, str(len(own)), _money(bought), _money(wasted), _cell(cycles.get(name))])
    header = ["Supplier", "Items", f"Purchases {per}", f"Waste {per}", _timed("Comes every", plan)]
    width = len(header) - (not any(row[-1] for row in rows))
    return [section("Suppliers", table(header[:width], [row[:width] for row in rows], "<>>>>"))] if rows else []


def _orders(plan: Plan) -> list[Markup]:
    sheet = plan.orders
    align = "".join("<" if name in TEXT_COLUMNS else ">" for name in sheet.columns)
    rows = zip(*(map(_money if name in MONEY_COLUMNS else _cell, sheet[name]) for name in sheet.columns), strict=True)
    header = [_timed(name, plan) if name in TIME_COLUMNS else name for name in sheet.columns]
    legend = "Times are in the table's own unit. " * (plan.time_unit is None)
    legend += "Figures are rounded within the limits; the totals are those of the exact plan."
    return [
        sortable(table(header, rows, align)),
        *map(paragraph, summary.not_ordered_sentences(plan) + [_FOLLOW] * ("Follow" in sheet)),
        paragraph(legend, quiet=True),
    ]

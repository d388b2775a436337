"""A plan as text for the terminal."""

from perishopt.cli.common import short, table
from perishopt.instances.schema import sign
from perishopt.planning import Plan, summary
from perishopt.planning.limits import SHARED, total_name, total_sign
from perishopt.results.words import number

LONG_PLAN, FIRST_ROWS = 30, 20
_HEADINGS = {
    "packs": "packs",
    "order_quantity": "order",
    "cycle_length": "every",
    "multiple": "multiple",
    "reorder_point": "reorder at",
    "stockout": "stockout",
    "price": "price",
    **{limit.column: limit.column for limit in SHARED.values()},
    "objective": "objective",
    "limit_cost": "limit cost",
    "saving": "saving",
}


def describe_plan(plan: Plan, source: str) -> str:
    """The totals, the limits, and the items; of a long plan, only the first."""
    if plan.objective is None:
        return "\n".join([f"{source}: {plan.status}", *(f"  {line}" for line in plan.message.splitlines())])
    instances = [result.instance for result in plan.items]
    total = f"{total_name(instances)} {number(total_sign(instances) * plan.objective, 8)}"
    lines = [f"{source}: {plan.status}, {total}", f"  {plan.message}"]
    lines += [f"  {sentence}" for sentence in (summary.waste_sentence(plan.rows), *summary.saving_sentences(plan))]
    lines += ["", "Shared limits", *_limits(plan), *(f"  {line}" for line in summary.limit_cost_sentences(plan))]
    if plan.suppliers:
        cycles = [(short(str(own["name"])), f"every {number(float(own['cycle_length']))}") for own in plan.suppliers]
        title = f"The first {FIRST_ROWS} of {len(cycles)} suppliers" if len(cycles) > LONG_PLAN else "Suppliers"
        lines += ["", title, *table(cycles[:FIRST_ROWS] if len(cycles) > LONG_PLAN else cycles, "<<")]
    return "\n".join([*lines, "", *_items(plan), *(f"  {line}" for line in summary.not_ordered_sentences(plan))])


def _limits(plan: Plan) -> list[str]:
    def verdict(name: str) -> str:
        price = plan.shadow_prices[name]
        if plan.limits[name] is None:
            return "no limit"
        worth = "no shadow price can be given" if price is None else f"shadow price {number(price)}"
        return f"of {number(plan.limits[name])}, {worth}"

    return table([(name, f"{number(used)} used", verdict(name)) for name, used in plan.used.items()], "<><")


def _items(plan: Plan) -> list[str]:
    rows, title = plan.rows, "Items"
    if len(rows) > LONG_PLAN:
        rows, title = rows[:FIRST_ROWS], f"The first {FIRST_ROWS} of {len(rows)} items (--out or --report gives all)"
    records = [row.result.policy | row.result.quantities | row.computed() for row in rows]
    shown = total_sign([result.instance for result in plan.items])  # so that the column adds up to the total
    for record, row in zip(records, rows, strict=True):
        record["objective"] = shown * sign(row.item.instance) * (row.result.objective or 0.0)
    idle = {
        "stockout": all(record["stockout"] == record["cycle_length"] for record in records),
        "spend": not any(record["spend"] for record in records),
    }
    columns = {"name": [short(row.item.name) for row in rows]}
    for key, heading in _HEADINGS.items():
        if any(key in record for record in records) and not idle.get(key):
            columns[heading] = [number(record.get(key)) for record in records]
    return [title, *table([list(columns), *zip(*columns.values(), strict=True)], "<" + ">" * (len(columns) - 1))]

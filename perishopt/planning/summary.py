"""The totals of a plan that has policies, as the terminal and the report give them."""

from collections import defaultdict
from collections.abc import Sequence

from perishopt.instances.schema import sign
from perishopt.instances.tables.problems import in_words
from perishopt.planning.cautions import OUTLASTS
from perishopt.planning.limits import LIMITS, ROUNDING, named, objective_unit, per_time, total_sign, use_of
from perishopt.planning.orders import money
from perishopt.planning.result import Plan
from perishopt.planning.table import Row
from perishopt.results.words import number

_MOST_BURDENED = 3


def cost_by_kind(plan: Plan) -> dict[str, float]:
    """The parts of the objective, in its unit. The revenue of items that maximise profit is negative."""
    totals: dict[str, float] = defaultdict(float)
    for row, result in zip(plan.rows, plan.items, strict=True):
        parts = result.costs | ({"revenue": -(result.revenue or 0.0)} if sign(result.instance) < 0 else {})
        weight = row.weight
        for name, amount in parts.items():
            totals[name] += amount * weight
    totals["deliveries"] = _delivery_costs(plan)[0]
    totals["shared_costs"] = (plan.objective or 0.0) - sum(totals.values())
    gross = sum(map(abs, totals.values()))
    return {name: amount for name, amount in totals.items() if abs(amount) > ROUNDING * gross}


def _delivery_costs(plan: Plan) -> tuple[float, float]:
    """Those of the shared deliveries per unit time: in the plan, and at least with today's order sizes.

    Today a supplier must come as often as its most frequent item. With an item unknown, it is as in the plan.
    """
    planned, today = 0.0, 0.0
    for supplier in plan.suppliers:
        rows = [row for row in plan.rows if row.supplier == supplier["name"]]
        cycles = [float(row.current.policy["cycle_length"]) for row in rows if row.current]
        cost, cycle = rows[0].item.delivery_cost or 0.0, float(supplier["cycle_length"])
        planned, today = planned + cost / cycle, today + cost / (min(cycles) if len(cycles) == len(rows) else cycle)
    return planned, today


def waste_cost(row: Row) -> float:
    """What the wasted units cost to buy and to dispose of, per unit time."""
    return row.per_time(row.waste_share * row.result.costs["purchase"] + row.result.costs["decay"])


def most_wasteful(rows: Sequence[Row]) -> list[Row]:
    """The items with any waste, by its cost and then by its amount."""
    wasteful = [row for row in rows if row.waste_share > ROUNDING]
    return sorted(wasteful, key=lambda row: (waste_cost(row), row.per_time(row.waste)), reverse=True)


def waste_sentence(rows: Sequence[Row], time_unit: str | None = None) -> str:
    expiring = [row.item for row in rows if OUTLASTS in row.cautions]
    uncounted = f"What expires on the shelf is not counted, for {named(expiring)}." if expiring else ""
    if not any(row.waste_share > ROUNDING for row in rows):
        return uncounted or "Nothing is wasted."
    # Items come in units of their own, so money is the better measure where all have a price.
    by_value = all(row.result.costs["purchase"] > 0 for row in rows)
    bought = [row.per_time(row.result.costs["purchase"] if by_value else row.ordered) for row in rows]
    share = sum(row.waste_share * amount for row, amount in zip(rows, bought, strict=True)) / sum(bought)
    sentence = f"Waste is {number(100 * share, 2)}% of the {'value' if by_value else 'units'} ordered"
    cost = sum(map(waste_cost, rows))
    sentence += f", and costs {_sum(cost)} {per_time(time_unit)}" if cost else ""
    return f"{sentence}. {uncounted}".strip()


def limit_cost_sentences(plan: Plan, time_unit: str | None = None) -> list[str]:
    """What the shared limits cost in all, and who bears it."""
    costs = [(row.computed()["limit_cost"], row.item) for row in plan.rows]
    if unbounded := [item for cost, item in costs if cost is None]:
        return [f"What the limits cost in all is not known: without them there is no optimum for {named(unbounded)}."]
    borne = sorted(((cost, item) for cost, item in costs if cost), key=lambda pair: pair[0], reverse=True)
    total, gross = sum(cost for cost, _ in borne), sum(abs(result.objective or 0.0) for result in plan.items)
    # An item that shares deliveries departs from its own optimum for their sake too.
    if total <= 1e-6 * gross or any(row.multiple for row in plan.rows):
        return []
    most = f", most for {named(item for _, item in borne[:_MOST_BURDENED])}" if len(borne) > _MOST_BURDENED else ""
    sentences = [f"The limits cost {_sum(total)} {objective_unit(plan.items[0].instance, time_unit)}{most}."]
    if not any(plan.shadow_prices.values()):
        sentences.append("No saving shows for a little more of one limit. Plan again with a good deal more to see one.")
    return sentences


def saving_sentences(plan: Plan, time_unit: str | None = None) -> list[str]:
    """How the plan compares with today's order sizes, over the items that have one."""
    compared = [(row, row.current) for row in plan.rows if row.current and row.saving is not None]
    if not compared:
        return []
    today = sum(sign(current.instance) * (current.objective or 0.0) for _, current in compared)
    saving, unit = sum(row.saving or 0.0 for row, _ in compared), objective_unit(plan.items[0].instance, time_unit)
    planned_deliveries, deliveries = _delivery_costs(plan)
    today, saving = today + deliveries, saving + deliveries - planned_deliveries
    some = f", for the {len(compared)} of {len(plan.rows)} items that have one" * (len(compared) < len(plan.rows))
    verdict = f"saves {_sum(saving)}" if saving >= 0 else f"costs {_sum(-saving)} more"
    earning = total_sign([result.instance for result in plan.items]) < 0
    outcome = f"earn {_sum(-today)}" if earning else f"come to {_sum(today)}"
    sentences = [f"Today's order sizes {outcome} {unit}{some}. The plan {verdict}."]
    if deliveries:
        sentences.append("That is if each supplier comes only as often as its most frequent item today.")
    uses = [use_of(row.item, now.quantities | {"cost.purchase": now.costs["purchase"]}) for row, now in compared]
    for name, used in zip(LIMITS, map(sum, zip(*uses, strict=True)), strict=True):
        if (limit := plan.limits[name]) is not None and used > limit * (1 + ROUNDING):
            sentences.append(f"Today's sizes need a {name} of {number(used)}, and there is {number(limit)}.")
    # Stock seldom runs out at a whole step, and that is no fault of the size.
    if broken := [row.item for row, current in compared if current.violations.keys() - {"ordering.step"}]:
        sentences.append(f"Today's size breaks a rule or limit of {named(broken)}.")
    elif saving < 0 and any("ordering.step" in current.violations for _, current in compared):
        sentences.append(
            "Today's sizes are priced as if an order could come at any time. The plan keeps to whole steps."
        )
    return sentences


def not_ordered_sentences(plan: Plan) -> list[str]:
    names: dict[str, list[str]] = defaultdict(list)
    for row in plan.not_ordered:
        names[row.reason].append(row.name)
    return [f"Not ordered ({reason}): {in_words(own)}." for reason, own in names.items()]


def _sum(amount: float) -> str:
    return number(money(amount), 15)

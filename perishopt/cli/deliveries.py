"""`perishopt plan` for items on a calendar."""

from collections.abc import Mapping
from pathlib import Path

import typer

from perishopt.cli.common import NO_OPTIMUM, note, print_json, say, short, table
from perishopt.cli.display import schedule_section
from perishopt.cli.plans import FIRST_ROWS, LONG_PLAN
from perishopt.instances.errors import InstanceError
from perishopt.instances.tables import ItemTable, write_table
from perishopt.planning import DeliveryPlan, plan_deliveries
from perishopt.planning.limits import LIMITS, total_name, total_sign
from perishopt.results.words import number
from perishopt.simulation.schedules.tables import with_plain_dates

_HEADINGS = {
    "cycles": "deliveries",
    "price": "price",
    "order_quantity": "ordered",
    "decayed": "decayed",
    "lost": "lost",
}


def run_deliveries(
    read: ItemTable,
    unavailable: Mapping[str, object],
    out: Path | None,
    as_json: bool,
    screen: bool,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    """`unavailable` has the options of `plan` that do not apply here, with None for those that are not given."""
    if name := next((name for name, given in unavailable.items() if given is not None), None):
        advice = "`evaluate` prices one item's schedule" if name == "current" else "`solve` has it for one item"
        advice = f"A column limits.{name} gives each item its own" if name in LIMITS else advice
        raise InstanceError(f"--{name}: is not available for a plan on a calendar. Leave it out. {advice}.")
    plan = plan_deliveries(read, screen=screen, jobs=jobs, scheduler=scheduler, progress=True)
    print_json(plan.to_dict()) if as_json else say(describe_deliveries(plan, read.source))
    if plan.objective is None:
        if out:
            note(f"warning: {out} is not written, since there is no plan.")
        raise typer.Exit(NO_OPTIMUM)
    if out:
        write_table(with_plain_dates(plan.schedule), out, {"Items": plan.table}, read.dialect)


def describe_deliveries(plan: DeliveryPlan, source: str) -> str:
    """The total, each item's totals, and the deliveries in the order of their dates; of long lists, the first."""
    message = [f"  {line}" for line in plan.message.splitlines()]
    if plan.objective is None:
        return "\n".join([f"{source}: {plan.status}", *message])
    instances = [result.instance for result in plan.items]
    total = f"{total_name(instances)} {number(total_sign(instances) * plan.objective, 8)}"
    if any(instance.horizon and not instance.horizon.step for instance in instances):
        message.append("  Deliveries may come at any moment. With --set horizon.step=1 they come at a period's start.")
    rows = [{"name": short(str(r.instance.name))} | row for r in plan.items for row in r.schedule_rows]
    if any(rows[0].keys() != row.keys() for row in rows):  # only some items have dates
        rows = [{name: cell for name, cell in row.items() if "date" not in name} for row in rows]
    rows.sort(key=lambda row: (row.get("date", ""), row["time"]))
    return "\n".join([f"{source}: {plan.status}, {total}", *message, "", *_items(plan), *schedule_section(rows)])


def _items(plan: DeliveryPlan) -> list[str]:
    results, title = plan.items, "Items"
    if len(results) > LONG_PLAN:
        results, title = (
            results[:FIRST_ROWS],
            f"The first {FIRST_ROWS} of {len(results)} items (--out x.xlsx gives all)",
        )
    records = [result.policy | result.quantities for result in results]
    shown = [key for key in _HEADINGS if any(record.get(key) for record in records)]
    lines = [
        [short(str(result.instance.name)), *(number(record.get(key)) for key in shown), number(result.objective)]
        for result, record in zip(results, records, strict=True)
    ]
    header = ["name", *(_HEADINGS[key] for key in shown), "objective"]
    return [title, *table([header, *lines], "<" + ">" * (len(header) - 1))]

"""Put cases and outcomes into words."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.search import Search
from perishopt.instances.schema import Instance, breakpoints, events, given, sign, storage_options

_STORAGE_WORDS = {"own": "own warehouse", "both": "both warehouses", "rented": "rented warehouse"}


def case_keys(instance: Instance) -> Iterator[tuple[Any, ...]]:
    """Every (storage, epoch of each event) with the events in order."""
    epochs = range(len(breakpoints(instance)) + 1)
    for storage in storage_options(instance):
        for places in itertools.combinations_with_replacement(epochs, len(events(instance))):
            if not instance.rented or places[0] == {"own": 0, "rented": places[1], "both": places[0]}[storage]:
                yield (storage, *places)


def case_in_words(instance: Instance, key: tuple[Any, ...]) -> str:
    """The order of events and breakpoints, such as `stockout < decay onset < cycle end`."""
    storage, *epochs = key
    timeline = [(epoch + 0.5, name) for epoch, name in enumerate(breakpoints(instance).values())]
    for event, epoch in zip(events(instance), epochs, strict=True):
        if event != "rented_empty" or storage == "both":
            timeline.append((epoch, "cycle end" if event == "cycle_length" else event.replace("_", " ")))
    order = " < ".join(name for _, name in sorted(timeline, key=lambda entry: entry[0]))
    if len(timeline) == 1:
        order = "stockout at the cycle end"
    return f"{_STORAGE_WORDS[storage]}: {order}" if instance.rented else order


def case_table(search: Search, winning_key: tuple[Any, ...] | None) -> list[dict[str, Any]]:
    """One row for each case. `screened` ones were seen to lose without being solved to the end."""
    instance = search.problem.instance
    findings = search.findings
    surveyed = search.coarse.best_by_case() if search.coarse.complete else {}
    rows = []
    for key in case_keys(instance):
        own = [finding for finding in findings if finding.key == key]
        best = min(
            own,
            key=lambda f: (
                f.status != "failed",
                f.loss - (f.status == "optimal") * 1e-7 * abs(f.loss) if f.checked else math.inf,
            ),
            default=None,
        )
        status, loss = (best.status, best.loss) if best else ("infeasible", math.inf)
        if status == "infeasible" and (key in surveyed or not _searched(search, key)):
            status, loss = "screened", surveyed[key][0].loss if key in surveyed else math.inf
        status = "screened" if status in ("edge", "rough") else status
        objective = sign(instance) * loss if math.isfinite(loss) and status != "failed" else None
        row = {
            "case": case_in_words(instance, key),
            "storage": key[0],
            "status": status,
            "objective": objective,
        }
        rows.append(row | {"best": key == winning_key})
    return rows


def _searched(search: Search, key: tuple[Any, ...]) -> bool:
    """Whether a region reached the case, or a fixed decision or limit keeps the cycle out of it."""
    instance = search.problem.instance
    edges = [0.0, *breakpoints(instance), math.inf]
    fix, limits = instance.fix, instance.limits
    if not search.region_searches:
        return False
    ends = [fix.cycle_length, limits.cycle_length, instance.horizon.length if instance.horizon else None]
    stock_starts = edges[key[1 + events(instance).index("stockout")]]
    return (
        edges[key[-1]] > min(filter(None, [*ends, instance.demand.lasts_until]))
        or stock_starts > min(filter(None, [fix.stockout, limits.shelf_life, math.inf]))
        or any(
            edges[key[-1]] < w.region.longest and stock_starts < w.region.longest_stock for w in search.region_searches
        )
    )


def why_infeasible(problem: Problem, settings: Settings) -> str:
    """Drop each requirement in turn, and name those without which a policy exists."""
    instance = problem.instance
    requirements = {
        f"{table}.{name}": level
        for table in ("fix", "limits")
        for name, level in given(getattr(instance, table)).items()
    }
    if instance.rented and instance.rented.use != "best":
        requirements["rented.use"] = instance.rented.use
    requirements.pop("fix.price", None)
    needed = []
    for key in [*requirements, *(["extend"] if problem.extend else [])]:
        trial = (
            replace(problem, extend=None)
            if key == "extend"
            else replace(problem, instance=problem.instance.with_values({key: None}))
        )
        search = Search(trial, settings)
        if not search.has_feasible_policy() and search.run().status == "infeasible":
            problem = trial
        else:
            needed.append(
                "the constraints added by `extend`" if key == "extend" else f"{key} = {_shown(requirements[key])}"
            )
    if len(needed) > 1:
        return f"No policy meets {', '.join(needed[:-1])} and {needed[-1]} together. Relax one of them."
    if needed and needed[0].startswith("fix.cycle_length") and instance.horizon:
        return f"No policy meets {needed[0]}. Use a length that divides horizon.length, or fix `cycles` instead."
    if needed:
        return f"No policy meets {needed[0]}. Relax it."
    return "No policy can be run: demand turns negative or outruns production too early."


def _shown(level: Any) -> str:
    return f'"{level}"' if isinstance(level, str) else f"{level:.10g}"


def why_unbounded(problem: Problem, escape: Sample, shrinking: bool) -> str:
    instance, policy = problem.instance, escape.policy
    quantities = {name: amount[escape.index] for name, amount in escape.priced.quantities.items()}
    demand = quantities["order_quantity"] + quantities["lost"]
    if shrinking:
        per_cycle = instance.objective == "cost_per_cycle"
        reason = (
            "a shorter cycle always costs less per cycle"
            if per_cycle
            else "ordering more often costs less than it saves"
        )
        advice = "Fix a decision" if per_cycle or instance.costs.order else "Set costs.order, or fix cycle_length"
    else:
        advice = "Check the costs, or set limits.cycle_length"
        usual = getattr(instance.demand, "rate", 0.0) * policy["cycle_length"]
        if instance.objective == "profit" and demand > 1e3 * usual and escape.loss < 0:
            reason = "demand keeps rising, and so does the profit"
            advice = "Set demand.ramp_end or limits.cycle_length"
        elif demand == 0 and "price" in policy:
            reason = "no price covers the costs, so it is best to sell nothing"
            advice = "Check the costs, or set price.max"
        elif demand <= 1e-3 * usual:
            reason = "demand dies away, so one order serves for ever"
        elif quantities["lost"] > 0.01 * demand:
            reason = "losing sales beats stocking"
            advice = "Raise costs.lost_sale or costs.backorder, or set limits.fill_rate or limits.cycle_length"
        elif quantities["fill_rate"] < 0.99:
            reason = "keeping customers waiting costs too little"
        elif instance.production:
            reason = "producing without a stop beats paying for set-ups"
        else:
            reason = "holding stock costs too little to outweigh the order cost"
    way = "shrinks to nothing" if shrinking else "grows"
    return f"The objective keeps improving as the cycle {way}: {reason}. {advice}."

"""Put cases and outcomes into words."""

import math
import warnings
from dataclasses import replace
from functools import cache

from perishopt.engine.coarse.coarse_search import Sample
from perishopt.engine.coarse.start_grid import StartGrid
from perishopt.engine.problem import Problem, Settings
from perishopt.engine.search import Search
from perishopt.formulations.cases import CaseKey, case_keys, chooses_its_ending, in_order
from perishopt.instances.data import Data
from perishopt.instances.errors import InstanceWarning
from perishopt.instances.schema import given, sign
from perishopt.results import CaseRow
from perishopt.solvers.translation.functions import grouped


def case_in_words(data: Data, key: CaseKey) -> str:
    """The conditions, and the order of events and breakpoints, such as `stockout < decay onset < cycle end`."""
    instance, equations, option = data.instance, data.equations, data.chain.options[key.storage]
    names = dict([*data.breakpoints.items(), *equations.breakpoints.items()])
    timeline = [(place + 0.5, names[time]) for place, time in enumerate(in_order(data, key.order))]
    for event, epoch in zip(data.chain.events, key.epochs, strict=True):
        if event != data.chain.switch or not option.skips:
            timeline.append((epoch, "cycle end" if event == "cycle_length" else event.replace("_", " ")))
    holds = dict(zip(equations.conditions, key.sides, strict=True))
    pairs = [pair for pair in equations.implications if holds[pair[0]] == holds[pair[1]]]
    implied = {weaker if holds[stronger] else stronger for stronger, weaker in pairs}
    parts = [words[not holds[each]] for each, words in equations.conditions.items() if each not in implied]
    if len(timeline) > 1:
        parts.append(" < ".join(name for _, name in sorted(timeline, key=lambda entry: entry[0])))
    if chooses_its_ending(data):
        parts.append("no shortage" if key.leftover else "nothing left over")
    left = instance.leftover or "written_off" in data.controls or equations.safety_stock.names
    words = "; ".join(parts) or ("stock lasts to the cycle end" if left else "stockout at the cycle end")
    return f"{option.words}: {words}" if option.words else words


def case_table(search: Search, winning_key: CaseKey | None) -> list[CaseRow]:
    """One row for each case. `screened` ones were seen to lose without being solved to the end."""
    instance, data = search.problem.instance, search.problem.data
    findings = search.findings
    by_key = grouped(finding.key for finding in findings)
    sampled = cache(lambda: search.coarse.best_by_case() if search.coarse.complete else {})
    rows: list[CaseRow] = []
    for key in case_keys(data):
        own = [findings[place] for place in by_key.get(key, ())]
        best = min(
            own,
            key=lambda f: (
                f.status != "failed",
                f.loss - (f.status == "optimal") * 1e-7 * abs(f.loss) if f.checked else math.inf,
            ),
            default=None,
        )
        status, loss = (best.status, best.loss) if best else ("infeasible", math.inf)
        if status == "infeasible" and (key in sampled() or not _searched(search, key)):
            status, loss = "screened", sampled()[key][0].loss if key in sampled() else math.inf
        status = "screened" if status in ("edge", "rough") or (best and not best.finished) else status
        objective = sign(instance) * loss if math.isfinite(loss) and status != "failed" else None
        words = case_in_words(data, key)
        rows.append(
            CaseRow(case=words, storage=key.storage, status=status, objective=objective, best=key == winning_key)
        )
    return rows


def _searched(search: Search, key: CaseKey) -> bool:
    """Whether a region reached the case, or a fixed decision or limit keeps the cycle out of it."""
    instance = search.problem.instance
    edges = [0.0, *search.problem.data.breakpoints, math.inf]
    fix, limits = instance.fix, instance.limits
    if not search.region_searches or key.order:
        return bool(search.region_searches)
    ends = [fix.cycle_length, limits.cycle_length, instance.horizon.length if instance.horizon else None]
    stock_starts = edges[key.epochs[search.problem.data.chain.events.index("stockout")]]
    return (
        edges[key.epochs[-1]] > min(filter(None, [*ends, instance.demand.lasts_until]))
        or stock_starts > min(filter(None, [fix.stockout, limits.shelf_life, math.inf]))
        or any(
            edges[key.epochs[-1]] < w.region.longest and stock_starts < w.region.longest_stock
            for w in search.region_searches
        )
    )


def why_infeasible(problem: Problem, settings: Settings) -> str:
    """Drop each requirement in turn, and name those without which a policy exists."""
    instance = problem.instance
    requirements = {
        f"{table}.{name}": level
        for table in ("fix", "limits", "constraints")
        for name, level in given(getattr(instance, table)).items()
    }
    requirements |= problem.data.chain.restrictions
    if instance.ordering:
        rules = given(instance.ordering)
        requirements |= {
            f"ordering.{name}": rules[name] for name in ("pack", "minimum", "step", "service") if name in rules
        }
    requirements.pop("fix.price", None)
    needed = []
    for key in [*requirements, *(["extend"] if problem.extend else [])]:
        trial = _without(problem, key)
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
    if not problem.data.equations.is_elementary:
        return "No policy can be run: demand, a hazard or a share leaves its range, or a formula is undefined."
    return "No policy can be run: demand turns negative or outruns production too early."


def _without(problem: Problem, requirement: str) -> Problem:
    if requirement == "extend":
        return replace(problem, extend=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InstanceWarning)  # a parameter may now be unused
        return replace(problem, instance=problem.instance.with_values({requirement: None}))


def _shown(level: str | float) -> str:
    return f'"{level}"' if isinstance(level, str) else f"{level:.10g}"


def why_unbounded(problem: Problem, escape: Sample, grid: StartGrid) -> str:
    instance, policy = problem.instance, escape.policy
    shrinking = policy["cycle_length"] < grid.centre
    if grid.piles_up_stock(escape.start):
        return (
            "The objective keeps improving as the stock at the cycle's end grows: more stock earns more than it costs. "
            "Check the costs, or set limits.capacity."
        )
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
        usual = problem.data.numbers.get("demand.rate", grid.scales.order / grid.centre) * policy["cycle_length"]
        if instance.objective == "profit" and demand > 1e3 * usual and escape.loss < 0:
            reason = "demand keeps rising, and so does the profit"
            advice = "Set demand.ramp_end or limits.cycle_length"
        elif demand == 0 and "price" in problem.data.controls:
            reason = "no price covers the costs, so it is best to sell nothing"
            advice = "Check the costs, or set price.max"
        elif demand <= 1e-3 * usual:
            reason = "demand dies away, so one order serves for ever"
        elif quantities["lost"] > 0.01 * demand:
            reason = "losing sales beats stocking"
            advice = "Raise costs.lost_sale or costs.backorder, or set limits.fill_rate or limits.cycle_length"
        elif quantities["fill_rate"] < 0.99:
            reason = "keeping customers waiting costs too little"
        elif problem.data.chain.has_run:
            reason = "producing without a stop beats paying for set-ups"
        else:
            reason = "holding stock costs too little to outweigh the order cost"
    way = "shrinks to nothing" if shrinking else "grows"
    return f"The objective keeps improving as the cycle {way}: {reason}. {advice}."

"""Numbers and policies as a person would write them, for the terminal and for pages."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perishopt.instances.schema import Instance
    from perishopt.results import PricedPolicy

_MOST_LISTED = 8


def number(value: float | None, digits: int = 6) -> str:
    """`digits` significant digits, with no exponent at everyday sizes."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits <= abs(value) + 0.5 < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def in_figures(value: object, digits: int = 6) -> str:
    """A number, a word, or the first few of a list of numbers."""
    if isinstance(value, list):
        shown = [number(each, digits) for each in value[:_MOST_LISTED]] + ["..."] * (len(value) > _MOST_LISTED)
        return f"[{', '.join(shown)}]"
    is_number = isinstance(value, float | int | None) and not isinstance(value, bool)
    return number(value, digits) if is_number else str(value)  # type: ignore[arg-type]


def schedule_cells(rows: Sequence[Mapping[str, object]]) -> list[list[str]]:
    """A header and a line a delivery, without the columns that are 0 throughout."""
    names = [name for name in rows[0] if name not in ("decayed", "lost") or any(row[name] for row in rows)]
    return [[name.replace("_", " ") for name in names], *([in_figures(row[name]) for name in names] for row in rows)]


def objective_name(instance: "Instance") -> str:
    if instance.random.named:
        return (
            "expected cost per cycle"
            if instance.objective == "cost_per_cycle"
            else f"expected {instance.objective} per unit time"
        )
    if instance.objective == "cost_per_cycle":
        return "cost per cycle"
    if instance.discounting:
        return f"discounted {instance.objective} {'over the horizon' if instance.horizon else 'as an annuity'}"
    return f"{instance.objective} {'over the horizon' if instance.horizon else 'per unit time'}"


def deliveries_in_words(count: int) -> str:
    return "1 delivery" if count == 1 else f"{count} deliveries"


def _shared_sentences(priced: "PricedPolicy", at: Mapping[str, str]) -> list[str]:
    own = ", ".join(f"{name} = {at[name]}" for name in priced.instance.decisions.named)
    has_price = "price" in priced.policy and "price" not in priced.instance.decisions.named
    return [f"Sell at {at.get('price')}."] * has_price + [f"Set {own}."] * bool(own)


def _schedule_sentences(priced: "PricedPolicy", at: Mapping[str, str]) -> list[str]:
    amounts, deliveries = priced.quantities, deliveries_in_words(priced.policy["cycles"])
    sentences = [f"Order {at['order_quantity']} units in {deliveries}; stock peaks at {at['peak_stock']}."]
    sentences += _shared_sentences(priced, at)
    if amounts["fill_rate"] < 1:
        share = number(100 * amounts["fill_rate"], 4)
        sentences.append(
            f"Stock meets {share}% of demand; up to {at['peak_backlog']} units wait, {at['lost']} are lost."
        )
    return sentences + [f"{at['decayed']} units decay or are written off."] * bool(amounts["decayed"])


def _phase_sentences(priced: "PricedPolicy", at: Mapping[str, str]) -> list[str]:
    policy, instance = priced.policy, priced.instance
    times = f", {at['cycles']} times over the horizon" if instance.horizon else ""
    sentences = [f"A cycle lasts {at['cycle_length']}{times}.", *_shared_sentences(priced, at)]
    for phase in instance.phases.named:
        if not isinstance(lengths := policy[key := f"{phase}.length"], list):
            sentences.append(f"The phase {phase} lasts {at[key]}.")
        else:
            each = (
                f" for {number(lengths[0])} each"
                if len(set(map(number, lengths))) == 1
                else f" for {at[key]}" * bool(lengths)
            )
            sentences.append(
                f"The phase {phase} runs {'once' if len(lengths) == 1 else f'{len(lengths)} times'}{each}."
            )
    for stock in instance.stocks.named:
        opens = f"opens at {at[f'{stock}.opening']} and " * bool(policy[f"{stock}.opening"])
        decays = f"; {at[f'{stock}.decayed']} units decay" * bool(priced.quantities[f"{stock}.decayed"])
        sentences.append(f"The stock {stock} {opens}peaks at {at[f'{stock}.peak']}{decays}.")
    return sentences


def _random_sentences(priced: "PricedPolicy") -> list[str]:
    sentences = ["Whatever depends on the draw is given as its expectation."]
    if (means := getattr(priced, "mean_value_policy", None)) and means["status"] != "optimal":
        sentences.append(f"With the mean values in place of the laws, the outcome is {means['status']}.")
    elif means:
        broken = "" if means["feasible"] else ", and break a rule under some draws"
        sentences.append(
            f"The policy that is best for the mean values would give {number(means['objective'], 8)}{broken}."
        )
    return sentences


def policy_sentences(priced: "PricedPolicy") -> list[str]:
    instance = priced.instance
    at = {name: in_figures(level) for name, level in (priced.policy | priced.quantities).items()}
    describe = (
        _schedule_sentences if instance.on_calendar else _phase_sentences if instance.has_phases else _cycle_sentences
    )
    return describe(priced, at) + (_random_sentences(priced) if instance.random.named else [])


def _cycle_sentences(priced: "PricedPolicy", at: Mapping[str, str]) -> list[str]:
    policy, amounts, instance = priced.policy, priced.quantities, priced.instance
    if instance.production:
        sentences = [
            f"Produce {at['order_quantity']} units in a cycle of {at['cycle_length']}.",
            f"Stop production at {at['production_stop']}; stock peaks at {at['peak_stock']}.",
        ]
    else:
        times = f", {at['cycles']} times over the horizon" if "cycles" in policy else ""
        sentences = [f"Order {at['order_quantity']} units every {at['cycle_length']}{times}."]
    sentences += _shared_sentences(priced, at)
    sentences += [f"The phase {key.removesuffix('.length')} lasts {at[key]}." for key in policy if ".length" in key]
    if "packs" in policy:
        size = number(amounts["order_quantity"] / policy["packs"])
        sentences.append(f"That is {at['packs']} pack{'s' * (policy['packs'] != 1)} of {size}.")
    if instance.ordering and (instance.ordering.lead_time or amounts["safety_stock"]):
        safety = f", which includes a safety stock of {at['safety_stock']}" if amounts["safety_stock"] else ""
        sentences.append(f"Order when stock on hand and on order is down to {at['reorder_point']}{safety}.")
    if policy["storage"] == "both":
        sentences.append(
            f"Fill the own warehouse and rent for the rest; the rented one is empty at {at['rented_empty']}."
        )
    elif instance.rented:
        sentences.append(f"Use only the {policy['storage']} warehouse.")
    if policy["stockout"] < policy["cycle_length"]:
        sentences.append(
            f"Stock runs out at {at['stockout']}; {at['peak_backlog']} units wait and {at['lost']} are lost."
        )
        if instance.production:
            sentences.append(f"Restart production at {at['production_restart']}.")
    elif instance.leftover and policy["ending_stock"]:
        sentences.append(f"{at['ending_stock']} units are left at the cycle's end, and are {instance.leftover.fate}.")
    else:
        sentences.append("Stock lasts the whole cycle.")
    if amounts.get("written_off"):
        sentences.append(f"{at['written_off']} units are written off at each delivery.")
    if amounts["decayed"]:
        sentences.append(f"{at['decayed']} units decay in each cycle.")
    return sentences


def certificate_line(certificate: Mapping[str, Any]) -> str:
    """Whether the optimum is proved, and for which cycles."""
    low, high = (number(length, 4) for length in certificate["region"]["cycle_length"])
    bound, gap = certificate["bound"], certificate["gap"]
    verdict = "Proved" if certificate["proved"] else "Not proved"
    reached = "no bound yet" if bound is None else f"bound {number(bound, 8)}, gap {gap:.1e}"
    return f"{verdict}: {reached}. {certificate['message']} The bound holds for cycles from {low} to {high}."


def search_sentences(search: Mapping[str, Any] | None) -> list[str]:
    """What the global search found, if that was more than one optimum or it was cut short."""
    sentences = []
    if search and search["runners_up"]:
        sentences.append(
            f"{search['local_solves']} local solves found {search['optima']} distinct optima, and "
            f"{search['reached_best']} of the solves reached the best. "
            f"The next best is {number(search['runners_up'][0]['objective'], 8)}."
        )
    if search and not search["complete"]:
        sentences.append(
            "The search reached its budget while it still expected more optima, so a better one may exist. "
            "Raise --starts (`starts` in Python)."
        )
    return sentences

"""Numbers and policies as a person would write them, for the terminal and for pages."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from perishopt.instances.schema import Instance
    from perishopt.results import PricedPolicy


def number(value: float | None, digits: int = 6) -> str:
    """`digits` significant digits, with no exponent at everyday sizes."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits <= abs(value) + 0.5 < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def objective_name(instance: "Instance") -> str:
    if instance.objective == "cost_per_cycle":
        return "cost per cycle"
    if instance.discounting:
        return f"discounted {instance.objective} {'over the horizon' if instance.horizon else 'as an annuity'}"
    return f"{instance.objective} {'over the horizon' if instance.horizon else 'per unit time'}"


def policy_sentences(priced: "PricedPolicy") -> list[str]:
    policy, amounts, instance = priced.policy, priced.quantities, priced.instance
    at = {name: number(level) for name, level in (policy | amounts).items() if name != "storage"}
    if instance.production:
        sentences = [
            f"Produce {at['order_quantity']} units in a cycle of {at['cycle_length']}.",
            f"Stop production at {at['production_stop']}; stock peaks at {at['peak_stock']}.",
        ]
    else:
        times = f", {at['cycles']} times over the horizon" if "cycles" in policy else ""
        sentences = [f"Order {at['order_quantity']} units every {at['cycle_length']}{times}."]
    if "price" in policy:
        sentences.append(f"Sell at {at['price']}.")
    if "packs" in policy:
        size = number(amounts["order_quantity"] / policy["packs"])
        sentences.append(f"That is {at['packs']} pack{'s' * (policy['packs'] != 1)} of {size}.")
    if instance.decisions.named:
        sentences.append(f"Set {', '.join(f'{name} = {at[name]}' for name in instance.decisions.named)}.")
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

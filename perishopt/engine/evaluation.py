"""`evaluate`: price a given policy by independent integration."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from perishopt.instances.errors import InstanceError, suggest
from perishopt.instances.files.loading import Source, load
from perishopt.instances.schema import Fix, Instance, given, price_range, storage_options
from perishopt.instances.validation import validate_decisions
from perishopt.results import Evaluation
from perishopt.simulation.policies import STORAGES
from perishopt.simulation.pricing import Priced, accounts_of, limited_amounts, price_accurately, stock_size

_KEPT = 1e-6  # the relative excess up to which a rule counts as kept
_EVENTS = ("production_stop", "rented_empty", "stockout", "production_restart", "cycle_length")


def evaluate(instance: Source, /, **decisions: Any) -> Evaluation:
    """Price a policy, and say which limits it breaks.

    Give decisions by the names in `Result.policy`. Those in `[fix]` may be left out, and so may
    those that follow from the others because stock is continuous. If you give these too and they
    disagree, the jump in stock is reported as a violation. If `storage` is left out, the best
    feasible one is used.

    >>> round(evaluate("eoq", cycle_length=0.25).objective, 4)
    68.5625
    """
    loaded = load(instance)
    priced = price_accurately(loaded, _request(loaded, decisions))
    loss = np.where(loaded.objective == "profit", -priced.objective, priced.objective)
    index = int(np.lexsort((loss, priced.violation > _KEPT))[0])
    if not math.isfinite(priced.objective[index]) or priced.error[index] > 1e-3:
        raise InstanceError(
            f"{loaded.name}: the stock or demand of this policy is too large to compute. Use earlier times."
        )
    violations = {
        name: _describe(loaded, priced, index, name) for name, excess in priced.excess.items() if excess[index] > _KEPT
    }
    if "demand" in violations:
        violations.pop("negative_stock", None)  # only its consequence
    return Evaluation(
        instance=loaded,
        objective=float(priced.objective[index]),
        violations=violations,
        **accounts_of(loaded, priced, index),
    )


def _request(instance: Instance, decisions: dict[str, Any]) -> dict[str, Any]:
    """The decisions as `complete` takes them."""
    source = instance.name or "instance"
    decisions = {name: level for name, level in decisions.items() if level is not None}
    _check_names(instance, decisions)
    counted, each = decisions.get("cycles"), decisions.get("cycle_length")
    spanned = counted * each if isinstance(counted, float) and isinstance(each, float) else math.nan
    if instance.horizon and math.isclose(spanned, instance.horizon.length):
        del decisions["cycles"]  # an earlier evaluation's policy may have a fraction of a cycle
    chosen = given(validate_decisions(decisions, source))
    fixed = given(instance.fix)
    # A fixed decision stands in only where the caller's own do not already determine it.
    stock = {"production_stop", "rented_empty", "stockout"}
    end = {"production_restart", "cycle_length", "cycles"}
    groups = [stock, end] if instance.shortage else [stock | end]
    for group in [*groups, {"price"}, {"storage"}]:
        if not group & chosen.keys():
            chosen |= {name: fixed[name] for name in group & fixed.keys()}
    if instance.horizon and "cycles" in chosen:
        length = instance.horizon.length / chosen["cycles"]
        if not math.isclose(chosen.setdefault("cycle_length", length), length, rel_tol=_KEPT):
            raise InstanceError(
                f"{source}: cycle_length: {chosen['cycles']} cycles make it {length:g}. Give only one of the two."
            )
    times = [(name, chosen[name]) for name in _EVENTS if name in chosen]
    for (first, early), (second, late) in pairwise(times):
        if early > late * (1 + 1e-9):
            raise InstanceError(f"{source}: {first}: {early:g} is after {second} ({late:g}). Put them in order.")
    if instance.shortage is None:
        ends = [time for name, time in times if name in _EVENTS[2:]]
        if ends and not math.isclose(ends[0], ends[-1], rel_tol=_KEPT):
            raise InstanceError(
                f"{source}: stockout: without a [shortage] table it is the end of the cycle. Give only one."
            )
        chosen |= {"stockout": ends[0]} if ends else {}
    if not stock & chosen.keys():
        raise InstanceError(
            f"{source}: give {'stockout' if instance.shortage else 'cycle_length'}=... to define the policy."
        )
    if instance.shortage and not end & chosen.keys():
        raise InstanceError(
            f"{source}: give {'cycles' if instance.horizon else 'cycle_length'}=... to end the shortage."
        )
    if times[-1][1] == 0 and not (instance.shortage is None and chosen.get("rented_empty") == 0):
        raise InstanceError(f"{source}: {times[-1][0]}: the cycle must last longer than 0.")
    return _as_arrays(instance, chosen)


def _check_names(instance: Instance, decisions: dict[str, Any]) -> None:
    present = {
        "production_stop": instance.production,
        "production_restart": instance.production,
        "rented_empty": instance.rented,
        "price": price_range(instance),
        "cycles": instance.horizon,
    }
    names = [name for name in Fix.model_fields if present.get(name, True)]
    for name in decisions.keys() - set(names):
        raise InstanceError(
            f"{instance.name or 'instance'}: {name[:60]}: is not a decision of this instance. {suggest(name, names)}"
        )
    if not instance.rented and decisions.get("storage", "own") != "own":
        raise InstanceError(f'{instance.name or "instance"}: storage: without [rented], it can only be "own".')


def _as_arrays(instance: Instance, chosen: dict[str, Any]) -> dict[str, Any]:
    low, high = price_range(instance) or (0.0, 0.0)
    if "price" not in chosen and low < high:
        raise InstanceError(f"{instance.name or 'instance'}: give price=..., since the price is a decision here.")
    options = storage_options(instance)
    if "rented_empty" in chosen:
        at_stockout = chosen["rented_empty"] == chosen.get("stockout")
        options = (
            ("own",)
            if chosen["rented_empty"] == 0 and "stockout" in chosen
            else ("rented",)
            if at_stockout
            else ("both",)
        )
    options = (chosen["storage"],) if "storage" in chosen else options
    if "rented_empty" in chosen and options != ("both",):
        expected = 0.0 if options == ("own",) else chosen.setdefault("stockout", chosen["rented_empty"])
        if chosen.pop("rented_empty") != expected or "stockout" not in chosen:
            raise InstanceError(f'{instance.name or "instance"}: rented_empty: leave it out, or use storage="both".')
    fields = {"production_stop": "switch", "rented_empty": "switch", "production_restart": "supply"}
    request = {fields.get(name, name): np.array([chosen[name]]) for name in _EVENTS if name in chosen}
    return request | {
        "price": np.array([chosen.get("price", low)]),
        "storage": np.array([STORAGES.index(option) for option in options]),
        "may_use_own_alone": len(options) > 1,
    }


def _describe(instance: Instance, priced: Priced, index: int, rule: str) -> str:
    policies = priced.policies
    if rule in given(instance.limits):
        amount = limited_amounts(policies, priced.quantities, priced.costs)[rule][index]
        return f"limits.{rule} is {getattr(instance.limits, rule):g}, but the policy has {amount:.6g}."
    if rule.startswith("fix."):
        name = rule.removeprefix("fix.")
        amount = policies.named(instance)[name][index]
        return f"{rule} is {getattr(instance.fix, name):g}, but the policy has {amount:.6g}."
    size = stock_size(instance, priced.quantities) if rule == "stock_balance" else priced.quantities["order_quantity"]
    gap = priced.excess[rule][index] * abs(size[index])
    peak = priced.quantities["peak_stock"][index]
    return {
        "event_order": "The stock lasts beyond the next supply.",
        "demand": "Demand turns negative within the cycle.",
        "stock_balance": f"The stock would have to jump by {gap:.6g} at time {policies.switch[index]:.6g}.",
        "backlog_balance": f"The backlog is {gap:.6g} away from zero at the end of the cycle.",
        "negative_stock": "Stock or backlog turns negative while production is slower than demand.",
        "own_capacity": f"The own warehouse would have to hold {peak:.6g}, above its capacity.",
        "storage": "The instance does not allow this choice of warehouses.",
        "cycles": "The horizon is not a whole number of these cycles.",
        "price": "The price is outside the range that the instance allows.",
    }[rule]

"""`evaluate`: price a given policy by independent integration."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from perishopt.instances.data import Data, data_of
from perishopt.instances.errors import InstanceError, suggest
from perishopt.instances.files.loading import Source, load
from perishopt.instances.schema import given
from perishopt.instances.validation import validate_decisions
from perishopt.results import Evaluation
from perishopt.simulation.completion import Partial
from perishopt.simulation.policies import Policies
from perishopt.simulation.pricing import KEPT, Priced, best_of


def evaluate(instance: Source, /, **decisions: object) -> Evaluation:
    """Price a policy, and say which limits it breaks.

    Give decisions by the names in `Result.policy`. Those in `[fix]` may be left out, and so may
    those that follow from the others because stock is continuous. If you give these too and they
    disagree, the jump in stock is reported as a violation. If `storage` is left out, the best
    feasible one is used. `order_quantity` may stand in for one of the times.

    >>> round(evaluate("eoq", cycle_length=0.25).objective, 4)
    68.5625
    """
    data = data_of(load(instance))
    request = _Request(data, {name: level for name, level in decisions.items() if level is not None})
    priced = best_of(data, request.policies())
    if not math.isfinite(priced.objective[0]) or priced.error[0] > 1e-3:
        undefined = ", or a formula is undefined there" * (not data.equations.is_elementary)
        raise request.error(
            f"the stock or demand of this policy is too large to compute{undefined}. Use earlier times."
        )
    broken = (name for name, excess in priced.excess.items() if not excess[0] <= KEPT)
    violations = {name.removeprefix("constraints."): _describe(priced, name) for name in broken}
    if "demand" in violations:
        violations.pop("negative_stock", None)  # only its consequence
    order, asked = priced.quantities["order_quantity"][0], request.chosen.get("order_quantity")
    if asked is not None and not math.isclose(order, asked, rel_tol=KEPT):
        violations["order_quantity"] = f"This cycle takes an order of {order:.6g}, not {asked:.6g}."
    objective = float(priced.objective[0])
    return Evaluation(instance=data.instance, objective=objective, violations=violations, **priced.accounts(0))


class _Request:
    """The caller's decisions, checked, and with those of `[fix]` where they leave a gap."""

    def __init__(self, data: Data, decisions: dict[str, object]) -> None:
        self.data, self.instance, self.chain = data, data.instance, data.chain
        self.stock_events = {link.ends for link in data.chain.stocked}
        self.end_events = {*data.chain.times, "cycles"} - self.stock_events
        self._check_names(decisions)
        counted, each = decisions.get("cycles"), decisions.get("cycle_length")
        spanned = counted * each if isinstance(counted, float) and isinstance(each, float) else math.nan
        if math.isclose(spanned, data.numbers.get("horizon.length", math.nan)):
            del decisions["cycles"]  # an earlier evaluation's policy may have a fraction of a cycle
        self.chosen = given(validate_decisions(decisions, self.instance.name or "instance"))
        self._translate("packs", "order_quantity", lambda packs: packs * data.numbers["ordering.pack"])
        self._fill_in_fixes()
        self._translate("cycles", "cycle_length", lambda cycles: data.numbers["horizon.length"] / cycles)
        self._check_times()

    def error(self, problem: str) -> InstanceError:
        return InstanceError(f"{self.instance.name or 'instance'}: {problem}")

    def _check_names(self, decisions: dict[str, object]) -> None:
        present = {"cycles": self.instance.horizon, "packs": "ordering.pack" in self.data.numbers}
        names = [*self.chain.times, *self.data.controls, *filter(present.get, present), "storage"]
        names = [name for name in (*names, "order_quantity") if name != "written_off"]
        for name in decisions.keys() - set(names):
            raise self.error(f"{name[:60]}: is not a decision of this instance. {suggest(name, names)}")
        if len(options := list(self.chain.options)) == 1 and decisions.get("storage", options[0]) != options[0]:
            raise self.error(f'storage: without a second warehouse, it can only be "{options[0]}".')

    def _translate(self, count: str, name: str, amount_of: Callable[[float], float]) -> None:
        if count in self.chosen:
            amount = amount_of(self.chosen[count])
            if not math.isclose(self.chosen.setdefault(name, amount), amount, rel_tol=KEPT):
                raise self.error(
                    f"{name}: {self.chosen[count]:g} {count} make it {amount:g}. Give only one of the two."
                )

    def _fill_in_fixes(self) -> None:
        """A fixed decision stands in only where the caller's own do not already determine it."""
        chosen, fixed = self.chosen, given(self.instance.fix)
        groups = [self.stock_events, self.end_events] if self.chain.waiting else [self.stock_events | self.end_events]
        rounded = "written_off" in self.data.controls
        for group in groups:
            missing = sum(not each & chosen.keys() for each in groups)
            if not group & chosen.keys() and (rounded or missing > ("order_quantity" in chosen)):
                chosen |= {name: fixed[name] for name in group & fixed.keys()}
        open_ended = rounded or any(not group & chosen.keys() for group in groups)
        for name in ("storage", *self.data.controls, *(["order_quantity"] if open_ended else [])):
            if name in fixed:
                chosen.setdefault(name, fixed[name])

    def _check_times(self) -> None:
        instance, chosen = self.instance, self.chosen
        times = [(name, chosen[name]) for name in self.chain.times if name in chosen]
        for (first, early), (second, late) in pairwise(times):
            if early > late * (1 + 1e-9):
                raise self.error(f"{first}: {early:g} is after {second} ({late:g}). Put them in order.")
        if instance.shortage is None:
            ends = [chosen.pop(name) for name, _ in times if name != self.chain.switch]
            if ends and not math.isclose(ends[0], ends[-1], rel_tol=KEPT):
                raise self.error("stockout: without a [shortage] table it is the end of the cycle. Give only one.")
            chosen |= {"stockout": ends[0]} if ends else {}
        missing = []
        if not self.stock_events & chosen.keys():
            missing.append(f"give {'stockout' if instance.shortage else 'cycle_length'}=... to define the policy.")
        if instance.shortage and not self.end_events & chosen.keys():
            missing.append(f"give {'cycles' if instance.horizon else 'cycle_length'}=... to end the shortage.")
        if len(missing) > ("order_quantity" in chosen):
            raise self.error(missing[0])
        is_full = instance.shortage is None and not self.chain.has_run and chosen.get(self.chain.switch) == 0
        if not missing and times[-1][1] == 0 and not is_full:
            raise self.error(f"{times[-1][0]}: the cycle must last longer than 0.")

    def policies(self) -> Partial:
        chosen = self.chosen
        for name, control in self.data.controls.items():
            if name not in chosen and control.lowest < control.highest and name != "written_off":
                raise self.error(
                    f"give {name}=..., since {'the price' if name == 'price' else 'it'} is a decision here."
                )
            chosen.setdefault(name, control.lowest)
        options = self._storage_options()
        names = (*self.chain.times, *self.data.controls, "order_quantity")
        decisions = Policies({name: np.array([chosen[name]], dtype=float) for name in names if name in chosen})
        decisions["storage"] = np.array([self.chain.code(option) for option in options])
        return Partial(decisions, may_skip_lead=len(options) > 1, round_up="whole")

    def _storage_options(self) -> tuple[str, ...]:
        """Those to try. A switch at the cycle's start or at the stockout leaves a phase out, and so names one."""
        chosen, chain, switch = self.chosen, self.chain, self.chain.switch
        if switch not in chosen or len(chain.options) == 1:
            return (chosen["storage"],) if "storage" in chosen else chain.allowed
        at_start = chosen[switch] == 0 and "stockout" in chosen
        skipped = chain.lead if at_start else chain.main if chosen[switch] == chosen.get("stockout") else None
        option = str(chosen.get("storage") or chain.option_that_skips(skipped))
        if skips := chain.options[option].skips:
            expected = chosen.setdefault("stockout", chosen[switch]) if skips == chain.main.name else 0.0
            if chosen.pop(switch) != expected or "stockout" not in chosen:
                raise self.error(f'{switch}: leave it out, or use storage="{chain.option_that_skips(None)}".')
        return (option,)


def _describe(priced: Priced, rule: str) -> str:
    data, amounts = priced.data, {name: float(amount[0]) for name, amount in priced.amounts().items()}
    table, _, name = rule.rpartition(".")
    if rule in given(data.instance.limits):
        return (
            f"limits.{rule} is {data.numbers[f'limits.{rule}']:g}, but the policy has {amounts[f'limited.{rule}']:.6g}."
        )
    if table == "fix":
        return f"{rule} is {data.numbers[rule]:g}, but the policy has {amounts[name]:.6g}."
    if rule.startswith("constraints."):
        return f"{rule} is missed by {abs(amounts[f'limited.{rule}']):.6g}."
    if table == "ordering":
        measured = "cycle_length" if name == "step" else "order_quantity"
        return f"{rule} is {data.numbers[rule]:g}, but the policy's {measured} is {amounts[measured]:.6g}."
    if rule in data.controls:
        return f"{'The price' if rule == 'price' else rule} is outside the range that the instance allows."
    if rule in data.equations.nonnegative:
        return f"{rule} leaves its range within the cycle."
    return {
        "event_order": "The stock lasts beyond the next supply.",
        "demand": "Demand turns negative within the cycle.",
        "share": "The share of customers who wait is not between 0 and 1.",
        "output": "The rate of production turns negative.",
        "leftover": "The cycle has both a shortage and stock left over.",
        "stock_balance": f"The stock would have to jump by {abs(amounts['stock_gap']):.6g} "
        f"at time {amounts.get(data.chain.switch, 0.0):.6g}.",
        "backlog_balance": f"The backlog is {abs(amounts['backlog_gap']):.6g} away from zero at the end of the cycle.",
        "negative_stock": "Stock or backlog turns negative while production is slower than demand."
        if data.chain.has_run
        else "Demand, and with it the stock, turns negative within the cycle.",
        "own_capacity": f"The own warehouse would have to hold {amounts['peak_stock']:.6g}, above its capacity.",
        "storage": "The instance does not allow this choice of warehouses.",
        "cycles": "The horizon is not a whole number of these cycles.",
    }.get(rule, "A formula is undefined under this policy.")

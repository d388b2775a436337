"""The features by which a problem is listed: its laws and tables, and the difficulties of its optimum."""

from collections.abc import Mapping

from perishopt.instances.equations import equations_of
from perishopt.instances.fields import varies
from perishopt.instances.laws import Law, WeibullDecay, WeibullDensityDecay
from perishopt.instances.schema import Instance, breakpoints, events, given

SINGULAR, BOUNDARY = "singular hazard", "optimum on a case boundary"
# A bound whose multiplier is zero is met only to the square root of a solver's tolerance.
_ON_BOUNDARY = 1e-4


def parts_of(instance: Instance) -> list[str]:
    laws = {name: getattr(instance, name) for name in ("demand", "decay", "shortage")}
    equations = equations_of(instance)
    found = [f"{'formula' if _has_formulas(law) else law.kind} {name}" for name, law in laws.items() if law]
    present = {
        "ramp": instance.demand.ramp_end is not None,
        "production": instance.production,
        "two warehouses": instance.rented,
        "credit": instance.credit,
        "horizon": instance.horizon,
        "stock-dependent demand": "stock" in equations.demand.names,
        "own decisions": instance.decisions.named,
        "extra costs": equations.extra_costs,
        "own constraints": equations.constraints,
        "conditions": equations.conditions,
        "moving breakpoint": equations.moving,
        "leftovers": instance.leftover,
        "discounting": instance.discounting,
        instance.objective: instance.objective != "cost",
    }
    found += [name for name, there in present.items() if there]
    found += [f"fixed {name}" for name in given(instance.fix)]
    return found + [f"{name} limit" for name in given(instance.limits)]


def _has_formulas(law: Law) -> bool:
    return any(map(varies, law.entries().values()))


def features_of(instance: Instance, policy: Mapping[str, float | str]) -> list[str]:
    found = parts_of(instance) + ([SINGULAR] if _stock_meets_a_pole(instance, policy) else [])
    times = [float(policy[event]) for event in events(instance) if event in policy]
    distances = (abs(time - edge) for time in times for edge in breakpoints(instance))
    return found + ([BOUNDARY] if any(gap <= _ON_BOUNDARY * float(policy["cycle_length"]) for gap in distances) else [])


def _stock_meets_a_pole(instance: Instance, policy: Mapping[str, float | str]) -> bool:
    """Whether the own warehouse holds stock at a time where its hazard is infinite."""
    law = instance.decay
    if not isinstance(law, WeibullDecay | WeibullDensityDecay) or policy["storage"] == "rented":
        return False
    pole = getattr(law, "location", 0.0)
    return law.active and law.shape < 1 and law.starts_at == pole < float(policy["stockout"]) * (1 - _ON_BOUNDARY)

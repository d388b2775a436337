"""A system's cases and outcomes in the user's own words."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from perishopt.engine.stocks.samples import Sample
from perishopt.formulations.stocks.timeline import BEFORE, INSIDE
from perishopt.instances.formulas.tree import T
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.description import ChoiceKey, Run, in_words
from perishopt.instances.stocks.structure import PhaseEquations, Structure
from perishopt.simulation.stocks.accounts import KEPT

Choices = Mapping[ChoiceKey, tuple[int, ...]]
_CLEARLY = 1e-4  # a relative violation that no rounding explains


def case_in_words(structure: Structure, choices: Choices) -> str:
    """How often each phase runs, where the breakpoints fall, and the side of each condition."""
    parts = []
    for phase in (each for each in structure.phases if len(each.runs) > 1):
        count = len(_runs(phase, choices))
        parts.append(f"{phase.name} runs {'once' if count == 1 else f'{count} times'}")
    parts += [*_cycle_breakpoints(structure, choices), *_phase_breakpoints(structure, choices)]
    for key, codes in choices.items():
        if isinstance(key, tuple) and key[0] == "holds":
            amount, threshold = map(in_words, key[1].operands)
            where = f" in {_run_in_words(structure, key[2])}" if key[2] else ""
            parts.append(f"{amount} {'≥' if max(codes) else '≤'} {threshold}{where}{_in_some_draws(codes)}")
    return "; ".join(parts) or "no breakpoint or condition"


def _runs(phase: PhaseEquations, choices: Choices) -> list[Run]:
    return [run for run in phase.all_runs() if ("runs", run) in choices]


def _run_in_words(structure: Structure, run: Run) -> str:
    is_repeated = any(phase.name == run[0] and phase.runs[-1] > 1 for phase in structure.phases)
    return f"{run[0]} {run[1] + 1}" if is_repeated else run[0]


def _in_some_draws(codes: Sequence[int]) -> str:
    return " under some draws" * (len(set(codes)) > 1)


def _cycle_breakpoints(structure: Structure, choices: Choices) -> Iterator[str]:
    for past in structure.cycle_breakpoints:
        cut = (phase for phase in structure.phases if past in phase.cuts.breakpoints)
        places = {run: choices["place", run, p.cuts.breakpoints.index(past)] for p in cut for run in _runs(p, choices)}
        inside, later = ([run for run, codes in places.items() if code in codes] for code in (INSIDE, BEFORE))
        if places:
            word, run = ("in", inside[0]) if inside else ("before", later[0]) if later else ("after", list(places)[-1])
            where = f"{word} {_run_in_words(structure, run)}{_in_some_draws(places[run])}"
            yield f"t = {in_words(past.operands[1])} {where}"


def _phase_breakpoints(structure: Structure, choices: Choices) -> Iterator[str]:
    for phase in structure.phases:
        for place, past in enumerate(phase.cuts.breakpoints):
            if past.operands[0] is not T and (runs := _runs(phase, choices)):
                count = sum(INSIDE in choices["place", run, place] for run in runs)
                share = "" if count in (0, len(runs)) else f" in {count} of its runs"
                yield f"{phase.name} is {'longer' if count else 'shorter'} than {in_words(past.operands[1])}{share}"


def violation_in_words(instance: Instance, sample: Sample, rule: str) -> str:
    """What a policy does that breaks one of the rules in its accounts' `excess`."""
    accounts, index = sample.accounts, sample.index
    kind, _, word = rule.partition(".")
    draws = _under_the_worst_draw(sample, rule)
    if rule in accounts.system.constraints:
        amount = np.abs(accounts.gaps[rule] * accounts.rule_sizes[rule])[0, index, accounts.worst_draw(rule, index)]
        return f"{rule} is missed by {amount:.6g}{draws}."
    if kind == "negative":
        return f"The stock {word} falls to {accounts.amount_by_draw(('lowest', word))[index].min():.6g}{draws}."
    if kind == "closes":
        gap = max(accounts.amount_by_draw(("closing gap", word))[index].tolist(), key=abs)
        side = "above" if gap > 0 else "below"
        return f"The stock {word} ends the cycle {abs(gap):.6g} {side} its opening level{draws}."
    if kind == "ends":
        return f"The phase {word} does not end where {_ending(instance, word)} says{draws}."
    if rule in accounts.gaps:
        return f"{rule} leaves its range within the cycle{draws}."
    return "No length of the cycle agrees with the formulas that use it."


def _under_the_worst_draw(sample: Sample, rule: str) -> str:
    """Empty without random parameters, and for a rule on an expectation."""
    draws, place = sample.accounts.draws, sample.accounts.worst_draw(rule, sample.index)
    drawn = ", ".join(f"{word} = {values[place]:.6g}" for word, values in draws.values.items())
    return f" under the draw {drawn}" if drawn and not rule.startswith("fix.") else ""


def _ending(instance: Instance, phase: str) -> str:
    table = instance.phases.named.get(phase)
    return "its stock" if table is None else f'until = "{table.until}"' if table.until else "its length"


def why_no_policy(instance: Instance, samples: Sequence[Sample]) -> str | None:
    """What stands in the way of every policy that was tried; None if one of them is feasible."""
    usable = [each for each in samples if math.isfinite(each.loss + each.violation) and each.error < 0.1]
    usable = usable or [each for each in samples if each.amount("cycle_length") == 0 and each.violation < math.inf]
    if not usable or any(each.violation <= _CLEARLY for each in usable):
        return None
    system = usable[0].accounts.system
    cycles = [each for each in usable if each.fault <= _CLEARLY]
    nearest = min(cycles or usable, key=lambda each: each.violation)
    broken = {rule: each[nearest.index] for rule, each in nearest.accounts.excess.items() if each[nearest.index] > KEPT}
    if cycles:
        rules = [rule for rule in broken if rule in system.constraints] or ["the constraints added by `extend`"]
        always = [rule for rule in rules if all(rule not in broken or _breaks(each, rule) for each in cycles)]
        if len(always or rules) == 1:
            return f"No policy meets {(always or rules)[0]}. Relax it."
        return f"No policy meets {' and '.join(always or rules)} together. Relax one of them."
    faults = [rule for rule in broken if rule not in system.constraints]
    rule = max(faults, key=lambda rule: (np.mean([_breaks(each, rule) for each in usable]), rule.startswith("ends")))
    return f"No policy can be run: {_fault_in_words(instance, rule, nearest)}"


def _breaks(sample: Sample, rule: str) -> bool:
    return bool(sample.accounts.excess[rule][sample.index] > _CLEARLY)


def _fault_in_words(instance: Instance, rule: str, nearest: Sample) -> str:
    kind, _, word = rule.partition(".")
    draw = _under_the_worst_draw(nearest, rule)
    if kind == "closes":
        gaps = nearest.accounts.amount_by_draw(("closing gap", word))[nearest.index]
        if np.ptp(gaps) > 0.5 * np.abs(gaps).max():
            return (
                f"the stock {word} ends at a level that depends on the draw, but every cycle must start alike. "
                "End a phase when it is at a set level, or overwrite it in the first phase."
            )
        trend, cure = ("grows", "lowers") if gaps[0] > 0 else ("falls", "raises")
        return f"the stock {word} only ever {trend} from cycle to cycle. Give it a rate or a `set` that {cure} it."
    if kind == "ends":
        return f"the phase {word} never reaches {_ending(instance, word)}{draw}. Check the signs of its rates."
    if kind == "negative":
        return f"the stock {word} always falls below 0{draw}. Check what the phases add to it and take from it."
    return violation_in_words(instance, nearest, rule)


def why_unbounded(near: Sample, far: Sample) -> str:
    """From two policies on the way, of which the second is far along it."""
    structure, ratio = near.accounts.structure, far.amount("cycle_length") / near.amount("cycle_length")
    if ratio < 0.1:
        return "The objective keeps improving as the cycle shrinks to nothing. Set costs.order, or fix a decision."
    if ratio < 10:
        stock = max(
            structure.system.stocks, key=lambda each: far.amount(f"{each}.peak") / (near.amount(f"{each}.peak") or 1)
        )
        return f"The objective keeps improving as the stock {stock} grows. Check the costs, or add a constraint."
    phase = max(structure.phases, key=lambda each: far.amount(f"{each.name}.length")).name
    return f"The objective keeps improving as the phase {phase} grows. Check the costs, or set limits.cycle_length."

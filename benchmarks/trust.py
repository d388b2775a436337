"""Solve seeded random instances, and try to refute each outcome by a dense search.

    python benchmarks/trust.py [--family built-in] [--count 1000] [--seed 0] [--first 0] [--jobs 2]
                               [--screened-only] [--stretch]

The families of `several_optima.py` plant policies too. `--family several` draws from all of them.
Each is also solved without screening. Exits 1 if any outcome is refuted, or differs between the two.
A solve that takes longer than --time-limit seconds counts as `failed`.
"""

import argparse
import math
import re
import sys
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import several_optima
from dense_search import Found, dense_search, repriced

import perishopt
from perishopt.engine.problem import Problem, make_settings
from perishopt.engine.search import Search
from perishopt.instances.generator import generate, generate_formulas, generate_ordering
from perishopt.instances.schema import Instance, sign

TOLERANCE = 1e-6
FAMILIES = {"built-in": generate, "formulas": generate_formulas, "ordering": generate_ordering}
# A calendar takes longest, so it is one draw in twenty.
_CYCLES = [name for name in several_optima.FAMILIES if name != "calendars"]
_MIX = [*(_CYCLES * 4)[:19], "calendars"]
_FIXED = re.compile(r"^(decisions|fix)\.|(shape|fraction|fill_rate|service)$")  # keys that are not stretched


@dataclass(frozen=True)
class Trial:
    name: str
    status: str
    refutation: str = ""
    matched: bool = False  # the dense search, unaided, came within 1e-4 of the optimum
    message: str = ""
    difference: str = ""  # from the result without screening
    seconds: float = 0.0  # of CPU, for the solve
    complete: bool = True  # whether the search's stopping rule held


def judge(instance: Instance, result: perishopt.Result, planted: dict | None = None) -> Trial:
    if result.status == "failed":
        return Trial(instance.name, result.status, message=result.message)
    if instance.on_calendar:
        return _judge_calendar(instance, result, planted)
    given = result.policy | {"written_off": result.quantities.get("written_off", 0.0)} if result.policy else None
    found = dense_search(instance, given, result.status == "unbounded", planted)
    refutation, matched = "", False
    if result.status == "infeasible" and found:
        refutation = f"a policy is feasible: {found[0]}"
    elif result.status == "unbounded":
        if not (_extreme_is_best(found) or _extreme_is_best([*found, *_far_along(instance)])):
            refutation = f"no extreme cycle beats {found[:1]}"
    elif result.status == "optimal":
        refutation, matched = _refute_optimum(instance, result, found)
    return Trial(instance.name, result.status, refutation, matched, result.message)


def _judge_calendar(instance: Instance, result: perishopt.Result, planted: dict) -> Trial:
    rival = perishopt.evaluate(instance, **planted) if planted else None
    if rival is None or not rival.feasible:
        return Trial(instance.name, result.status, message=result.message)
    objective = result.objective if result.status == "optimal" else -math.inf
    refutation = f"{objective} is beaten by {rival.objective} at {planted}"
    beaten = rival.objective - objective > TOLERANCE * abs(rival.objective)
    matched = objective - rival.objective <= 1e-4 * abs(rival.objective)
    return Trial(instance.name, result.status, refutation * beaten, matched, result.message)


def _extreme_is_best(found: list[Found]) -> bool:
    far = min((one.loss for one in found if one.extreme), default=math.inf)
    return far < math.inf and all(one.loss >= far - TOLERANCE * one.gross for one in found)


def _far_along(instance: Instance) -> list[Found]:
    """The policy on which the solver rests its `unbounded`. The dense search prices it, and says if it is extreme."""
    escape = Search(Problem(instance), make_settings()).run().escape
    return repriced(instance, escape.policy) if escape else []


def _refute_optimum(instance: Instance, result: perishopt.Result, found: list[Found]) -> tuple[str, bool]:
    loss = sign(instance) * result.objective
    size = max(abs(loss), 1e-3 * found[0].gross if found else 0.0)
    matched = any(one.loss <= loss + 1e-4 * size for one in found if not one.aided)
    priced = perishopt.evaluate(instance, **result.policy)
    if priced.violations or abs(priced.objective - result.objective) > TOLERANCE * size:
        return f"the policy is worth {priced.objective}, not {result.objective}, or breaks {priced.violations}", matched
    if better := [one for one in found if one.sure_loss < loss - TOLERANCE * size]:
        return f"{loss} is beaten by {better[0]}", matched
    return "", matched


def difference(screened: perishopt.Result, unscreened: perishopt.Result) -> str:
    """How the two results of one instance disagree, if they do."""
    if screened.status != unscreened.status:
        return f"without screening it is {unscreened.status}: {unscreened.message}"
    if screened.status != "optimal":
        return ""
    # A profit near zero is a difference of large sums, which limit its accuracy.
    size = max(abs(screened.objective), 1e-3 * sum(map(abs, screened.costs.values())) / screened.policy["cycle_length"])
    apart = abs(screened.objective - unscreened.objective) > TOLERANCE * size
    return f"{screened.objective} becomes {unscreened.objective} without screening" if apart else ""


def stretched(instance: Instance, rng: np.random.Generator) -> Instance:
    """With two of its numbers made 10 to 1,000 times larger or smaller, so that its scales no longer fit together."""
    numbers = pd.json_normalize(instance.to_dict()).to_dict("records")[0]
    keys = [key for key, number in numbers.items() if isinstance(number, float) and number and not _FIXED.search(key)]
    for _ in range(20):
        factors = 10 ** (rng.choice([-1, 1], 2) * rng.uniform(1, 3, 2))
        changes = {
            str(key): numbers[key] * factor
            for key, factor in zip(rng.choice(keys, 2, False), factors.tolist(), strict=True)
        }
        with suppress(perishopt.InstanceError):
            return instance.with_values(changes)
    return instance


def drawn(family: str, number: int, seed: int) -> tuple[Instance, dict | None]:
    """An instance, with the policies that were planted in it."""
    if family in FAMILIES:
        return FAMILIES[family](number, seed), None
    return several_optima.FAMILIES[_MIX[number % len(_MIX)] if family == "several" else family](number, seed)


def print_table(trials: list[Trial]) -> None:
    statuses, families = ("optimal", "unbounded", "infeasible", "failed"), defaultdict(list)
    for done in trials:
        families[done.name.rsplit("-", 2)[0]].append(done)
    header = ["Family", "Drawn", *statuses, "Refuted", "Cut short", "Matched unaided", "Median s", "Over 2 s", "Most s"]
    print(f"| {' | '.join(header)} |\n|---|{'---:|' * (len(header) - 1)}")
    for family, own in families.items():
        seconds = np.array([done.seconds for done in own])
        counts = [len(own), *(sum(done.status == status for done in own) for status in statuses)]
        counts += map(
            sum, zip(*((bool(done.refutation), not done.complete, done.matched) for done in own), strict=True)
        )
        times = f"{np.median(seconds):.2f} | {(seconds > 2).sum()} | {seconds.max():.1f}"
        print(f"| `{family}` | {' | '.join(map(str, counts))} | {times} |")


def trial(
    number: int,
    seed: int = 0,
    family: str = "built-in",
    both: bool = False,
    seconds: float | None = None,
    stretch: bool = False,
) -> Trial:
    """With `both`, the instance is solved without screening too."""
    with warnings.catch_warnings(action="ignore", category=perishopt.InstanceWarning):  # they would bury the faults
        instance, planted = drawn(family, number, seed)
        instance = stretched(instance, np.random.default_rng([seed, number])) if stretch else instance
    solve = partial(perishopt.solve, instance, time_limit=seconds)
    began, result = time.process_time(), solve()
    spent, complete = time.process_time() - began, not result.search or result.search["complete"]
    judged = replace(judge(instance, result, planted), seconds=spent, complete=complete)
    return replace(judged, difference=difference(result, solve(screen=False))) if both else judged


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"count": 1000, "seed": 0, "first": 0, "jobs": 2, "time-limit": 120}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--family", choices=[*FAMILIES, *several_optima.FAMILIES, "several"], default="built-in")
    parser.add_argument("--screened-only", action="store_true", help="do not solve again without screening")
    parser.add_argument(
        "--stretch", action="store_true", help="move two numbers of each instance far from their drawn sizes"
    )
    options = parser.parse_args()
    numbers, trials = range(options.first, options.first + options.count), []
    run = partial(
        trial,
        seed=options.seed,
        family=options.family,
        both=not options.screened_only,
        seconds=options.time_limit,
        stretch=options.stretch,
    )
    perishopt.solve("eoq")  # so that no solve is charged for the imports
    with ProcessPoolExecutor(options.jobs) as pool:
        for done in pool.map(run, numbers):
            trials.append(done)
            for fault in filter(None, (done.refutation, done.difference, done.status == "failed" and done.message)):
                print(f"{done.name}: {done.status}: {fault}", file=sys.stderr, flush=True)
            if done.seconds > 2:
                print(f"{done.name}: {done.seconds:.1f} s", file=sys.stderr, flush=True)
    print_table(trials)
    differing = sum(bool(t.difference) for t in trials)
    if not options.screened_only:
        print(f"Without screening, {differing} of the statuses and objectives differ.")
    return 1 if differing or any(done.refutation for done in trials) else 0


if __name__ == "__main__":
    sys.exit(main())

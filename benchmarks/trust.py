"""Solve seeded random instances, and try to refute each outcome by a dense search.

    python benchmarks/trust.py [--count 1000] [--seed 0] [--first 0] [--jobs 2]

Exits 1 if any outcome is refuted.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import repeat

from dense_search import FAR, WIDE, Found, dense_search, zoom

import perishopt
from perishopt.instances.generator import generate
from perishopt.instances.schema import Instance, sign
from perishopt.simulation.policies import STORAGES

TOLERANCE = 1e-6
OVERFLOWING = 1e50


@dataclass(frozen=True)
class Trial:
    name: str
    status: str
    refutation: str = ""
    matched: bool = False  # the dense search, unaided, came within 1e-3 of the optimum
    message: str = ""


def judge(instance: Instance, result: perishopt.Result) -> Trial:
    found = dense_search(instance)
    refutation, matched = "", False
    if result.status == "infeasible" and found:
        refutation = f"a policy is feasible: {found[0]}"
    elif result.status == "unbounded":
        far = [one.loss for one in found if not WIDE[0] < one.cycle_length < FAR or one.gross > OVERFLOWING]
        if not far or found[0].loss < min(far) - TOLERANCE * found[0].gross:
            refutation = f"no extreme cycle beats {found[:1]}"
    elif result.status == "optimal":
        refutation, matched = _refute_optimum(instance, result, found)
    return Trial(instance.name, result.status, refutation, matched, result.message)


def _refute_optimum(instance: Instance, result: perishopt.Result, found: list[Found]) -> tuple[str, bool]:
    policy, loss = result.policy, sign(instance) * result.objective
    supply = policy.get("production_restart", policy["cycle_length"])
    start = Found(loss, 0.0, STORAGES.index(policy["storage"]), policy.get("price", 0.0), policy["stockout"], supply)
    best = min([*found, zoom(instance, start, 0.05)], key=lambda one: one.loss)
    size = max(abs(loss), 1e-3 * best.gross)
    matched = bool(found) and found[0].loss <= loss + 1e-3 * size
    priced = perishopt.evaluate(instance, **policy)
    if priced.violations or abs(priced.objective - result.objective) > TOLERANCE * size:
        return f"the policy is worth {priced.objective}, not {result.objective}, or breaks {priced.violations}", matched
    if best.loss < loss - TOLERANCE * size:
        return f"{loss} is beaten by {best}", matched
    return "", matched


def trial(number: int, seed: int = 0) -> Trial:
    instance = generate(number, seed)
    return judge(instance, perishopt.solve(instance))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"count": 1000, "seed": 0, "first": 0, "jobs": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    trials = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for done in pool.map(trial, range(options.first, options.first + options.count), repeat(options.seed)):
            trials.append(done)
            if done.refutation or done.status == "failed":
                print(f"{done.name}: {done.status}: {done.refutation or done.message}", file=sys.stderr, flush=True)
    counts, refuted = Counter(t.status for t in trials), Counter(t.status for t in trials if t.refutation)
    print("| Outcome | Instances | Refuted |\n|---|---:|---:|")
    for status in ("optimal", "unbounded", "infeasible", "failed"):
        print(f"| `{status}` | {counts[status]} | {refuted[status] if status != 'failed' else ''} |")
    print(f"\nUnaided, the dense search came within 1e-3 of {sum(t.matched for t in trials)} of the optima.")
    return 1 if refuted else 0


if __name__ == "__main__":
    sys.exit(main())

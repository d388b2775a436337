"""Time perishopt against the baseline, in one run on one core, and print Markdown.

    python benchmarks/speed.py [first] [profile] [sweep] [shares] [screening] [process] [memory]

All times are CPU times. Every timed answer must agree with the baseline's to 1e-6.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import gc
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import numpy as np
from baseline import BASELINES
from phases import STEPS, step_clocks

import perishopt
from perishopt.benchmarking.running.environment import environment
from perishopt.engine.kept_models import forget_models
from perishopt.instances import library
from perishopt.instances.fields import varies

SWEPT_KEY = "costs.holding"
FAMILIES = {
    "Papers": library.PAPER_INSTANCES,
    "Formulas": library.FORMULA_INSTANCES,
    "Ordering rules": library.ORDERING_INSTANCES,
    "Calendars": library.CALENDAR_INSTANCES,
}
FAMILY_POINTS = 20


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    gc.collect()
    began = time.process_time()
    answer = work(*arguments)
    return time.process_time() - began, answer


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def require_agreement(name: str, ours: Any, theirs: Any) -> None:
    gap = np.max(np.abs(np.asarray(ours, dtype=float) / theirs - 1))
    if not gap <= 1e-6:
        sys.exit(f"{name}: the two answers differ by {gap:.1e}, so their times cannot be compared.")


def around(instance: perishopt.Instance, count: int, cost: str = "holding") -> list[float]:
    return (getattr(instance.costs, cost) * np.linspace(0.5, 1.5, count)).tolist()


def first(options: argparse.Namespace) -> None:
    """A solve that builds, translates and checks its model; the median of the repeats."""
    rows, ratios = [], []
    for name, baseline in BASELINES.items():
        instance, pairs = perishopt.load(name), []
        for _ in range(options.repeats + 1):
            forget_models()
            (ours, result), (theirs, objective) = timed(perishopt.solve, instance), timed(baseline, instance)
            require_agreement(name, result.objective, objective)
            pairs.append((theirs, ours))
        # The first round is left out, as it pays for whatever either side imports late.
        theirs, ours = (median(side) for side in zip(*pairs[1:], strict=True))
        ratios.append(theirs / ours)
        rows.append([f"`{name}`", f"{1e3 * theirs:.0f}", f"{1e3 * ours:.0f}", f"{theirs / ours:.2f}"])
    rows.append(["Geometric mean", "", "", f"{geometric_mean(ratios):.2f}"])
    print_table(["First solve", "Baseline (ms)", "perishopt (ms)", "Speed-up"], rows)


def profile(options: argparse.Namespace) -> None:
    """The steps of a first solve, in milliseconds; the median of the repeats."""
    rows = []
    for name in BASELINES:
        instance, rounds = perishopt.load(name), []
        for _ in range(options.repeats + 1):
            forget_models()
            with step_clocks() as (seconds, calls):
                total, _ = timed(perishopt.solve, instance)
            rounds.append([*seconds.values(), total - sum(seconds.values())])
        rows.append([f"`{name}`", *(f"{1e3 * t:.0f}" for t in np.median(rounds[1:], axis=0)), str(calls["Ipopt"])])
    print_table(["First solve (ms)", *STEPS, "Other", "Ipopt runs"], rows)


def swept(instance: perishopt.Instance, values: list[float], key: str = SWEPT_KEY, screen: bool = True) -> Any:
    return perishopt.sweep(instance, {key: values}, jobs=1, screen=screen)["objective"]


def afresh(baseline: Callable[[perishopt.Instance], float], points: list[perishopt.Instance]) -> list[float]:
    return [baseline(point) for point in points]


def sweep(options: argparse.Namespace) -> None:
    """The holding cost from half to one and a half times its value, starting with no model built."""
    rows, ratios = [], []
    for name in options.instance or BASELINES:
        instance = perishopt.load(name)
        values = around(instance, options.points)
        swept(instance, values[:2])  # late imports
        forget_models()
        ours, objectives = timed(swept, instance, values)
        theirs, expected = timed(afresh, BASELINES[name], [instance.with_values({SWEPT_KEY: v}) for v in values])
        require_agreement(name, objectives, expected)
        ratios.append(theirs / ours)
        rows.append([f"`{name}`", f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.2f}"])
    rows.append(["Geometric mean", "", "", f"{geometric_mean(ratios):.2f}"])
    print_table([f"Sweep of {options.points} points", "Baseline (s)", "perishopt (s)", "Speed-up"], rows)


def shares(options: argparse.Namespace) -> None:
    """Each step's share of the same sweep."""
    rows = []
    for name in options.instance or BASELINES:
        instance = perishopt.load(name)
        values = around(instance, options.points)
        swept(instance, values[:2])
        forget_models()
        with step_clocks() as (seconds, _):
            total, _ = timed(swept, instance, values)
        rows.append([f"`{name}`", *(f"{t / total:.0%}" for t in [*seconds.values(), total - sum(seconds.values())])])
    print_table(["Share of the sweep", *STEPS, "Other"], rows)


def screening(_: argparse.Namespace) -> None:
    """A first solve and a point of a short sweep, with and without screening; geometric means over each family."""
    rows = []
    for family, names in FAMILIES.items():
        seconds = []
        for instance in map(perishopt.load, names):
            cost = "order" if varies(instance.costs.holding) else "holding"
            values, runs = around(instance, FAMILY_POINTS, cost), []
            swept(instance, values[:2], f"costs.{cost}")
            for work in (partial(perishopt.solve, instance), partial(swept, instance, values, f"costs.{cost}")):
                for screen in (False, True):
                    forget_models()
                    runs.append(timed(partial(work, screen=screen)))
            require_agreement(instance.name, runs[3][1], runs[2][1].to_numpy())
            seconds.append([spent for spent, _ in runs])
        means = np.exp(np.log(seconds).mean(0)) / [1, 1, FAMILY_POINTS, FAMILY_POINTS]
        rows.append([f"{family} ({len(names)})", *(f"{1e3 * mean:.0f}" for mean in means)])
    print_table(
        ["Bundled instances (ms)", "First solve, unscreened", "Screened", "Sweep point, unscreened", "Screened"], rows
    )


def child_seconds(command: list[str]) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def process(options: argparse.Namespace) -> None:
    """Whole processes, taken in turns; the median of the repeats."""
    script = str(Path(sys.executable).with_name("perishopt"))
    commands = {
        'python -c "import pyomo.environ, casadi"': [sys.executable, "-c", "import pyomo.environ, casadi"],
        "perishopt solve weibull3-a": [script, "solve", "weibull3-a"],
        "perishopt list": [script, "list"],
        "perishopt --help": [script, "--help"],
    }
    rounds = [[child_seconds(command) for command in commands.values()] for _ in range(options.repeats + 1)]
    seconds = np.median(rounds[1:], axis=0)
    rows = ([f"`{name}`", f"{t:.2f}", f"{t / seconds[0]:.2f}"] for name, t in zip(commands, seconds, strict=True))
    print_table(["Process", "Time (s)", "Ratio to the imports"], rows)


def resident_megabytes() -> float:
    gc.collect()
    statm = Path("/proc/self/statm")
    if statm.exists():
        return int(statm.read_text().split()[1]) * resource.getpagesize() / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS gives only the peak, in bytes


def memory(options: argparse.Namespace) -> None:
    """The paper instances in turn, each solve with another holding cost."""
    instances = [perishopt.load(name) for name in options.instance or BASELINES]
    marks = {max(1, options.solves * tenths // 10) for tenths in (1, 2, 4, 6, 8, 10)}
    factors = np.random.default_rng(0).uniform(0.5, 1.5, options.solves)
    rows = []
    for count, factor in enumerate(factors, start=1):
        instance = instances[count % len(instances)]
        result = perishopt.solve(instance.with_values({SWEPT_KEY: factor * instance.costs.holding}))
        if result.status != "optimal":
            sys.exit(f"{instance.name} with {SWEPT_KEY}={result.instance.costs.holding!r}: {result.message}")
        if count in marks:
            rows.append([f"{count:,}", f"{resident_megabytes():.1f}"])
    print_table(["Solves", "Resident memory (MB)"], rows)


PARTS = {part.__name__: part for part in (first, profile, sweep, shares, screening, process, memory)}


def machine() -> str:
    return (
        "CPU times on one core of {processor}; {system}, Python {python}, perishopt {perishopt}, "
        "pyomo {pyomo}, casadi {casadi}, scipy {scipy}, numpy {numpy}."
    ).format(**environment())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--instance", action="append", choices=list(BASELINES), help="for sweep, shares and memory")
    parser.add_argument("--repeats", type=int, default=5, help="for first, profile and process")
    parser.add_argument("--points", type=int, default=200, help="for sweep and shares")
    parser.add_argument("--solves", type=int, default=10_000, help="for memory")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(machine(), end="\n\n")
    for name in options.parts or PARTS:
        PARTS[name](options)


if __name__ == "__main__":
    main()

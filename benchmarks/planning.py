"""Time, gap and memory of `perishopt.plan` on long tables. Prints Markdown.

    python benchmarks/planning.py [--items 1000 10000] [--jobs N] [--rules]

Each size runs in a fresh process. It needs psutil, which comes with the `dask` extra.
"""

import argparse
import contextlib
import itertools
import json
import os
import platform
import subprocess
import sys
import time
from typing import TYPE_CHECKING, Any

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import psutil

if TYPE_CHECKING:
    import pandas as pd

CAPACITY_SHARE = 0.5  # of the space that classical order quantities would take
PACKS, STEP = (6, 12, 24), 0.02  # most cycles then have 10 to 40 steps
BASELINE_ITEMS = 50
KINDS = {"backlogging": "with shortages", "plain": "without shortages", "rules": "with packs and steps"}


def table_of(count: int, kind: str) -> tuple["pd.DataFrame", float]:
    """Made-up items, and a capacity that binds."""
    import numpy as np
    import pandas as pd

    from perishopt.planning.synthetic import weibull_items

    table = pd.json_normalize([item.instance.to_dict() | {"volume": item.volume} for item in weibull_items(count)])
    orders = (2 * table["costs.order"] * table["demand.rate"] / table["costs.holding"]) ** 0.5
    if kind != "backlogging":
        table = table.drop(columns=table.filter(regex="shortage|backorder|lost_sale").columns)
    if kind == "rules":
        table = table.assign(**{"ordering.pack": np.resize(PACKS, count), "ordering.step": STEP})
    return table, CAPACITY_SHARE * float(table["volume"] @ orders)


def measure(count: int, kind: str, jobs: int | None) -> dict[str, Any]:
    """Plan a made-up table. The clocks cover reading it, starting the workers and building the result."""
    from perishopt import plan

    table, capacity = table_of(count, kind)
    began, before = time.perf_counter(), sum(os.times()[:4])
    found = plan(table, capacity=capacity, jobs=jobs)
    used = found.table["space"].sum() / capacity
    clocks = {"seconds": time.perf_counter() - began, "cpu": sum(os.times()[:4]) - before}
    return clocks | {"status": found.status, "gap": found.gap, "used": used}


def baseline_seconds() -> float:
    """The CPU time in which the SciPy baseline solves one of the items, alone and once."""
    from baseline import weibull3

    from perishopt.planning.synthetic import weibull_items

    items, began = weibull_items(BASELINE_ITEMS), time.process_time()
    for item in items:
        weibull3(item.instance)
    return (time.process_time() - began) / len(items)


def run(count: int, kind: str, jobs: int | None) -> dict[str, Any]:
    """`measure` in a new process, with the peak of the resident memory of it and its workers together."""
    command = [sys.executable, __file__, "--one", kind, "--items", str(count), *(["--jobs", str(jobs)] if jobs else [])]
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        while child.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                root = psutil.Process(child.pid)
                peak = max(peak, sum(process.memory_info().rss for process in [root, *root.children(recursive=True)]))
            time.sleep(0.5)
        output = child.communicate()[0]
    if child.returncode:
        sys.exit(f"The run with {count} items ended with code {child.returncode}.")
    return json.loads(output) | {"memory": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--items", type=int, nargs="+", default=[1000, 10000])
    parser.add_argument("--jobs", type=int, help="worker processes; all cores by default")
    parser.add_argument("--rules", action="store_true", help="compare plans without and with packs and steps")
    parser.add_argument("--one", choices=KINDS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(options.items[0], options.one, options.jobs)))
        return
    print(f"{options.jobs or os.cpu_count()} workers, {platform.machine()}, Python {platform.python_version()}.\n")
    print("| Items | Status | Gap | Capacity used | Time (s) | CPU (s) | CPU against the first | Peak memory (MB) |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    first, baselines = None, [] if options.rules else [baseline_seconds()]
    for count, kind in itertools.product(options.items, ("plain", "rules") if options.rules else ("backlogging",)):
        row = run(count, kind, options.jobs)
        if len(baselines) == 1:  # on both sides of the first plan, since a shared machine drifts
            baselines.append(baseline_seconds())
        first, gap = first or row["cpu"], "-" if row["gap"] is None else f"{row['gap']:.1e}"
        print(
            f"| {count:,} {KINDS[kind]} | {row['status']} | {gap} | {row['used']:.4%} | {row['seconds']:.1f} "
            f"| {row['cpu']:.1f} | {row['cpu'] / first:.1f}× | {row['memory'] / 1e6:.0f} |",
            flush=True,
        )
    if first and baselines:
        each = sum(baselines) / len(baselines)
        ratio = each * options.items[0] / first
        print(f"\nThe baseline takes {each:.3f} s of CPU an item alone, which is {ratio:.1f} times the first plan's.")


if __name__ == "__main__":
    main()

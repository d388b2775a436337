"""Time, gap and memory of `perishopt.plan` on long tables. Prints Markdown.

    python benchmarks/planning.py [--items 1000 10000] [--jobs N]

Each size runs in a fresh process. It needs psutil, which comes with the `dask` extra.
"""

import argparse
import contextlib
import json
import os
import platform
import subprocess
import sys
import time
from typing import Any

import psutil

CAPACITY_SHARE = 0.5  # of the space that classical order quantities would take


def measure(count: int, jobs: int | None) -> dict[str, Any]:
    """Plan a made-up table. The clock covers reading it, starting the workers and building the result."""
    import pandas as pd

    import perishopt
    from perishopt.planning.synthetic import weibull_items

    table = pd.json_normalize([item.instance.to_dict() | {"volume": item.volume} for item in weibull_items(count)])
    orders = (2 * table["costs.order"] * table["demand.rate"] / table["costs.holding"]) ** 0.5
    capacity = CAPACITY_SHARE * float(table["volume"] @ orders)
    began = time.perf_counter()
    plan = perishopt.plan(table, capacity=capacity, jobs=jobs)
    used = plan.table["space"].sum() / capacity
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "status": plan.status, "gap": plan.gap, "used": used} | plan.shadow_prices


def run(count: int, jobs: int | None) -> dict[str, Any]:
    """`measure` in a new process, with the peak of the resident memory of it and its workers together."""
    command = [sys.executable, __file__, "--one", "--items", str(count), *(["--jobs", str(jobs)] if jobs else [])]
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
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(options.items[0], options.jobs)))
        return
    print(f"{options.jobs or os.cpu_count()} workers, {platform.machine()}, Python {platform.python_version()}.\n")
    print("| Items | Status | Gap | Capacity used | Shadow price | Time (s) | Against the first | Peak memory (MB) |")
    print("|--:|---|--:|--:|--:|--:|--:|--:|")
    first = None
    for count in options.items:
        row = run(count, options.jobs)
        first = first or row["seconds"]
        gap, price = (
            "-" if row[key] is None else f"{row[key]:{form}}" for key, form in (("gap", ".1e"), ("capacity", ".4f"))
        )
        print(
            f"| {count:,} | {row['status']} | {gap} | {row['used']:.4%} | {price} | {row['seconds']:.1f} "
            f"| {row['seconds'] / first:.1f}× | {row['memory'] / 1e6:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

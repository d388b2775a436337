"""CPU time and memory of `perishopt fit demand` on long sales files, and how often the 95% intervals cover the truth.

    python benchmarks/fitting.py speed [--lines 1000000]
    python benchmarks/fitting.py coverage [--runs 400]

Prints Markdown. `speed` runs the whole command in a fresh process, and needs Linux or macOS.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import perishopt

Floats = NDArray[np.float64]

DAYS = 730
# How each file is written: its headers, its dates, its separator and its decimal mark.
STYLES = {
    "plain dates": (("date", "item", "quantity", "price"), "%Y-%m-%d", ",", "."),
    "times of day": (("InvoiceDate", "StockCode", "Quantity", "UnitPrice"), "%m/%d/%Y %I:%M:%S %p", ",", "."),
    "German, with times": (("Datum", "Artikel", "Menge", "Preis"), "%d.%m.%Y %H:%M:%S", ";", ","),
}
AGES, BATCHES = np.arange(0.0, 15.0, 2.0), 6
LAWS: dict[str, tuple[dict[str, float], Floats]] = {  # the true keys, and the cumulative hazard at each age
    "constant": ({"rate": 0.06}, 0.06 * AGES),
    "weibull": ({"scale": 0.01, "shape": 1.8}, 0.01 * AGES**1.8),
    "log_gamma": ({"scale": 0.03, "shape": 0.28}, 0.03 * np.expm1(0.28 * AGES)),
    "constant_onset": ({"rate": 0.1, "onset": 3.5}, 0.1 * np.maximum(AGES - 3.5, 0)),
}
NOISES: dict[str, Callable[[np.random.Generator, Floats], Floats]] = {
    "200 units, counted": lambda rng, hazard: (rng.exponential(size=(200, 1)) > hazard).sum(axis=0),
    "weighed to 2%": lambda rng, hazard: 100 * np.exp(rng.normal(-hazard, 0.02)),
}


def write_sales(path: Path, style: str, lines: int, items: int) -> None:
    """Till lines in the order of time, with receipt numbers, and 2% of them returns."""
    rng = np.random.default_rng(0)
    headers, spelling, separator, mark = STYLES[style]
    seconds = np.sort(86400 * rng.integers(0, DAYS, lines) + rng.integers(8 * 3600, 20 * 3600, lines))
    item = rng.integers(0, items, lines)
    columns = (
        pd.to_datetime(seconds, unit="s", origin="2025-01-01").strftime(spelling),
        np.char.add("SKU-", item.astype(str)),
        rng.integers(1, 6, lines) * np.where(rng.random(lines) < 0.02, -1, 1),
        (rng.uniform(1, 20, items)[item] * rng.choice([1, 0.9, 0.8], lines)).round(2),
    )
    sales = pd.DataFrame({"receipt": np.arange(lines) // 3} | dict(zip(headers, columns, strict=True)))
    sales.to_csv(path, sep=separator, decimal=mark, index=False)


def speed(lines: int, items: int) -> None:
    print(f"| {lines:,} lines | Items fitted | CPU seconds | Peak memory, MB |\n|---|--:|--:|--:|")
    for style in STYLES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "sales.csv")
            # A child's peak memory starts at its parent's, so the parent must stay small.
            writer = multiprocessing.Process(target=write_sales, args=(path, style, lines, items))
            writer.start()
            writer.join()
            command = [sys.executable, "-m", "perishopt", "fit", "demand", str(path), "--json"]
            with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
                assert child.stdout is not None
                output = child.stdout.read()
                _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"The file with {style} was not fitted.")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        fitted = len(json.loads(output)["demand"])
        print(f"| {style} | {fitted:,} | {usage.ru_utime + usage.ru_stime:.1f} | {megabytes:.0f} |", flush=True)


def demand_coverage(runs: int) -> None:
    """Each run is an item: 90 days of Poisson sales at the rate 100 - 20 p, with a price drawn each day."""
    rng = np.random.default_rng(0)
    days = pd.MultiIndex.from_product([range(runs), pd.date_range("2027-01-01", periods=90)], names=["item", "date"])
    prices = rng.choice([2.0, 2.5, 3.0], len(days))
    table = perishopt.fit_demand(
        pd.DataFrame({"quantity": rng.poisson(100 - 20 * prices), "price": prices}, days)
    ).table
    for key, truth in (("rate", 50), ("price_slope", 20)):
        covered = (table[f"{key}_low"] <= truth) & (truth <= table[f"{key}_high"])
        print(f"| demand | Poisson | | `{key}` {covered.mean():.0%} |", flush=True)


def decay_coverage(law: str, noise: str, runs: int) -> None:
    rng, (truth, hazard) = np.random.default_rng(0), LAWS[law]
    won, covered = 0, Counter[str]()
    for _ in range(runs):
        batches = {f"batch {number}": NOISES[noise](rng, hazard) for number in range(BATCHES)}
        fit = perishopt.fit_decay(pd.DataFrame({"age": AGES} | batches), law=law)
        won += fit.laws["law"][0] == law
        for key, (low, high) in fit.intervals.items():
            covered[key] += (low or 0) <= truth[key] <= (np.inf if high is None else high)
    shares = ", ".join(f"`{key}` {count / runs:.0%}" for key, count in covered.items())
    print(f"| `{law}` | {noise} | {won / runs:.0%} | {shares} |", flush=True)


def coverage(runs: int) -> None:
    warnings.simplefilter("ignore", perishopt.InstanceWarning)
    print("| True law | Noise | Has the least AICc | The interval holds the truth |\n|---|---|--:|---|")
    demand_coverage(runs)
    for law in LAWS:
        for noise in NOISES:
            decay_coverage(law, noise, runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["speed", "coverage"])
    parser.add_argument("--lines", type=int, default=1_000_000)
    parser.add_argument("--items", type=int, default=4000)
    parser.add_argument("--runs", type=int, default=400)
    options = parser.parse_args()
    speed(options.lines, options.items) if options.what == "speed" else coverage(options.runs)


if __name__ == "__main__":
    main()

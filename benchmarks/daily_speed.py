"""CPU time and memory of `perishopt order` and `perishopt replay` on one core. Prints Markdown.

    python benchmarks/daily_speed.py [--items 1000 10000] [--commands order replay] [--shop mixed] [--keep FOLDER]

Each figure is that of a whole process, from reading the files to writing the result. It needs Linux or macOS.
The shop `loose` has short-lived goods without packs, `mixed` has packs and shelf lives of up to a year, and in
`suppliers` the items share deliveries.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

DAYS, REPLAYED = 365, 120
SHELF_LIVES = {"loose": (2, 3, 4, 5), "mixed": (2, 3, 4, 5, 7, 10, 14, 30, 90, 365), "suppliers": (3, 5, 7, 14, 30)}
ITEMS_A_SUPPLIER = 25


def write_shop(count: int, shop: str, folder: Path) -> pd.Timestamp:
    """Write made-up items, a year of sales with a line a day and item, and a stock list. Gives the last day."""
    random = np.random.default_rng(0)
    rate, purchase = random.lognormal(2.3, 0.8, count), random.uniform(0.5, 5, count).round(2)
    life = random.choice(SHELF_LIVES[shop], count)
    items = pd.DataFrame(
        {
            "name": [f"Item {place}" for place in range(count)],
            "costs.order": random.choice([1, 2, 5], count),
            "costs.purchase": purchase,
            "costs.holding": purchase / 500,
            "costs.lost_sale": purchase * random.uniform(1.4, 2.5, count),
            "decay.rate": random.uniform(0, 0.2, count) / life,
            "demand.freshest_first": random.choice([0, 0.4], count),
            "limits.shelf_life": life,
            "ordering.lead_time": random.choice([0, 1, 1, 2, 3], count),
            "ordering.pack": random.choice([1, 4, 6], count),
        }
    )
    if shop == "loose":
        items = items.drop(columns="ordering.pack")
    if shop == "suppliers":
        supplier = np.arange(count) // ITEMS_A_SUPPLIER
        items = items.assign(supplier=[f"Supplier {number}" for number in supplier], delivery_cost=40)
        items = items.assign(**{"ordering.lead_time": 1 + supplier % 2, "ordering.step": 1})
    dates = pd.date_range("2026-01-01", periods=DAYS)
    week = np.array([0.8, 0.8, 0.9, 1.0, 1.2, 1.5, 0.8])[dates.day_of_week, None]
    drift = np.exp(random.normal(0, 0.02, (DAYS, count)).cumsum(0))
    sold = random.poisson(rate * week * drift * random.gamma(10, 0.1, (DAYS, count)))
    day, item = np.nonzero(sold)
    sales = {
        "date": dates.strftime("%Y-%m-%d")[day],
        "item": items["name"].to_numpy()[item],
        "quantity": sold[day, item],
    }
    expiry = dates[-1] + pd.to_timedelta(random.integers(1, life + 1), "D")
    stock = {"item": items["name"], "quantity": random.poisson(rate), "expiry": expiry}
    for name, table in (("items", items), ("sales", sales), ("stock", stock)):
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    return dates[-1]


def measure(arguments: list[str], folder: Path) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of one command."""
    command = [sys.executable, "-m", "perishopt", *arguments, "items.csv", "--sales", "sales.csv", "--jobs", "1"]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed.")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--items", type=int, nargs="+", default=[1000, 10000])
    parser.add_argument("--commands", nargs="*", choices=["order", "replay"], default=["order", "replay"])
    parser.add_argument("--shop", choices=list(SHELF_LIVES), default="mixed")
    parser.add_argument("--keep", type=Path, help="write the shop's files into this folder")
    options = parser.parse_args()
    print("| Command | Items | CPU (s) | Memory (MB) |\n| --- | ---: | ---: | ---: |")
    for count in options.items:
        with tempfile.TemporaryDirectory() as scratch:
            folder = options.keep or Path(scratch)
            start = write_shop(count, options.shop, folder) - pd.Timedelta(days=REPLAYED - 1)
            own = {"order": ["--stock", "stock.csv", "--out", "orders.xlsx"], "replay": ["--from", str(start.date())]}
            for command in options.commands:
                seconds, megabytes = measure([command, *own[command]], folder)
                print(f"| `{command}` | {count:,} | {seconds:.1f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()

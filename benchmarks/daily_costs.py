"""What the rule of `perishopt order` costs, beside exact optima or on real sales. Prints Markdown.

    python benchmarks/daily_costs.py [--days 3000] [--seed 0]
    python benchmarks/daily_costs.py --histories FOLDER NAME=FROM ...

The first replays the sixteen cases of `value_iteration.py`. The second replays each pair of files NAME-items.csv and
NAME-sales.csv in a folder, from the date FROM.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from value_iteration import CASES, Case, cost_on, solve

import perishopt

KNOWN_DAYS = 1500


def gaps(cases: list[Case], days: int, seed: int) -> pd.DataFrame:
    """By how many percent each rule costs more than the optimal policy on the same demands, which differ by case."""
    names = [f"case {place}" for place in range(len(cases))]
    items = pd.DataFrame(
        {
            "name": name,
            "limits.shelf_life": case.shelf_life,
            "ordering.lead_time": case.lead_time,
            "ordering.pack": 1,
            "demand.freshest_first": float(case.freshest_first),
            **{f"costs.{key}": getattr(case, key) for key in ("purchase", "lost_sale", "holding", "decay")},
        }
        for name, case in zip(names, cases, strict=True)
    )
    dates = pd.date_range("2020-01-01", periods=KNOWN_DAYS + days, name="date")
    sales = pd.DataFrame(np.random.default_rng(seed).gamma(4, size=(len(dates), len(cases))).round(), dates, names)
    replayed = perishopt.replay(items, sales, start=dates[KNOWN_DAYS], jobs=1, progress=True)
    rows = []
    for name, case in zip(names, cases, strict=True):
        optimum = solve(case)
        least = cost_on(case, optimum, sales[name].to_numpy()[KNOWN_DAYS:])
        more = {rule: 100 * (replayed.items[name][rule].cost / least - 1) for rule in ("order", "base-stock")}
        rows.append({"optimum": optimum.cost, **more})
    return pd.DataFrame(rows)


def print_gaps(days: int, seed: int) -> None:
    found = gaps(CASES, days, seed)
    print("| Shelf life | Lead time | Taken first | Waste costs | Optimum | `order` (%) | `base-stock` (%) |")
    print("| ---: | ---: | --- | ---: | ---: | ---: | ---: |")
    for case, (optimum, ours, base_stock) in zip(CASES, found.to_numpy(), strict=True):
        label = f"{case.shelf_life} | {case.lead_time} | {'freshest' if case.freshest_first else 'oldest'}"
        print(f"| {label} | {case.decay:g} | {optimum:.6f} | {ours:.2f} | {base_stock:.2f} |")
    for title, (_, ours, base_stock) in (("Mean", found.mean()), ("Worst", found.max())):
        print(f"| {title} | | | | | {ours:.2f} | {base_stock:.2f} |")


def print_histories(folder: Path, histories: list[str]) -> None:
    print("| Sales | From | Rule | Cost a day | Waste (%) | Fill rate (%) |\n| --- | --- | --- | ---: | ---: | ---: |")
    for name, _, start in (history.partition("=") for history in histories):
        files = folder / f"{name}-items.csv", folder / f"{name}-sales.csv"
        replayed = perishopt.replay(*files, start=start or None, jobs=1, progress=True)
        for rule, score in replayed.rules.items():
            shares = f"{100 * score.waste:.1f} | {100 * score.fill_rate:.1f}"
            print(f"| {name} | {replayed.dates[0]} | `{rule}` | {score.cost:.1f} | {shares} |")
        print(f"| {name} | {replayed.dates[0]} | Just what sold | {replayed.least_cost:.1f} | | |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--histories", nargs="+", metavar="FOLDER NAME=FROM")
    options = parser.parse_args()
    if options.histories:
        print_histories(Path(options.histories[0]), options.histories[1:])
    else:
        print_gaps(options.days, options.seed)


if __name__ == "__main__":
    main()

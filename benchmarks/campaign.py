"""The command line of a campaign, which runs one trial for each seed and counts the verdicts."""

import argparse
from collections import Counter
from collections.abc import Callable

import numpy as np

from perishopt.parallel import workers

FAULTS = ("refuted", "failed", "crashed")


def run(trial: Callable[[int], tuple[str, str, float]], description: str | None, count: int) -> bool:
    """Whether any trial found a fault. A trial gives its verdict, a remark, and the seconds that perishopt took."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial; the others count on from it")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.count)
    with workers(jobs=options.jobs) as pool:
        outcomes = pool.map(trial, list(seeds), progress=True)
    for seed, (verdict, remark, _) in zip(seeds, outcomes, strict=True):
        if verdict in FAULTS:
            print(f"{seed}: {verdict}. {remark}")
    counts, seconds = Counter(verdict for verdict, *_ in outcomes), [outcome[2] for outcome in outcomes]
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in dict.fromkeys([*counts, *FAULTS])))
    print(f"CPU seconds a trial: median {np.median(seconds):.2f}, most {max(seconds):.1f}")
    return any(counts[verdict] for verdict in FAULTS)

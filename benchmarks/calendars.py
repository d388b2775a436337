"""CPU time of solving calendars: the bundled six, and daily forecasts of one year and of ten.

    python benchmarks/calendars.py [--repeats 3] [WORD ...]

Prints Markdown, with the median of the repeats. Each solve builds all of its models afresh. With words, only the rows
whose names contain one of them are run.
"""

import argparse
import statistics
import time
from collections.abc import Iterator

import numpy as np

import perishopt
from perishopt.instances import library
from perishopt.instances.schema import Instance

WEEK = np.array([0.7, 0.65, 0.75, 0.95, 1.5, 1.9, 0.0])
SHORTAGE = {
    "shortage": {"kind": "exponential", "impatience": 0.5},
    "costs.backorder": 0.3,
    "costs.lost_sale": 4,
}


def daily_forecast(years: int) -> Instance:
    """The laws of `daily-forecast`, for a shop with a weekly pattern, a season and noise. It is closed on Sundays."""
    days = np.arange(365 * years)
    noise = np.random.default_rng(0).lognormal(0, 0.15, len(days))
    values = np.round(50 * WEEK[days % 7] * (1 + 0.3 * np.sin(2 * np.pi * days / 365)) * noise)
    return perishopt.load("daily-forecast").with_values({"demand.values": values.tolist(), "horizon.length": len(days)})


def instances() -> Iterator[tuple[str, Instance]]:
    yield from ((name, perishopt.load(name)) for name in library.CALENDAR_INSTANCES)
    for span, years in (("one year", 1), ("ten years", 10)):
        forecast = daily_forecast(years)
        yield f"{span}, step = 1", forecast
        yield f"{span}, no step", forecast.with_values({"horizon.step": None})
    year = daily_forecast(1)
    yield "one year, step = 1, no shelf life", year.with_values({"limits": None})
    yield "one year, no step, no shelf life", year.with_values({"limits": None, "horizon.step": None})
    yield "one year, step = 1, shortages", year.with_values(SHORTAGE)
    yield "one year, no step, shortages", year.with_values(SHORTAGE | {"horizon.step": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    perishopt.solve(perishopt.load("linear-trend").with_values({"fix.cycles": 2}))  # imports, and loads Ipopt
    print("| Calendar | Deliveries | Objective | Rests on | CPU seconds |\n|---|--:|--:|---|--:|")
    for name, instance in instances():
        if options.words and not any(word in name for word in options.words):
            continue
        seconds = []
        for _ in range(options.repeats):
            started = time.process_time()
            result = perishopt.solve(instance)
            seconds.append(time.process_time() - started)
        if result.status != "optimal":
            raise SystemExit(f"{name}: {result.status}. {result.message}")
        cells = f"{result.policy['cycles']} | {result.objective:.10g} | {result.check['basis']}"
        print(f"| {name} | {cells} | {statistics.median(seconds):.2f} |", flush=True)


if __name__ == "__main__":
    main()

"""The summary table and the Dolan-Moré ratios of a table of runs."""

import numpy as np
import pandas as pd

from perishopt.benchmarking.running.runs import STATUSES, SUCCESSES

# The usual shift of ten seconds would drown solves of milliseconds.
SHIFT_SECONDS = 0.01
_CLOCK_RESOLUTION = 1e-6


def shifted_geometric_mean(values: pd.Series, shift: float = SHIFT_SECONDS) -> float:
    """exp(mean(log(value + shift))) - shift.

    >>> round(shifted_geometric_mean(pd.Series([0.0, 8.0]), shift=1), 12)
    2.0
    """
    return float(np.exp(np.log(values + shift).mean()) - shift)


def summarise(runs: pd.DataFrame, time_limit: float) -> pd.DataFrame:
    """A row for each solver, the best first. A run that did not succeed is charged the time limit."""
    rows = []
    for solver, own in runs.groupby("solver", sort=False):
        success = own["status"].isin(SUCCESSES)
        counts = {status: int((own["status"] == status).sum()) for status in STATUSES} | {"solved": int(success.sum())}
        iterations = own.loc[success, "iterations"].dropna()
        means = {
            "mean_seconds": shifted_geometric_mean(own["solve_seconds"].where(success, time_limit)),
            "mean_seconds_solved": shifted_geometric_mean(own.loc[success, "solve_seconds"]),
            "median_iterations": float(iterations.median()) if len(iterations) else np.nan,
            "mean_build_seconds": shifted_geometric_mean(own["build_seconds"].dropna()),
        }
        rows.append({"solver": solver, "runs": len(own)} | counts | means)
    return pd.DataFrame(rows).sort_values(["solved", "mean_seconds"], ascending=[False, True], ignore_index=True)


def solved_by_family(runs: pd.DataFrame) -> pd.DataFrame:
    """Successes, with a row for each solver and a column for each family."""
    success = runs.assign(solved=runs["status"].isin(SUCCESSES))
    return success.pivot_table("solved", "solver", "family", aggfunc="sum", sort=False)


def performance_ratios(runs: pd.DataFrame) -> pd.DataFrame:
    """Each solver's time over the best on that problem and start. It is infinite for a run that did not succeed."""
    seconds = runs["solve_seconds"].clip(lower=_CLOCK_RESOLUTION).where(runs["status"].isin(SUCCESSES))
    times = runs.assign(seconds=seconds).pivot(index=["problem", "start"], columns="solver", values="seconds")
    return times.div(times.min(axis=1), axis=0).fillna(np.inf)

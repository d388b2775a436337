"""The summary table and the Dolan-Moré ratios of a table of runs."""

import numpy as np
import pandas as pd

from perishopt.benchmarking.running.runs import STATUSES, SUCCESSES

# The usual shift of ten seconds would drown solves of milliseconds.
SHIFT_SECONDS = 0.01
# The column of each measure that a profile can compare, and the least amount of it that can be told from none.
MEASURES = {"seconds": ("solve_seconds", 1e-6), "evaluations": ("evaluations", 1.0)}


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
        means = {
            "mean_seconds": shifted_geometric_mean(own["solve_seconds"].where(success, time_limit)),
            "mean_seconds_solved": shifted_geometric_mean(own.loc[success, "solve_seconds"]),
            "median_iterations": _median(own.loc[success, "iterations"]),
            "mean_build_seconds": shifted_geometric_mean(own["build_seconds"].dropna()),
            "mean_setup_seconds": shifted_geometric_mean(own["setup_seconds"].dropna()),
            "median_evaluations": _median(own.loc[success, "evaluations"]),
            "median_kkt_residual": _median(own.loc[success & np.isfinite(own["best_known"]), "kkt_residual"]),
        }
        # A solver that calls every problem infeasible solves those that are. This count gives it away.
        wrong = int(((own["claim"] == "infeasible") & np.isfinite(own["best_known"])).sum())
        rows.append({"solver": solver, "runs": len(own)} | counts | means | {"wrongly_infeasible": wrong})
    return pd.DataFrame(rows).sort_values(["solved", "mean_seconds"], ascending=[False, True], ignore_index=True)


def _median(values: pd.Series) -> float:
    return float(values.median()) if values.notna().any() else np.nan


def solved_by_family(runs: pd.DataFrame) -> pd.DataFrame:
    """Successes, with a row for each solver and a column for each family."""
    success = runs.assign(solved=runs["status"].isin(SUCCESSES))
    return success.pivot_table("solved", "solver", "family", aggfunc="sum", sort=False)


def performance_ratios(runs: pd.DataFrame, by: str = "seconds") -> pd.DataFrame:
    """Each solver's effort over the least on that problem and start. It is infinite for a run that did not succeed.

    A solver that never reports the measure is left out.
    """
    column, resolution = MEASURES[by]
    effort = runs[column].astype(float).clip(lower=resolution).where(runs["status"].isin(SUCCESSES))
    efforts = runs.assign(effort=effort).pivot(index=["problem", "start"], columns="solver", values="effort")
    if by != "seconds":
        efforts = efforts[runs.loc[runs[column].notna(), "solver"].unique()]
    return efforts.div(efforts.min(axis=1), axis=0).fillna(np.inf)

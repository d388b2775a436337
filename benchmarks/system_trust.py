"""Solve seeded random systems of stocks and phases, and try to refute each outcome by differential evolution.

    python benchmarks/system_trust.py [--count 500] [--seed 0] [--first 0] [--jobs 2] [--solve-only]

The evolution runs on the independent simulator, and shares no sample, start or scale with the search. SciPy's SLSQP
then takes its best policy onto the constraints that bind.
Exits 1 if any outcome is refuted.
"""

import argparse
import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from drawn_systems import Draw, drawn_system
from scipy.optimize import differential_evolution, minimize

import perishopt
from perishopt.instances.schema import Instance, sign
from perishopt.instances.stocks import system_of
from perishopt.instances.stocks.draws import draws_for
from perishopt.instances.stocks.structure import Structure
from perishopt.simulation.stocks.accounts import Accounts, accounts_of
from perishopt.simulation.stocks.completion import Freedom, openings_of
from perishopt.simulation.stocks.cycle import TIME_SCALE

TOLERANCE = 1e-6
_DECADES = 3.0  # of a chosen length, either way from the cycle that the system was drawn around
_POPULATION, _GENERATIONS = 120, 20
_NUDGE, _ROOM = 1e-5, 1e-7  # the step of a difference quotient, and how far inside each constraint the polish aims


@dataclass(frozen=True)
class Trial:
    name: str
    status: str
    seconds: float  # of CPU, for the solve
    refutation: str = ""
    matched: bool = False  # the evolution came within 1e-4 of the optimum
    message: str = ""


def evolved(instance: Instance, draw: Draw, seed: int) -> Accounts:
    """The better of two evolutions. A floating stock touches 0 in one, and finds its own level in the other."""
    ways = (True, False) if Structure(system_of(instance)).floating else (False,)
    found = [evolution(instance, draw, seed, least_stock) for least_stock in ways]
    return min(found, key=feasible_first)


def feasible_first(found: Accounts) -> tuple[bool, float]:
    return not found.violation[0] <= 1e-8, found.loss[0]


def evolution(instance: Instance, draw: Draw, seed: int, least_stock: bool) -> Accounts:
    """The best policy that it finds, over the logarithms of the decisions, the chosen lengths and the openings."""
    structure = Structure(system_of(instance))
    controls = {f"decisions.{word}": each for word, each in structure.system.decisions.items()}
    lengths = [("length", phase.name) for phase in structure.phases if phase.is_chosen]
    ranges = {key: (each.lowest, each.highest) for key, each in controls.items() if not each.integer}
    # Without decay, only a decision may be able to close the cycle of a stock that is carried over.
    moving = (ranges if structure.carried else {}) | openings_of(structure)
    openings = [f"{stock}.opening" for stock in structure.carried if stock not in structure.floating]
    freedom, draws = Freedom(moving, least_stock=least_stock), draws_for({}, 1)
    bounds = [
        (each.lowest, each.highest) if each.integer else np.log([each.lowest, each.highest])
        for each in controls.values()
    ]
    bounds += [math.log(draw.time) + math.log(10) * _DECADES * np.array([-1, 1])] * len(lengths)
    bounds += [np.log(draw.lot * np.array([1e-3, 1e2]))] * len(openings)
    whole = np.array([each.integer for each in controls.values()] + [False] * (len(lengths) + len(openings)))

    def accounts(points: np.ndarray, tolerance: float, cells: tuple[int, int], sides: dict | None = None) -> Accounts:
        policies = dict(
            zip([*controls, *lengths, *openings], np.where(whole[:, None], points, np.exp(points)), strict=True)
        )
        policies[TIME_SCALE] = np.full(points.shape[1], draw.time)
        policies |= {key: np.full(points.shape[1], side) for key, side in (sides or {}).items()}
        return accounts_of(structure, policies, draws, freedom, tolerance, cells)

    def merit(points: np.ndarray) -> np.ndarray:
        found = accounts(points.reshape(len(bounds), -1), 1e-4, (6, 12))
        is_kept = (found.violation <= np.maximum(found.error, 1e-8)) & (found.error < 0.03) & np.isfinite(found.loss)
        return np.where(
            is_kept, found.loss + 3 * found.violation * found.size, 1e30 * (1 + np.fmin(found.violation, 1e6))
        )

    options = {"popsize": _POPULATION // len(bounds), "maxiter": _GENERATIONS, "tol": 1e-7, "polish": False}
    with np.errstate(all="ignore"):
        best = differential_evolution(
            merit, bounds, seed=seed, integrality=whole, vectorized=True, updating="deferred", **options
        )
    found = accounts(best.x[:, None], 1e-8, (64, 4096))
    sides = {key: codes[0, 0] for key, codes in found.choices.items() if key[0] == "holds" and codes[0, 0] >= 0}
    if not np.isfinite(found.loss[0]) or whole.all():
        return found
    closed = np.array([found.amount(key)[0] for key in (*controls, *lengths, *openings)])
    start = np.clip(np.where(whole, closed, np.log(np.maximum(closed, 1e-300))), *np.transpose(bounds))
    point = polished(lambda points: accounts(points, 1e-7, (16, 64), sides), start, np.array(bounds), ~whole)
    return min(found, accounts(point[:, None], 1e-8, (64, 4096), sides), key=feasible_first)


def rooms_of(found: Accounts) -> list[np.ndarray]:
    """The relative room under each inequality, run by run so that it is smooth, and on the side of each condition."""
    rooms, rules = [], {phase.name: dict(phase.rules) for phase in found.structure.phases}
    for key, gap in found.gaps.items():
        runs = [run for run in found.runs if key in rules[run[0]]]
        size = np.broadcast_to(found.rule_sizes[key], gap.shape)[0, :, 0]
        rooms += [-found.amount(("top", key, run)) / size for run in runs] or [-gap[0, :, 0]]
    for key, codes in found.choices.items():
        if key[0] == "holds":
            margin = found.amount(("margin", *key[1:])) / found.amount(("margin size", *key[1:]))
            rooms.append(np.choose(codes[:, 0] + 1, [1.0, -margin, margin]))
    return rooms


def polished(
    accounts: Callable[[np.ndarray], Accounts], start: np.ndarray, bounds: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """A local optimum over the `free` coordinates. The evolution has too few cells to keep a constraint exactly."""
    point, size = start.copy(), accounts(start[:, None]).size[0]

    @lru_cache(maxsize=1)
    def table(*values: float) -> np.ndarray:
        """A row for the loss and for the room under each inequality, with its value and then its slopes."""
        point[free] = values
        found = accounts(point[:, None] + _NUDGE * np.eye(len(point) + 1)[1:, np.append(True, free)])
        rooms = rooms_of(found)
        rows = np.array([found.loss / size, *(np.minimum(room, 1.0) - _ROOM for room in rooms)])
        return np.nan_to_num(np.column_stack([rows[:, 0], (rows[:, 1:] - rows[:, :1]) / _NUDGE]), nan=1.0)

    rooms = {"type": "ineq", "fun": lambda x: table(*x)[1:, 0], "jac": lambda x: table(*x)[1:, 1:]}
    with np.errstate(all="ignore"):
        point[free] = minimize(
            lambda x: (table(*x)[0, 0], table(*x)[0, 1:].copy()),
            start[free],
            jac=True,
            method="SLSQP",
            bounds=bounds[free],
            constraints=[rooms],
            options={"maxiter": 15, "ftol": 1e-9},
        ).x
    return point


def refutation(result: perishopt.Result, found: Accounts) -> str:
    is_feasible = found.violation[0] <= 1e-8 and found.error[0] <= 1e-7
    if result.status == "infeasible":
        return f"a policy with objective {found.objective[0]:.10g} is feasible" * bool(is_feasible)
    if result.status == "unbounded":
        return ""
    evaluation = perishopt.evaluate(result.instance, **result.policy)
    if evaluation.violations or not math.isclose(evaluation.objective, result.objective, rel_tol=TOLERANCE):
        return f"evaluate gives {evaluation.objective:.10g} {evaluation.violations}"
    beats = found.loss[0] < sign(result.instance) * result.objective - TOLERANCE * found.scale[0]
    return f"{found.objective[0]:.10g} beats {result.objective:.10g}" * bool(is_feasible and beats)


def trial(number: int, seed: int, solve_only: bool) -> Trial:
    warnings.simplefilter("ignore", perishopt.InstanceWarning)
    instance, draw = perishopt.load(drawn_system(number, seed)), Draw(f"systems/{seed}/{number}")
    start = time.process_time()
    result = perishopt.solve(instance, time_limit=120)
    seconds = time.process_time() - start
    if result.status == "failed" or solve_only:
        return Trial(instance.name, result.status, seconds, message=result.message)
    found = evolved(instance, draw, number)
    fault = refutation(result, found)
    if result.status == "unbounded":  # then the evolution must end far from the ordinary cycles too
        decades = abs(math.log10(found.amount("cycle_length")[0] / draw.time))
        fault = f"the evolution ends at an ordinary cycle, with {found.objective[0]:.10g}" * (decades < _DECADES - 1.5)
    matched = result.status == "optimal" and math.isclose(found.objective[0], result.objective, rel_tol=1e-4)
    return Trial(instance.name, result.status, seconds, fault, matched, result.message)


def guarded(number: int, seed: int, solve_only: bool) -> Trial:
    """A crash is a failed trial, and the campaign goes on."""
    try:
        return trial(number, seed, solve_only)
    except Exception:
        return Trial(drawn_system(number, seed)["name"], "failed", math.nan, message=traceback.format_exc(limit=-2))


def summary(trials: list[Trial]) -> pd.DataFrame:
    table = pd.DataFrame(map(vars, trials))
    table["family"] = table["name"].str.partition("-")[0]
    table = pd.concat([table, table.assign(family="all")])
    for status in ("optimal", "unbounded", "infeasible", "failed"):
        table[status] = table["status"] == status
    table["refuted"] = table["refutation"] != ""
    counts = ["optimal", "unbounded", "infeasible", "failed", "refuted", "matched"]
    groups = table.groupby("family", sort=False)
    return groups[counts].sum().assign(median_s=groups["seconds"].median(), most_s=groups["seconds"].max()).round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"count": 500, "seed": 0, "first": 0, "jobs": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--solve-only", action="store_true", help="leave out the evolution")
    options, trials = parser.parse_args(), []
    numbers = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs) as pool:
        for each in pool.map(partial(guarded, seed=options.seed, solve_only=options.solve_only), numbers):
            trials.append(each)
            if each.refutation or each.status != "optimal" or each.seconds > 10:
                print(
                    f"{each.name}: {each.status}, {each.seconds:.1f} s. {each.refutation or each.message}", flush=True
                )
    print(summary(trials).to_string())
    sys.exit(any(each.refutation for each in trials))


if __name__ == "__main__":
    main()

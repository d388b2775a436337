"""`sweep`: the optimum over a range of one or two parameters."""

import itertools
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.loading import Source, load
from perishopt.parallel import workers
from perishopt.studies.points import solve_points, tabulate
from perishopt.studies.ranges import check_key, check_size, read_values

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    instance: Source,
    ranges: Mapping[str, Iterable[float] | str],
    *,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: object,
) -> "pd.DataFrame":
    """Solve at every value of one parameter, or at every pair of values of two.

    Each row has the parameters, `status`, `objective`, `case`, the policy, the quantities and a
    `message` that says why a point has no optimum. A value that the instance cannot take gives
    the status `invalid`.

    Args:
        instance: an `Instance`, or anything that `load` takes.
        ranges: one or two dotted keys, each with its values or with text such as `"0.5:2:16"`.
        executor, jobs, scheduler: where to run, as in `plan`.
        progress: show a bar, if standard error is a terminal.
        options: those of `solve`, applied to each point.

    >>> sweep("eoq", {"costs.order": [8, 32]})["order_quantity"].round(1).tolist()
    [304.0, 608.1]
    """
    loaded = load(instance)
    if not isinstance(ranges, Mapping):
        raise InstanceError(f'ranges: expected a dict such as {{"costs.holding": [1, 2]}}, not {brief(ranges)}.')
    if len(ranges) not in (1, 2):
        raise InstanceError(f"A sweep varies one or two parameters, not {len(ranges)}.")
    for key in ranges:
        check_key(loaded, key)
    levels = [read_values(key, values) for key, values in ranges.items()]
    check_size(math.prod(map(len, levels)), " by ".join(ranges))
    grid = [dict(zip(ranges, values, strict=True)) for values in itertools.product(*levels)]
    with workers(executor, jobs, scheduler) as pool:
        points = solve_points(pool, loaded, grid, options, progress)
    if all(point.status == "invalid" for point in points):
        raise InstanceError(f"{loaded.name or 'instance'}: no point of the sweep is valid. {points[0].message}")
    return tabulate(loaded, points, grid, [*ranges, "status", "objective", "case"])

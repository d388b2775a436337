"""Where the time of a solve goes, by step."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from perishopt.engine import region_search
from perishopt.engine.coarse import coarse_search
from perishopt.engine.exploring import local_solves, policy_box
from perishopt.formulations import model
from perishopt.solvers.local import ipopt
from perishopt.solvers.screening import reduction
from perishopt.solvers.translation import program

STEPS = {
    "Build": [(model, "build")],
    "Translate": [(program.Program, "__init__")],
    "Derivatives": [
        (reduction.Reduction, "of_case"),
        (reduction.Reduction, "of_all_cases"),
        (reduction.Reduction, "_ipopt"),
        (ipopt.Plugin, "__init__"),
    ],
    "Coarse search": [
        (coarse_search.CoarseSearch, "__init__"),
        (coarse_search, "price_each"),
        (policy_box, "price_each"),
        (coarse_search, "StartGrid"),
        (coarse_search, "scales_of_each"),
    ],
    "Regions": [(region_search.RegionSearch, "__init__")],
    "Screening": [(region_search, "screen_regions"), (local_solves, "screen_regions")],
    "Ipopt": [(ipopt.Plugin, "__call__")],
    "Check": [(region_search, "check_each"), (local_solves, "check_each")],
}


@contextmanager
def step_clocks() -> Iterator[tuple[dict[str, float], Counter[str]]]:
    """The CPU seconds and the calls of each step. A step's time leaves out the steps inside it."""
    seconds, calls, inner = dict.fromkeys(STEPS, 0.0), Counter[str](), [0.0]

    def clocked(step: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            began = time.process_time()
            inner.append(0.0)
            answer = function(*arguments, **options)
            spent = time.process_time() - began
            seconds[step] += spent - inner.pop()
            inner[-1] += spent
            calls[step] += 1
            return answer

        return run

    with ExitStack() as stack:
        for step, functions in STEPS.items():
            for owner, name in functions:
                stack.enter_context(patch.object(owner, name, clocked(step, getattr(owner, name))))
        yield seconds, calls

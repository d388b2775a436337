"""`pytest --nudges N` runs each chosen test N times, with starts and data moved by a relative 1e-12.

Another processor or BLAS rounds differently by less than that. So a test that fails under a nudge shows a verdict that
rests on rounding. The nudge's number is its seed and is part of the test's id, so `-k nudge7` repeats one.
"""

import numpy as np
import pytest

SIZE = 1e-12


def pytest_addoption(parser):
    parser.addoption("--nudges", type=int, default=0, help="run each test this often, with starts and data nudged")


def pytest_generate_tests(metafunc):
    if count := metafunc.config.getoption("nudges"):
        metafunc.parametrize("nudge", range(count), indirect=True, ids="nudge{}".format)


@pytest.fixture(autouse=True)
def nudge(request):
    if not hasattr(request, "param"):
        yield
        return
    with pytest.MonkeyPatch.context() as patch:
        nudge_solvers(patch, request.param)
        yield


def nudge_solvers(patch, seed):
    """Nudge what CasADi's solvers, the screening and the other back ends are given."""
    from perishopt.solvers.backends.kkt_check import KKTChecked
    from perishopt.solvers.local.ipopt import Plugin
    from perishopt.solvers.screening import sqp

    def nudged(numbers):
        """Equal numbers move alike, so that ties in the data stay ties and a solve stays repeatable."""
        numbers = np.array(numbers, dtype=float)
        scrambled = (numbers.view(np.uint64) + np.uint64(seed + 1)) * np.uint64(0x9E3779B97F4A7C15)
        scrambled = (scrambled ^ (scrambled >> np.uint64(31))) * np.uint64(0xD6E8FEB86659FD93)
        return numbers * (1 + SIZE * (scrambled / 2.0**63 - 1))

    plugin, checked, minimise = Plugin.__call__, KKTChecked.__call__, sqp.minimise
    patch.setattr(Plugin, "__call__", lambda self, start, data, *rest: plugin(self, nudged(start), nudged(data), *rest))
    patch.setattr(KKTChecked, "__call__", lambda self, nlp, start, seconds: checked(self, nlp, nudged(start), seconds))
    patch.setattr(sqp, "minimise", lambda linearise, start, *rest: minimise(linearise, nudged(start), *rest))

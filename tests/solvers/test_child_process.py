"""A child process's answer, crash or hang, and its output."""

import math
import os
import signal
import time

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from perishopt.solvers import child_process
from perishopt.solvers.child_process import Crashed, TimedOut, isolated
from perishopt.solvers.strategies import prepare

forking = pytest.mark.skipif(not child_process.CAN_FORK, reason="needs fork")


@forking
@pytest.mark.parametrize("own_group", [False, True])
def test_a_child_that_dies_raises_or_hangs_is_reported(own_group):
    def run(work, seconds=60, **options):
        return isolated(work, seconds, own_group=own_group, **options)

    assert run(os.getpid, math.inf) != os.getpid()
    assert (run(os.getpgrp) != os.getpgrp()) == own_group
    with pytest.raises(Crashed, match="signal 9"):
        run(lambda: os.kill(os.getpid(), signal.SIGKILL))
    with pytest.raises(Crashed, match="code 3"):
        run(lambda: os._exit(3))
    with pytest.raises(Crashed, match="ZeroDivisionError"):
        run(lambda: 1 / 0)
    with pytest.raises(TimedOut):
        run(lambda: time.sleep(60), 0.01, prepare=lambda: signal.signal(signal.SIGTERM, signal.SIG_IGN))


@forking
def test_a_childs_output_is_discarded(capfd):
    assert isolated(lambda: (print("log", flush=True), os.write(1, b"log"), os.write(2, b"log")), 60) == (None, 3, 3)
    assert capfd.readouterr() == ("", "")


def test_without_fork_the_work_runs_in_place(monkeypatch):
    monkeypatch.setattr(child_process, "CAN_FORK", False)
    assert isolated(os.getpid, 60) == os.getpid()
    with pytest.raises(Crashed, match="ZeroDivisionError"):
        isolated(lambda: 1 / 0, 60)


def test_without_fork_bonmin_is_still_silent(monkeypatch, capfd):
    monkeypatch.setattr(child_process, "CAN_FORK", False)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 10), initialize=1)
    model.side = Disjunction(expr=[[model.x <= 2], [model.x >= 7]])
    model.objective = pyo.Objective(expr=(model.x - 5) ** 2)
    assert prepare(model, "bigm")(60).objective == pytest.approx(4, rel=1e-6)
    assert capfd.readouterr() == ("", "")

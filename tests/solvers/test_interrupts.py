"""Ctrl-C inside a solver is a `KeyboardInterrupt` in Python and exit code 130 on the command line, in silence."""

import signal

import casadi as ca
import pytest
from small_nlps import hs71, solve

import perishopt
from perishopt.engine.kept_models import forget_models

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
# Ipopt cannot meet these, so it goes on until it is stopped.
ENDLESS = {"tol": 1e-300, "acceptable_iter": 0, "tiny_step_tol": 0.0, "max_iter": 10**9, "max_wall_time": 60.0}


@pytest.fixture
def ctrl_c_inside_ipopt(monkeypatch):
    """Ctrl-C comes once Ipopt has worked for a while, which it cannot outrun."""
    nlpsol = ca.nlpsol

    def endless(name, plugin, problem, options):
        if name != "probe":
            options = options | {"ipopt": options["ipopt"] | ENDLESS | {"mu_strategy": "monotone"}}
            problem = problem | {"f": ca.fabs(ca.sumsqr(problem["x"]) - 0.123) + problem["f"]}
            solver = nlpsol(name, plugin, problem, options)
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            return solver
        return nlpsol(name, plugin, problem, options)

    forget_models()
    monkeypatch.setattr(ca, "nlpsol", endless)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    signal.signal(signal.SIGVTALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    yield
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    forget_models()


@pytest.mark.parametrize("work", [lambda: perishopt.solve("weibull3-a", screen=False), lambda: solve(hs71())])
def test_in_python(work, ctrl_c_inside_ipopt, capfd):
    with pytest.raises(KeyboardInterrupt):
        work()
    assert capfd.readouterr() == ("", "")


def test_on_the_command_line(ctrl_c_inside_ipopt, command):
    ran = command("solve", "weibull3-a", "--solver", "ipopt")
    assert (ran.code, ran.out, ran.err) == (130, "", "")

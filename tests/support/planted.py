"""Faults in the integral of the stock, on which the holding cost rests. A check must catch either."""

from perishopt.engine.kept_models import forget_models
from perishopt.formulations.accounts import Accounts
from perishopt.instances.stocks.description import integral, level
from perishopt.simulation.integration.runs import Run


def plant_in_the_model(monkeypatch, factor=1.01):
    _scale(monkeypatch, Accounts, "integral", integral(level("own")), factor)
    forget_models()


def plant_in_the_check(monkeypatch, factor=1.01):
    _scale(monkeypatch, Run, "total", level("own"), factor)


def _scale(monkeypatch, owner, method, held, factor):
    right = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda self, tree: (factor if tree is held else 1) * right(self, tree))

"""A law defined in a user's script works in every system, as a built-in one does."""

import numpy as np
import pytest

import perishopt


@pytest.fixture(autouse=True)
def own_laws(monkeypatch):
    for family in (perishopt.DecayLaw, perishopt.DemandLaw, perishopt.ShortageLaw):
        monkeypatch.setattr(family, "kinds", dict(family.kinds))

    class Lifetime(perishopt.DecayLaw):
        kind: str = "lifetime"
        life: float
        power: int

        def cumulative(self, t, math):
            return (t / self.life) ** self.power

    class Doubling(perishopt.DemandLaw):
        kind: str = "doubling"
        first: float
        every: float

        def at(self, t, price, math):
            return self.first * 2 ** (t / self.every)

    class Halving(perishopt.ShortageLaw):
        kind: str = "halving"
        every: float

        def share(self, wait, math):
            return 0.5 ** (wait / self.every)


LN2 = 0.6931471805599453
COSTS = {"order": 90, "purchase": 4, "holding": 1.2, "backorder": 6, "lost_sale": 9}
OWN = {
    "demand": {"kind": "doubling", "first": 60, "every": 2, "ramp_end": 0.5},
    "decay": {"kind": "lifetime", "life": 2, "power": 2},
    "shortage": {"kind": "halving", "every": 0.5},
}
BUILT_IN = {
    "demand": {"kind": "exponential", "rate": 60, "growth": LN2 / 2, "ramp_end": 0.5},
    "decay": {"kind": "weibull", "scale": 0.25, "shape": 2},
    "shortage": {"kind": "exponential", "impatience": LN2 / 0.5},
}


@pytest.mark.parametrize(
    "system",
    [{"horizon": {"length": 6}}, {"production": {"rate": 200}}, {"rented": {"own_capacity": 20, "holding": 3}}],
    ids=lambda system: next(iter(system)),
)
def test_restated_laws_give_the_optimum_of_the_built_in_ones(system):
    own, built_in = (perishopt.solve(laws | system | {"costs": COSTS}) for laws in (OWN, BUILT_IN))
    assert (own.status, own.case) == ("optimal", built_in.case)
    assert own.objective == pytest.approx(built_in.objective, rel=1e-6)


def test_own_keys_are_checked_like_any_other():
    with pytest.raises(perishopt.InstanceError, match=r"decay\.lief: .*Did you mean 'life'"):
        perishopt.load(OWN | {"costs": COSTS}).with_values({"decay.lief": 3})


def test_a_built_in_kind_cannot_be_replaced():
    with pytest.raises(TypeError, match="built in"):

        class Impostor(perishopt.DecayLaw):
            kind: str = "weibull"


@pytest.mark.parametrize("period", [0.1, 0.05])
def test_seasonal_demand_has_many_local_optima(period):
    class Seasonal(perishopt.DemandLaw):
        kind: str = "seasonal"
        rate: float
        pace: float

        def at(self, t, price, math):
            return self.rate * (1 + 0.9 * math.sin(self.pace * t))

    pace, cycles = 2 * np.pi / period, np.linspace(1e-3, 2, 400_000)
    held = cycles**2 / 2 + 0.9 * (np.sin(pace * cycles) / pace**2 - cycles * np.cos(pace * cycles) / pace)
    result = perishopt.solve(perishopt.load("eoq").with_values({"demand.kind": "seasonal", "demand.pace": pace}))
    assert result.objective == pytest.approx(((8 + 0.225 * 1300 * held) / cycles).min(), rel=1e-7)

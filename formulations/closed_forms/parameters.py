"""Read a formula's parameters from an instance, and list the assumptions that the instance breaks."""

from dataclasses import dataclass

from perishopt.formulations.closed_forms.terms import Term, terms
from perishopt.instances.schema import Costs, Instance, storage_options


@dataclass(frozen=True)
class PowerLaw:
    """A cumulative hazard of scale·t^shape."""

    scale: float = 0.0
    shape: float = 1.0


class Parameters:
    """The keys of an instance, with a record of those read. One left unread is one that the formula does not model."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self._terms = terms(instance)
        self._unread = dict.fromkeys(self._terms)
        self._needs: list[str] = []

    def _read(self, key: str) -> Term | None:
        self._unread.pop(key, None)
        return self._terms.get(key)

    def number(self, key: str, default: float = 0.0) -> float:
        found = self._read(key)
        return found if isinstance(found, int | float) else default

    def price_range(self) -> tuple[float, float]:
        return self.number("price.min"), self.number("price.max")

    def storages(self) -> tuple[str, ...]:
        self._read("rented.use")
        return storage_options(self.instance)

    def require(self, holds: bool, need: str) -> None:
        if not holds:
            self._needs.append(f"needs {need}")

    def positive(self, key: str) -> float:
        level = self.number(key)
        self.require(level > 0, f"{key} above 0")
        return level

    def costs(self, *names: str) -> Costs:
        return Costs.model_construct(None, **{name: self.number(f"costs.{name}") for name in names})

    def objective(self, name: str) -> None:
        self.require(self._read("objective") == name, f'objective = "{name}"')

    def law(self, table: str, *kinds: str | None) -> str | None:
        """The kind of a law if it is one of `kinds`, where None stands for no law at all."""
        kind = self._read(f"{table}.kind")
        if kind in kinds:
            return kinds[kinds.index(kind)]
        self.require(False, f"{table}.kind = " + " or ".join(f'"{name}"' for name in kinds if name))
        self._unread = {key: None for key in self._unread if not key.startswith(f"{table}.")}
        return None

    def constant_demand(self) -> float:
        self.law("demand", "constant")
        return self.number("demand.rate")

    def power_law(self, table: str, *kinds: str | None) -> PowerLaw:
        """A hazard of one of `kinds`; a constant one is a Weibull hazard of shape 1."""
        kind = self.law(table, *kinds)
        if kind == "constant":
            return PowerLaw(self.number(f"{table}.rate"))
        return PowerLaw(self.number(f"{table}.scale"), self.number(f"{table}.shape")) if kind else PowerLaw()

    def unmet_assumptions(self) -> list[str]:
        """Every reason why the formula does not describe the instance."""
        whole = {key.partition(".")[0] for key in self._unread} - {"costs", "fix", "limits"}
        whole -= {key.partition(".")[0] for key in self._terms if key not in self._unread}
        names = (f"[{table}]" if (table := key.partition(".")[0]) in whole else key for key in self._unread)
        return self._needs + [f"does not model {name}" for name in dict.fromkeys(names)]

"""Take a formula's parameters from an instance, and notice all that the formula leaves out."""

from dataclasses import dataclass
from typing import Any

from perishopt.formulations.closed_forms.terms import terms
from perishopt.instances.schema import Costs, Instance


@dataclass(frozen=True)
class PowerLaw:
    """A cumulative hazard of scale·t^shape."""

    scale: float = 0.0
    shape: float = 1.0


class Reading:
    """A term that nobody reads becomes an objection, so a form cannot claim a key it has never heard of."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self._terms = terms(instance)
        self._unread = dict.fromkeys(self._terms)
        self._needs: list[str] = []

    def take(self, key: str, default: Any = 0.0) -> Any:
        self._unread.pop(key, None)
        return self._terms.get(key, default)

    def require(self, holds: bool, need: str) -> None:
        if not holds:
            self._needs.append(f"needs {need}")

    def positive(self, key: str) -> float:
        number = self.take(key)
        self.require(number > 0, f"{key} above 0")
        return number

    def costs(self, *names: str) -> Costs:
        return Costs.model_construct(**{name: self.take(f"costs.{name}") for name in names})

    def objective(self, name: str) -> None:
        self.require(self.take("objective") == name, f'objective = "{name}"')

    def law(self, table: str, *kinds: str | None) -> str | None:
        """The kind of a law if it is one of `kinds`, where None stands for no law at all."""
        kind = self.take(f"{table}.kind", None)
        if kind in kinds:
            return kind
        self.require(False, f"{table}.kind = " + " or ".join(f'"{name}"' for name in kinds if name))
        self._unread = {key: None for key in self._unread if not key.startswith(f"{table}.")}
        return None

    def constant_demand(self) -> float:
        self.law("demand", "constant")
        return self.take("demand.rate")

    def power_law(self, table: str, *kinds: str | None) -> PowerLaw:
        """A hazard of one of `kinds`; a constant one is a Weibull hazard of shape 1."""
        kind = self.law(table, *kinds)
        if kind == "constant":
            return PowerLaw(self.take(f"{table}.rate"))
        return PowerLaw(self.take(f"{table}.scale"), self.take(f"{table}.shape")) if kind else PowerLaw()

    def objections(self) -> list[str]:
        """Every reason why the formula does not describe the instance."""
        whole = {key.partition(".")[0] for key in self._unread} - {"costs", "fix", "limits"}
        whole -= {key.partition(".")[0] for key in self._terms if key not in self._unread}
        names = (f"[{table}]" if (table := key.partition(".")[0]) in whole else key for key in self._unread)
        return self._needs + [f"does not model {name}" for name in dict.fromkeys(names)]

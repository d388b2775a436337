"""What `audit` returns."""

from collections import Counter
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING

from perishopt._version import VERSION
from perishopt.results import FORMAT_VERSION

if TYPE_CHECKING:
    import pandas as pd

REPRODUCED, NOT_REPRODUCED = "reproduced", "not reproduced"
OPTIMAL, NOT_OPTIMAL, NOT_FEASIBLE = "optimal", "not optimal", "not feasible"


@dataclass(frozen=True, kw_only=True)
class Figure:
    """One printed number. `printed_text` keeps its digits; `policy_verdict` is that of the policy it comes with."""

    paper: str
    where: str
    figure: str
    printed: float
    printed_text: str
    formula: float
    exact: float
    verdict: str
    policy_verdict: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class PrintedPolicy:
    """A printed policy in the exact model. One that cannot be run has no `true_objective` and no `regret`."""

    paper: str
    where: str
    policy: dict[str, float | str]
    true_objective: float | None
    optimum: float
    regret: float | None
    verdict: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A discrepancy that is not a printed figure. `text` states the computed `values`."""

    paper: str
    topic: str
    text: str
    values: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Paper:
    name: str
    citation: str
    caveat: str


@dataclass(frozen=True, kw_only=True)
class Audit:
    """The verdict on each printed figure and policy, and the other findings."""

    papers: tuple[Paper, ...] = field(repr=False)
    figures: tuple[Figure, ...] = field(repr=False)
    policies: tuple[PrintedPolicy, ...] = field(repr=False)
    findings: tuple[Finding, ...] = field(repr=False)

    def __repr__(self) -> str:
        return f"Audit({self.headline!r})"

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each printed figure."""
        import pandas as pd

        return pd.DataFrame(map(asdict, self.figures), columns=[column.name for column in fields(Figure)])

    @property
    def counts(self) -> dict[str, dict[str, int]]:
        """How many figures and policies have each verdict."""
        figures, policies = (Counter(row.verdict for row in rows) for rows in (self.figures, self.policies))
        return {
            "figures": {name: figures[name] for name in (REPRODUCED, NOT_REPRODUCED, NOT_OPTIMAL, NOT_FEASIBLE)},
            "policies": {name: policies[name] for name in (OPTIMAL, NOT_OPTIMAL, NOT_FEASIBLE)},
        }

    @property
    def headline(self) -> str:
        sentences = [
            f"Printed {what}: {sum(counts.values())} ({', '.join(f'{n} {name}' for name, n in counts.items() if n)})."
            for what, counts in self.counts.items()
        ]
        return " ".join(sentences) if self.figures else "No printed figures."

    def to_dict(self) -> dict[str, object]:
        """Plain data, as `perishopt audit --json` prints it."""
        lists = {part.name: [asdict(row) for row in getattr(self, part.name)] for part in fields(self)}
        origin = {"version": VERSION, "format_version": FORMAT_VERSION}
        return {"headline": self.headline, "counts": self.counts, **lists, **origin}

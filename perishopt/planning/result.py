"""What `plan` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from perishopt._version import VERSION
from perishopt.instances.errors import InstanceError
from perishopt.instances.schema import sign
from perishopt.planning.items import LIMITS, Good
from perishopt.results import FORMAT_VERSION, Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from perishopt.planning.curve import Curve

_LEADING = ("name", "status", "objective", "objective_alone", "limit_cost", "space", "spend")
_DECISIONS = ("order_quantity", "cycle_length", "stockout")
_QUANTITIES = ("peak_stock", "peak_backlog", "decayed", "lost", "fill_rate")
_SOMETIMES = ("production_stop", "production_restart", "rented_empty", "storage", "price", "cycles")
_TEXTS = ("name", "status", "storage", "case", "message")


def _unset() -> dict[str, float | None]:
    return dict.fromkeys(LIMITS)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A policy for every item of a table. There is one only if `status` is `optimal` or `feasible`.

    `objective` is the summed cost less the summed profit, and no plan can have less than `bound`.
    `least` is what would do for a limit that no plan can meet.
    """

    status: str
    message: str = field(repr=False)
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    limits: dict[str, float | None] = field(repr=False)
    used: dict[str, float | None] = field(default_factory=_unset, repr=False)
    shadow_prices: dict[str, float | None] = field(default_factory=_unset)
    least: dict[str, float | None] = field(default_factory=_unset, repr=False)
    items: list[Result] = field(repr=False)
    _goods: Sequence[Good] = field(repr=False)
    _alone: Sequence[float | None] = field(repr=False)  # each item's optimum without the shared limits
    _extras: Sequence[Mapping[str, Any]] = field(default=(), repr=False)
    _curve: "Curve | None" = field(default=None, repr=False, compare=False)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row an item. `limit_cost` is what the shared limits cost it; the input's other columns come last."""
        import pandas as pd

        rows = [
            {"name": item.instance.name, "status": item.status, "objective": item.objective}
            | shares
            | item.policy
            | item.quantities
            | {"case": item.case, "message": "" if item.policy else item.message}
            for item, shares in zip(self.items, self._shares(), strict=True)
        ]
        in_use = {name for item in self.items for name in item.policy if name != "storage" or item.instance.rented}
        columns = [*_LEADING, *_DECISIONS, *(n for n in _SOMETIMES if n in in_use), *_QUANTITIES, "case", "message"]
        table = pd.DataFrame(rows, columns=columns).astype({name: float for name in columns if name not in _TEXTS})
        headers = dict.fromkeys(header for extra in self._extras for header in extra)
        for header in headers:
            label = header
            while label in table or (label != header and label in headers):
                label = f"{label} (input)"
            table[label] = [extra.get(header) for extra in self._extras]
        return table

    def _shares(self) -> list[dict[str, float | None]]:
        shares = []
        for good, item, alone in zip(self._goods, self.items, self._alone, strict=True):
            share = {"objective_alone": alone, "limit_cost": None, "space": None, "spend": None}
            if item.objective is not None:
                share |= {"space": good.volume * item.quantities["peak_stock"], "spend": item.costs["purchase"]}
                if alone is not None:
                    cost = sign(good.instance) * (item.objective - alone)
                    share["limit_cost"] = cost if abs(cost) > 1e-9 * abs(alone) else 0.0
            shares.append(share)
        return shares

    def plot(self, ax: "Axes | None" = None, limit: str | None = None) -> "Axes":
        """Draw the total cost against `limit`, "capacity" or "budget"; by default the one that costs more.

        The table is planned again at each of about ten levels, with the other limit as it is.
        """
        if limit is not None and limit not in LIMITS:
            raise InstanceError('limit: must be "capacity" or "budget".')
        if self._curve is None:
            reason = (
                "has constraints of your own; plan it again at each level"
                if self.objective is not None
                else f"is {self.status}"
            )
            raise InstanceError(f"There is no curve to draw: the plan {reason}.")
        return self._curve.draw(self, limit, ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `perishopt plan --json` prints it."""
        outcome = {name: getattr(self, name) for name in ("status", "message", "objective", "bound", "gap")}
        by_limit = {name: dict(getattr(self, name)) for name in ("limits", "used", "shadow_prices", "least")}
        items = [item.to_dict() | shares for item, shares in zip(self.items, self._shares(), strict=True)]
        return outcome | by_limit | {"items": items, "version": VERSION, "format_version": FORMAT_VERSION}

"""The built-in supply systems: delivery, production and two warehouses.

Each is one function that gives its stocks and its phases up to the stockout. `built_in.py` adds what they all share:
the shortage, the quantities, the costs and the limits. Trees are in the names that formulas use.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from perishopt.instances.equations import Equations, decay_laws
from perishopt.instances.equations.trees import Control, Hazard
from perishopt.instances.formulas.tree import ONE, ZERO, Node, apply, name
from perishopt.instances.laws import ConstantDemand
from perishopt.instances.sections import Sections
from perishopt.instances.stocks.description import (
    BACKLOG,
    CYCLE_LENGTH,
    DELIVERED_LEVEL,
    Option,
    Phase,
    decision,
    dotted,
    level,
)

WAREHOUSES = ("own", "rented")  # every trajectory has a column for each
_OPEN = Control(0.0, math.inf)
_RENTED_ONLY = "rented only"  # no name of a user's has a space


@dataclass(frozen=True)
class Store:
    """How a stock decays, and what a unit of it costs: to hold, more with each unit of its age, and to lose."""

    hazard: Hazard | None = None
    holding: Node = ZERO
    holding_slope: Node = ZERO
    decay_cost: Node = ZERO


@dataclass(frozen=True)
class Supply:
    """How stock comes in and is drawn down. The stock `own` has the laws and costs of the instance's own tables.

    A tree may use the names of `description.py`, such as `level(stock)`, `decision(word)` and `integral(tree)`.
    """

    stocks: dict[str, Store]
    phases: list[Phase]  # up to the stockout. Demand is served in all of them.
    peak: Node  # of all stocks together: `dotted(stock, "peak")` for one, or a sum of levels at a phase's end
    delivered: Node = ZERO  # at the cycle's start. The order is this, the phases' `inflow`, and any backorders.
    decisions: dict[str, Control] = field(default_factory=dict)
    recovering: list[Phase] = field(default_factory=list)  # which clear a backlog; without any, it is bought as it is
    costs: dict[str, Node] = field(default_factory=dict)  # its own, per cycle
    options: dict[str, Option] = field(default_factory=lambda: {"own": Option()})


Preset = Callable[[Sections, Equations], Supply]
_PRESETS: dict[str, Preset] = {}


def preset(table: str) -> Callable[[Preset], Preset]:
    """Make a function the system of the instances that have this table. Without any, it is `delivery`."""
    return lambda function: _PRESETS.setdefault(table, function)


def shelf(sections: Sections, equations: Equations) -> Store:
    """The stock that `[decay]` and `[costs]` describe."""
    rates = equations.rates
    slope = ZERO if sections.costs.holding_slope == 0 else rates["costs.holding_slope"]
    return Store(equations.hazards.get("own"), rates["costs.holding"], slope, rates["costs.decay"])


def kept_stock(sections: Sections, equations: Equations) -> Node:
    """What a cycle leaves to the next."""
    is_kept = sections.leftover is not None and sections.leftover.fate == "kept"
    return equations.safety_stock + (name("ending_stock") if is_kept else ZERO)


def final_stock(sections: Sections, equations: Equations) -> Node:
    """What is on hand at the stockout."""
    left = name("ending_stock") if sections.leftover else ZERO
    return equations.safety_stock + left + written_off(sections)


def written_off(sections: Sections) -> Node:
    """The surplus of an order in whole packs, or what remains of a calendar's opening stock."""
    rounds_up = sections.ordering and (sections.ordering.pack or sections.ordering.minimum)
    return name("written_off") if rounds_up or (sections.horizon and sections.horizon.opening_stock) else ZERO


def drawing(equations: Equations, final: Node, jumps: dict[str, Node] | None = None) -> Phase:
    """The last phase with stock, in which the shelf serves the demand until `final` is left."""
    return Phase("drawing", jumps or {}, {"own": -equations.demand}, (level("own"), final), event="stockout")


def delivery(sections: Sections, equations: Equations) -> Supply:
    first, grows = decision(DELIVERED_LEVEL), any(law.creates_stock for law in decay_laws(sections).values())
    return Supply(
        stocks={"own": shelf(sections, equations)},
        phases=[drawing(equations, final_stock(sections, equations), {"own": first})],
        peak=dotted("own", "peak") if grows else first,
        delivered=first - kept_stock(sections, equations),
        decisions={DELIVERED_LEVEL: _OPEN},
    )


@preset("production")
def production(sections: Sections, equations: Equations) -> Supply:
    assert sections.production and equations.output
    # Loading has made sure that a multiple of the demand, or a steady rate against a steady demand, stays ahead.
    is_steady = isinstance(sections.demand, ConstantDemand) and equations.demand.operation == "name"
    is_ahead = sections.production.multiple is not None or is_steady
    is_ahead &= not math.isnan(sections.production.multiple or sections.production.rate or 0.0)
    running = {"inflow": equations.output, "may_run_dry": not is_ahead}
    start, cleared = {"own": kept_stock(sections, equations)}, (level(BACKLOG), ZERO)
    return Supply(
        stocks={"own": shelf(sections, equations)},
        phases=[
            Phase("producing", start, {"own": equations.surplus}, event="production_stop", **running),  # type: ignore[arg-type]
            drawing(equations, final_stock(sections, equations)),
        ],
        peak=dotted("own", "peak"),
        recovering=[Phase("recovering", {}, {BACKLOG: -equations.surplus}, cleared, event="cycle_length", **running)],  # type: ignore[arg-type]
    )


@preset("rented")
def two_warehouses(sections: Sections, equations: Equations) -> Supply:
    """The rented warehouse takes what the own one cannot hold, or else everything. It is emptied first."""
    assert sections.rented
    rates, use = equations.rates, sections.fix.storage or sections.rented.use
    first, only_rented, capacity = decision(DELIVERED_LEVEL), decision(_RENTED_ONLY), rates["rented.own_capacity"]
    own = {"own": first, "both": capacity, "rented": ZERO, "best": apply("min", first, capacity) * (ONE - only_rented)}
    jumps = {"own": own[use], "rented": ZERO if use == "own" else first - own[use]}
    final = final_stock(sections, equations)
    emptied = (level("rented"), final * only_rented)

    def option(word: str, applies: Node, **parts: object) -> Option:
        return Option(
            f"{word} warehouse{'s' * (word == 'both')}",
            is_allowed=use in (word, "best"),
            unless=("rented.use", sections.rented.use) if sections.rented and sections.rented.use != "best" else None,
            applies=applies if use == "best" else ONE,
            decisions={_RENTED_ONLY: float(word == "rented")},
            **parts,  # type: ignore[arg-type]
        )

    return Supply(
        stocks={
            "own": shelf(sections, equations),
            "rented": Store(equations.hazards.get("rented"), rates["rented.holding"], ZERO, rates["rented.decay_cost"]),
        },
        phases=[
            Phase("rented", jumps, {"rented": -equations.demand}, emptied, event="rented_empty"),
            drawing(equations, final * (ONE - only_rented)),
        ],
        peak=first,
        delivered=first - kept_stock(sections, equations),
        decisions={
            DELIVERED_LEVEL: _OPEN,
            _RENTED_ONLY: Control(float(use == "rented"), float(use in ("rented", "best")), integer=True),
        },
        options={
            "own": option("own", ONE, ceilings={"own": capacity}, skips="rented"),
            "both": option("both", dotted("rented", "length") - 1e-9 * CYCLE_LENGTH, levels={"own": capacity}),
            "rented": option("rented", only_rented, levels={"own": ZERO}, skips="drawing"),
        },
    )


def supply_of(sections: Sections, equations: Equations) -> Supply:
    preset = next((_PRESETS[table] for table in sections.supply_tables), delivery)
    return preset(sections, equations)


def without_a_run(sections: Sections) -> Sections:
    """The same tables with all stock delivered at once."""
    return sections.model_copy(update={"production": None})

"""What a model is built from, split into its structure and its numbers.

Instances with one structure share a model, and differ only in the values of its parameters.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from perishopt.formulations.cases import CaseKey, Order, in_order, orders
from perishopt.formulations.expressions import deciding_sign, domain_of, powers_in
from perishopt.instances.data import Data
from perishopt.instances.equations import decay_laws, ranges_of
from perishopt.instances.formulas.algebra import Interval, affine_parts, bounds, is_rough
from perishopt.instances.formulas.tree import ONE, ZERO, Node
from perishopt.instances.laws import ConstantDemand
from perishopt.instances.schema import Instance, events

# The phase that each event ends. The last one is "short" for a delivery.
PHASE_BEFORE = {
    "production_stop": "producing",
    "rented_empty": "rented",
    "stockout": "drawing",
    "production_restart": "short",
    "cycle_length": "recovering",
}
MOST_LEFT = 100.0  # the region's bound on stock at the cycle's end, relative to its size


@dataclass(frozen=True)
class Region:
    """Where the model looks for a policy, and the sizes that it expects there."""

    shortest: float  # bounds on the cycle length
    longest: float
    longest_stock: float  # bound on the stockout
    time: float
    quantity: float
    money: float  # per cycle
    objective: float
    last_onset: float = 0.0  # before `longest_stock`, which steep decay puts very near it
    grading: float = 3.0  # where a law is singular at a segment's start, time runs as s**grading, which smooths it
    stock_exponent: float = 0.0  # b, if demand is like stock**b as the stock runs out
    urgency: float = 0.0  # one over the wait in which a formula for the share of those who wait falls markedly
    # For a stiff production run: the time in which its stock settles, and a bound on how long that stock then lasts.
    settling: float = 0.0
    longest_draw: float = 0.0
    sizes: Mapping[str, float] = field(default_factory=dict)  # of the controls, conditions and constraints


@dataclass(frozen=True)
class Mesh:
    """Each segment has `elements` elements of `degree` Gauss-Legendre points."""

    degree: int = 8
    elements: int = 1


@dataclass(frozen=True)
class Charges:
    """What a shared resource costs this item, in the objective's units."""

    peak_stock: float = 0.0
    order_quantity: float = 0.0
    purchase: float = 0.0  # on the cost of that name, where a unit's price is a formula


@dataclass(frozen=True)
class Layout:
    data: Data
    region: Region
    mesh: Mesh = Mesh()
    charges: Charges | None = None
    open_ended: bool = True  # whether something besides the instance may constrain the named variables
    exact_peak: bool = False  # see `peak.define_peak`

    @property
    def instance(self) -> Instance:
        return self.data.instance

    @cached_property
    def edges(self) -> list[float]:
        """0, and the fixed breakpoints in the region. If no breakpoint moves, the epochs start at these."""
        end = math.inf if self.data.equations.moving else self.region.longest
        return [0.0, *(time for time in self.data.breakpoints if time < end)]

    @cached_property
    def orders(self) -> list[Order]:
        return orders(self.data)

    @cached_property
    def phases(self) -> dict[str, str]:
        """The phase before each event, in order."""
        phases = {event: PHASE_BEFORE[event] for event in events(self.instance)}
        if self.instance.shortage and not self.instance.production:
            phases["cycle_length"] = "short"
        return phases

    def epochs(self, phase: str = "short") -> range:
        """The epochs that a phase can reach."""
        if moving := self.data.equations.moving:
            return range(len(self.edges) + len(moving))
        end = self.region.longest if phase in ("short", "recovering") else self.region.longest_stock
        return range(sum(edge < end for edge in self.edges))

    def epoch_from(self, time: Node, order: Order = ()) -> int:
        """The epoch that starts at a breakpoint; one past the last if it is out of reach."""
        fixed = self.data.times.get(time, 0.0)
        if time not in self.data.equations.moving and fixed <= 0:
            return 0
        if not order:
            return sum(edge < fixed for edge in self.edges)
        return 1 + in_order(self.data, order).index(time if time in self.data.equations.moving else fixed)

    @cached_property
    def ranges(self) -> dict[str, Interval]:
        controls = {name: (control.lowest, control.highest) for name, control in self.data.controls.items()}
        return ranges_of(self.instance, dict(self.data.numbers)) | controls

    @cached_property
    def _early_breakpoints(self) -> list[tuple[int, int]]:
        """The places of each moving breakpoint and event such that the one is a share below 1 of the other."""
        return [
            (index, place)
            for index, time in enumerate(self.data.equations.moving)
            for place, event in enumerate(self.phases)
            if event != "rented_empty" and (parts := affine_parts(time, event)) and parts[0] is ZERO
            if bounds(parts[1], self.ranges)[1] < 1
        ]

    def is_redundant(self, key: CaseKey) -> bool:
        """Whether a case has an event before a share of itself. The event is then 0, and so in another case too."""
        return any(key.epochs[place] <= key.order[index] for index, place in self._early_breakpoints)

    @cached_property
    def powers(self) -> dict[Node, float | None]:
        equations = self.data.equations
        return powers_in([*equations.trees(), *equations.moving], self.ranges) if equations.varying else {}

    @cached_property
    def nonnegative(self) -> dict[str, list[Node]]:
        """By table, the trees that must not be negative and that could be."""
        equations = self.data.equations
        if not equations.varying:
            return {}
        ranged: dict[str, list[Node]] = {table: [] for table in ("demand", "shortage", "production")}
        if equations.varies("demand") or equations.varies("price"):
            ranged["demand"] = [equations.demand]
        if equations.share and equations.varies("shortage"):
            ranged["shortage"] = [equations.share, ONE - equations.share]
        if equations.output and equations.varies("production"):
            ranged["production"] = [equations.output]
        for key, tree in equations.nonnegative.items():
            ranged.setdefault(key.rpartition(".")[0], []).append(tree)
        sides = [side for relation in equations.constraints.values() for side in (relation.left, relation.right)]
        others: dict[str, list[Node | None]] = {
            "sales": [equations.price, *(equations.rates.get(key) for key in ("costs.holding", "rented.holding"))],
            "cycle": [integral.operands[0] for integral in equations.integrals],
            "steady": [
                *equations.extra_costs.values(),
                *equations.revenues.values(),
                *sides,
                *equations.moving,
                equations.safety_stock,
            ],
        }
        others["steady"] += [tree for key, tree in equations.rates.items() if not key.endswith(".holding")]
        found = {}
        for table, trees in (ranged | others).items():
            own = [tree for tree in ranged.get(table, ()) if not bounds(tree, self.ranges)[0] >= 0]
            own = [deciding_sign(tree, self.ranges) for tree in own] if table.endswith("decay") else own
            domains = (guard for tree in filter(None, trees) for guard in domain_of(tree, self.powers, self.ranges))
            found[table] = list(dict.fromkeys([*own, *domains]))
        return found

    @cached_property
    def rough_in_time(self) -> bool:
        """Whether a formula may have an infinite slope where a segment starts."""
        equations = self.data.equations
        return bool(equations.varying) and any(is_rough(tree, {"t"}) for tree in equations.trees())

    @cached_property
    def rough_in_stock(self) -> bool:
        equations = self.data.equations
        return "stock" in equations.names and any(is_rough(tree, {"stock"}) for tree in equations.trees())

    @cached_property
    def singular_hazards(self) -> tuple[str, ...]:
        """The warehouses whose decay law lacks some derivative at its onset."""
        laws = decay_laws(self.instance)
        return tuple(warehouse for warehouse in self.data.equations.hazards if not laws[warehouse].smooth)

    @property
    def demand_can_outrun_production(self) -> bool:
        production, equations = self.instance.production, self.data.equations
        changes = not isinstance(self.instance.demand, ConstantDemand) or equations.varies("demand")
        return bool(production and (equations.varies("production") or (production.rate and changes)))

    @cached_property
    def stock_can_grow(self) -> bool:
        """Whether a hazard is ever negative."""
        return any(law.creates_stock for law in decay_laws(self.instance).values())

    @property
    def peak_can_fall_anywhere(self) -> bool:
        """Whether the peak matters to the model and may lie between two events."""
        instance, equations = self.instance, self.data.equations
        matters = self.open_ended or self.charges is not None or instance.limits.capacity is not None
        matters = matters or instance.rented is not None or "peak_stock" in equations.names
        sags = bool(instance.production and equations.hazards) or self.demand_can_outrun_production
        return matters and (self.stock_can_grow or sags)

    @property
    def has_holding_slope(self) -> bool:
        return self.open_ended or self.data.numbers.get("costs.holding_slope") != 0

    @property
    def stiff(self) -> bool:
        """Whether stock decays so fast that a production run is mostly near its equilibrium."""
        return self.region.settling > 0

    @property
    def discounts_little(self) -> bool:
        """Whether a difference of discount factors would cancel, so that a series must stand in for it."""
        return self.data.numbers.get("discounting.rate", 0.0) * self.region.longest < 1e-3

    @cached_property
    def parameters(self) -> dict[str, float]:
        instance, region, numbers = self.instance, self.region, self.data.numbers
        values = {key: value for key, value in numbers.items() if value != math.inf}
        values |= {f"region.{key}": size for key, size in vars(region).items() if key != "sizes"}
        values |= {f"size.{key}": size for key, size in region.sizes.items()}
        # Share of the time scale over which a singular law is blended in, so that its derivatives stay finite.
        values["mesh.blend"] = 1e-9
        values |= self._epoch_parameters()
        if instance.shortage and instance.shortage.urgency is not None:
            values["shortage.patience"] = 1 / (instance.shortage.urgency + region.urgency + 0.1 / region.time)
        if instance.production:
            multiple = numbers.get("production.rate", 0.0) * region.time / region.quantity
            values["production.stretch"] = max(1.0, 0.1 * numbers.get("production.multiple", multiple))
        if self.stiff:
            values["drawing.stretch"] = max(1.0, 10 * region.time / region.longest_draw)
        if instance.rented:
            values["rented.most_own_stock"] = min(numbers.get("rented.own_capacity", math.inf) / region.quantity, 1e6)
        if horizon := instance.horizon:
            length = numbers["horizon.length"]
            growth = (horizon.inflation - numbers.get("discounting.rate", 0.0)) * length
            values["horizon.inflated_length"] = length * (math.expm1(growth) / growth if growth else 1.0)
        if self.charges:
            values |= {f"charges.{key}": charge for key, charge in vars(self.charges).items()}
        return values

    def _epoch_parameters(self) -> dict[str, float]:
        region = self.region
        values: dict[str, float] = {}
        for epoch, (start, end) in enumerate(zip(self.edges, [*self.edges[1:], region.longest], strict=True)):
            values |= {f"epoch.{epoch}.start": start, f"epoch.{epoch}.width": (end - start) / region.time}
        if moving := self.data.equations.moving:
            ranges = self.ranges | dict.fromkeys(PHASE_BEFORE, (0.0, region.longest))
            latest = (bounds(time, ranges)[1] for time in moving)
            reach = max(
                *self.edges, region.longest, *(time if time < math.inf else 1e3 * region.longest for time in latest)
            )
            values["epoch.widest"] = reach / region.time
        return values

    @cached_property
    def structure(self) -> Hashable:
        """Everything that the builder reads other than through a parameter."""
        return (
            self.data.equations,
            tuple(self.parameters),
            self.mesh,
            self.open_ended,
            self.peak_can_fall_anywhere,
            self.peak_can_fall_anywhere and self.exact_peak,
            len(self.epochs("drawing")),
            tuple(sum(edge < time for edge in self.edges) for time in self.data.times.values()),
            tuple(self.powers.values()),
            tuple(map(tuple, self.nonnegative.values())),
            self.singular_hazards,
            self.region.stock_exponent > 0,
            self.discounts_little,
            self.stiff,
            self.has_holding_slope,
            self.instance.limits.waste == 0,
            self.stock_can_grow,
        )

"""What a model is built from, split into its structure and its numbers.

Instances with one structure share a model, and differ only in the values of its parameters.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from perishopt.formulations.cases import CaseKey, Order, in_order, orders
from perishopt.formulations.expressions import powers_in
from perishopt.formulations.guards import Guards, guards_of
from perishopt.instances.data import Data
from perishopt.instances.equations import decay_laws, ranges_of
from perishopt.instances.formulas.algebra import affine_parts, bounds
from perishopt.instances.formulas.tree import ZERO, Node, constant_value
from perishopt.instances.schema import Instance
from perishopt.instances.stocks.chain import Chain
from perishopt.instances.stocks.description import Ranges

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
    # For a stiff run of supply: the time in which its stock settles, and a bound on how long that stock then lasts.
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

    @property
    def chain(self) -> Chain:
        return self.data.chain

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
        return {link.ends: link.name for link in self.chain.links}

    def epochs(self, phase: str = "") -> range:
        """The epochs that a phase can reach, or that any can."""
        if moving := self.data.equations.moving:
            return range(len(self.edges) + len(moving))
        end = self.region.longest_stock if phase and self.chain[phase].has_stock else self.region.longest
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
    def ranges(self) -> Ranges:
        controls = {name: (control.lowest, control.highest) for name, control in self.data.controls.items()}
        return Ranges(ranges_of(self.instance, dict(self.data.numbers)) | controls)

    @cached_property
    def _early_breakpoints(self) -> list[tuple[int, int]]:
        """The places of each moving breakpoint and event such that the one is a share below 1 of the other."""
        return [
            (index, place)
            for index, time in enumerate(self.data.equations.moving)
            for place, (event, phase) in enumerate(self.phases.items())
            if (event == "stockout" or not self.chain.option_that_skips(self.chain[phase]))
            and (parts := affine_parts(time, event))
            and parts[0] is ZERO
            if bounds(parts[1], self.ranges)[1] < 1
        ]

    def is_redundant(self, key: CaseKey) -> bool:
        """Whether a case has an event before a share of itself. The event is then 0, and so in another case too."""
        return any(key.epochs[place] <= key.order[index] for index, place in self._early_breakpoints)

    @cached_property
    def powers(self) -> dict[Node, float | None]:
        nodes = self.chain.powers_and_logarithms
        return powers_in(nodes, self.ranges) if nodes else {}

    @cached_property
    def guards(self) -> tuple[Guards, ...]:
        equations = self.data.equations
        has_any = equations.unproven or equations.nonnegative or self.chain.powers_and_logarithms
        return guards_of(self.chain, self.powers, self.ranges) if has_any else ()

    @cached_property
    def singular_hazards(self) -> tuple[str, ...]:
        """The stocks whose decay law lacks some derivative at its onset."""
        laws = decay_laws(self.instance)
        return tuple(stock for stock in self.data.equations.hazards if not laws[stock].smooth)

    @cached_property
    def stock_can_grow(self) -> bool:
        """Whether a hazard is ever negative."""
        return any(law.creates_stock for law in decay_laws(self.instance).values())

    @property
    def peak_can_fall_anywhere(self) -> bool:
        """Whether the peak matters to the model and may lie between two events."""
        equations, lead = self.data.equations, self.chain.lead
        matters = self.open_ended or self.charges is not None
        matters = matters or bool(self.chain.ceilings) or "peak_stock" in equations.names
        sags = lead is not None and lead.is_supplied and bool(equations.hazards or lead.phase.may_run_dry)
        return matters and (self.stock_can_grow or sags)

    @property
    def most_open_level(self) -> float:
        """The scaled ceiling that a plain number puts on the chain's open level."""
        ceiling = self.chain.ceilings[self.chain.open_stock][1]
        return self.data.numbers.get(str(ceiling.label), math.inf) / self.region.quantity

    @property
    def stiff(self) -> bool:
        """Whether stock decays so fast that a run of supply is mostly near its equilibrium."""
        return self.region.settling > 0

    @cached_property
    def small_rates(self) -> frozenset[Node]:
        """The rates of the annuities that hardly discount anything within the region."""
        rates = {each.operands[0] for each in self.chain.annuities}
        return frozenset(r for r in rates if abs(constant_value(r, self.data.numbers)) * self.region.longest < 1e-3)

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
        if self.chain.has_run:
            inflow, usual = self.chain.inflow_for_a_demand, region.quantity / region.time
            is_known = inflow.names - {"demand"} <= numbers.keys()
            multiple = constant_value(inflow, {**numbers, "demand": usual}) / usual if is_known else 0.0
            values["supply.stretch"] = max(1.0, 0.1 * multiple)
        if self.stiff:
            values["drawing.stretch"] = max(1.0, 10 * region.time / region.longest_draw)
        if self.chain.open_stock:
            values["open_level.most"] = min(self.most_open_level, 1e6)
        if self.charges:
            values |= {f"charges.{key}": charge for key, charge in vars(self.charges).items()}
        return values

    def _epoch_parameters(self) -> dict[str, float]:
        region = self.region
        values: dict[str, float] = {}
        for epoch, (start, end) in enumerate(zip(self.edges, [*self.edges[1:], region.longest], strict=True)):
            values |= {f"epoch.{epoch}.start": start, f"epoch.{epoch}.width": (end - start) / region.time}
        if moving := self.data.equations.moving:
            ranges = self.ranges | dict.fromkeys(self.chain.times, (0.0, region.longest))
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
            self.chain,
            tuple(self.parameters),
            self.mesh,
            self.open_ended,
            self.peak_can_fall_anywhere,
            self.peak_can_fall_anywhere and self.exact_peak,
            len(self.epochs(self.chain.main.name)),
            tuple(sum(edge < time for edge in self.edges) for time in self.data.times.values()),
            tuple(self.powers.values()),
            self.guards,
            self.singular_hazards,
            self.region.stock_exponent > 0,
            self.small_rates,
            self.stiff,
            self.instance.limits.waste == 0,
            self.stock_can_grow,
        )

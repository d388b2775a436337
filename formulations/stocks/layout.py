"""What a model of stocks and phases is built from, and what it needs to start from a policy."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from perishopt.formulations.expressions import powers_in
from perishopt.formulations.layout import Mesh
from perishopt.instances.formulas.tree import Node
from perishopt.instances.stocks.description import ChoiceKey, Key, Run
from perishopt.instances.stocks.draws import FEWEST_NODES, Draws, Nodes, draws_for
from perishopt.instances.stocks.structure import Structure, integrals_in

Split = tuple[Run, int, float]  # a run, one of its segments, and the share of it after which an element ends


class Start(Protocol):
    """One scenario's cycle under a policy, as the simulator has followed it."""

    def values(self) -> dict[Key, float]: ...

    def choices(self) -> dict[ChoiceKey, int]: ...

    def level(self, run: Run, segment: int, stock: str, share: float) -> float: ...


@dataclass(frozen=True, eq=False)
class Layout:
    """`runs` has, for each phase, the numbers of runs that the model allows. More than one makes a disjunction."""

    structure: Structure
    runs: tuple[range, ...]
    mesh: Mesh
    splits: frozenset[Split] = frozenset()
    nodes: Nodes = FEWEST_NODES
    open_ended: bool = False  # whether something besides the instance may constrain the named variables
    stiff: frozenset[tuple[str, str]] = frozenset()  # each phase with a stock that drains many times over in it

    @cached_property
    def draws(self) -> Draws:
        return draws_for(self.structure.system.laws, self.nodes)

    @cached_property
    def trees(self) -> list[Node]:
        """All that the model must work out, but for what its integrals integrate."""
        structure, system = self.structure, self.structure.system
        reported = system.reported_trees() if self.open_ended else ()
        repeats = (phase.repeat for phase in system.phases if phase.repeat)
        own = [tree for phase in structure.phases for tree in phase.trees()]
        return [*structure.account_trees, *reported, *repeats, *own, *structure.anticipated]

    @cached_property
    def integrals(self) -> list[Node]:
        return integrals_in(*self.trees)

    @cached_property
    def powers(self) -> dict[Node, float | None]:
        phases = self.structure.phases
        integrands = (tree for phase in phases for _, tree in phase.integrands)
        parts = (
            part for phase in phases for balance in phase.balances.values() for part in balance.parts or [balance.rate]
        )
        return powers_in([*self.trees, *integrands, *parts], self.structure.system.ranges)

    @property
    def terms(self) -> int:
        """About how many terms the collocation constraints have."""
        phases = zip(self.structure.phases, self.runs, strict=True)
        paths = sum(runs[-1] * (len(phase.cuts.breakpoints) + 1) * len(phase.balances) for phase, runs in phases)
        return len(self.draws) * paths * self.mesh.elements * self.mesh.degree**2

    @cached_property
    def key(self) -> Hashable:
        """Everything that the builder reads other than through a parameter, and the signs that it relies on."""
        system = self.structure.system
        signs = tuple((low > 0, low < 0, high > 0, high < 0) for low, high in system.ranges.values())
        own = (self.runs, self.mesh, self.splits, len(self.draws), self.open_ended, self.stiff)
        return self.structure.key, tuple(self.powers.values()), signs, own

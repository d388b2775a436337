"""Built and translated models, kept for reuse by instances of the same structure."""

import threading
from collections import OrderedDict
from collections.abc import Hashable

from perishopt.engine.extension import Extension
from perishopt.engine.problem import Extend
from perishopt.formulations import model as formulation
from perishopt.formulations.layout import Layout
from perishopt.solvers.translation.program import Program, Subproblem, Vector

# The kept models are shared, and Ipopt's linear solver is not thread-safe either.
LOCK = threading.RLock()
_MOST_KEPT = 48
_kept: OrderedDict[Hashable, "Compiled"] = OrderedDict()


class Compiled:
    def __init__(self, layout: Layout, extend: Extend | None) -> None:
        self.layout = layout
        self.model = formulation.build(layout)
        self.extension = Extension(self.model, layout.instance, extend) if extend else None
        self.program = Program(self.model, reduce=True)

    def activate(self, layout: Layout, centre: formulation.Start) -> Subproblem:
        """Load a layout's numbers, and scale the rows at the policy `centre`."""
        self.layout = layout
        formulation.set_parameters(self.model, layout)
        formulation.set_policy(self.model, layout, centre)
        if layout.data.equations.varying or layout.instance.leftover or layout.instance.ordering:
            formulation.set_case(self.model, layout, centre, str(centre["storage"]))  # the laws depend on it
        return self.program.subproblem()

    def point(self, policy: formulation.Start) -> Vector:
        formulation.set_policy(self.model, self.layout, policy)
        return self.program.point()


def compiled_for(layout: Layout, extend: Extend | None) -> Compiled:
    if extend is not None:  # it may read the data or keep state, so it runs on every build
        return Compiled(layout, extend)
    key = layout.structure
    if key not in _kept:
        _kept[key] = Compiled(layout, None)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    _kept.move_to_end(key)
    return _kept[key]


def forget_models() -> None:
    _kept.clear()

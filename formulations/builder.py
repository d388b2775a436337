"""The model under construction, with the helpers that every `define_*` function shares."""

from typing import Any

import pyomo.core as pyo

from perishopt.formulations.layout import Layout
from perishopt.instances.fields import Table
from perishopt.instances.laws import Law


class Builder:
    """`data` is the instance with each number replaced by its mutable parameter."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.instance = layout.instance
        model = self.model = pyo.ConcreteModel(name=layout.instance.name or "perishopt")
        model.parameter = pyo.Param(list(layout.parameters), initialize=layout.parameters, mutable=True, within=pyo.Any)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        model.defined_by = pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None)
        model.definition = pyo.Constraint(pyo.Any)
        self.parameter = model.parameter
        self.data: Any = self._symbolic(layout.instance, "")
        self.time = self.parameter["region.time"]
        self.quantity = self.parameter["region.quantity"]

    def _symbolic(self, table: Table, prefix: str) -> Table:
        constants = table.constants() if isinstance(table, Law) else ()
        changes = {
            key: self._symbolic(value, f"{prefix}{key}.") if isinstance(value, Table) else self.parameter[prefix + key]
            for key, value in vars(table).items()
            if isinstance(value, Table | int | float) and key not in constants
        }
        return table.model_copy(update=changes)

    def define(self, variable: Any, expression: Any, constraints: Any, index: Any) -> Any:
        """Tie a variable to an expression of earlier ones, so that a solver may substitute it out."""
        constraints[index] = pyo.expr.EqualityExpression((variable, expression))
        self.model.defined_by[variable] = constraints[index]
        return variable

    def publish(self, name: str, expression: Any, size: Any = 1.0, index: str | None = None) -> Any:
        """Add a variable in the user's units, for users to read and constrain."""
        if index is None:
            self.model.add_component(name, pyo.Var())
        variable = self.model.component(name)[index]
        self.model.scaling_factor[variable] = 1 / size
        return self.define(variable, expression, self.model.definition, f"{name}.{index}" if index else name)

"""A problem as the text of an NL file. It is written once, and only the starting values change afterwards."""

import io
import re

from pyomo.core import ConcreteModel

from perishopt.solvers.translation.writing import write_nl

_STARTING_VALUES = re.compile(r"^x\d+.*\n(?:\d+ .*\n)*", re.MULTILINE)


class NlFile:
    """The NL file of a model. `columns` has the variable in each column; an unused variable has none."""

    def __init__(self, model: ConcreteModel) -> None:
        text = io.StringIO()
        self.columns = write_nl(model, text)
        self._before, self._after = (part.encode() for part in _STARTING_VALUES.split(text.getvalue()))

    def parts(self) -> list[bytes]:
        """The file's content, with the present values of the model's variables as the start."""
        values = "".join(f"{column} {variable.value!r}\n" for column, variable in enumerate(self.columns))
        return [self._before, f"x{len(self.columns)}\n{values}".encode(), self._after]

"""Names for the kinds of values that the solver layer passes around."""

from __future__ import annotations

from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from pyomo.core.expr.numvalue import NumericValue

Expression: TypeAlias = NumericValue | float
"""A Pyomo expression, variable or parameter, or a plain number."""

Symbolic: TypeAlias = ca.SX
"""A CasADi expression: a scalar, a column or a matrix."""

Vector: TypeAlias = NDArray[np.float64]
"""An array of floats."""

Indices: TypeAlias = NDArray[np.intp]
"""Positions of variables or rows."""

Mask: TypeAlias = NDArray[np.bool_]
"""A yes or no for each variable or row."""

"""How the optimum moves with the data."""

from perishopt.studies.latex import latex_table
from perishopt.studies.parameter_sweep import sweep
from perishopt.studies.sensitivity_analysis import sensitivity

__all__ = ["latex_table", "sensitivity", "sweep"]

"""How the optimum moves with the data."""

from perishopt.studies.grid import sweep
from perishopt.studies.steps import sensitivity

__all__ = ["sensitivity", "sweep"]

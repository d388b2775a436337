"""Plan a table of items under a shared capacity and budget."""

from perishopt.planning.api import plan
from perishopt.planning.result import Plan

__all__ = ["Plan", "plan"]

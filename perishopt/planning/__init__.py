"""Plan a table of items under a shared capacity and budget."""

from perishopt.planning.api import build_joint_model, plan
from perishopt.planning.result import Plan

__all__ = ["Plan", "build_joint_model", "plan"]

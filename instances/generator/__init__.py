"""Seeded random instances: with the built-in laws, written as formulas, or under ordering rules.

An instance is drawn in units where demand, holding cost and the best cycle are all near 1, so that
its breakpoints and limits matter, and is then restated in random units. Some have no optimum.
"""

from perishopt.instances.generator.built_in import generate
from perishopt.instances.generator.formulas import generate_formulas, generate_ordering

__all__ = ["generate", "generate_formulas", "generate_ordering"]

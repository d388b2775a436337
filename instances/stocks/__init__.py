"""A supply system as data: its stocks, its phases and its sums per cycle. The model and the simulator both read it."""

from perishopt.instances.equations import equations_of, numbers_of
from perishopt.instances.sections import Sections
from perishopt.instances.stocks.built_in import describe, written_out
from perishopt.instances.stocks.description import System
from perishopt.instances.stocks.reader import read_system


def system_of(sections: Sections) -> System:
    """The system that a file writes out, or the one that its built-in tables stand for."""
    if sections.has_phases:
        return read_system(sections)
    numbers = numbers_of(sections)
    return written_out(describe(sections, equations_of(sections, numbers), numbers))

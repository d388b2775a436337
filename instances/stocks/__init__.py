"""A supply system as data: its stocks, its phases and its sums per cycle. The model and the simulator both read it."""

from perishopt.instances.sections import Sections
from perishopt.instances.stocks.description import System
from perishopt.instances.stocks.presets import preset_for
from perishopt.instances.stocks.reader import read_system


def system_of(sections: Sections) -> System:
    """The system that a file writes out, or the preset for its built-in tables."""
    return read_system(sections) if sections.has_phases else preset_for(sections)

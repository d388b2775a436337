"""Plots. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them.

Those of one result are its methods. Importing this package does not import Matplotlib or NumPy.
"""

from perishopt.plotting.decay import plot_decay
from perishopt.plotting.sweeps import plot_case_map, plot_sweep
from perishopt.plotting.tornado import plot_tornado

__all__ = ["plot_case_map", "plot_decay", "plot_sweep", "plot_tornado"]

"""Laws from records: demand from sales lines, and decay from what remains of batches."""

from perishopt.fitting.decay import DecayFit, fit_decay
from perishopt.fitting.demand import DemandFit, fit_demand

__all__ = ["DecayFit", "DemandFit", "fit_decay", "fit_demand"]

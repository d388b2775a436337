"""From an instance to a Pyomo model: timeline, collocation, supply systems, costs and limits."""

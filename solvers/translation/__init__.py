"""From a Pyomo model to CasADi functions and to solver files."""

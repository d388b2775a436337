"""The Pyomo model of any system of stocks and phases."""

"""From a Pyomo model to numbers: back ends, multistart and case search. Knows nothing of inventory."""

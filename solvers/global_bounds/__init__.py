"""Global bounds from SCIP's spatial branch and bound."""

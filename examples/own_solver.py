"""Plug a solver into the benchmark as a Python function. This one is a plain augmented Lagrangian method."""

import numpy as np
from scipy.optimize import Bounds, minimize

from perishopt.benchmarking import Answer, bench


def lagrangian(problem, penalty=100.0):
    def excess(x):
        shifted = problem.constraints(x) + multipliers / penalty
        return shifted - np.clip(shifted, problem.row_lower, problem.row_upper)

    def merit(x):
        over = excess(x)
        slope = problem.gradient(x) + penalty * over @ problem.jacobian(x)
        return problem.objective(x) + penalty / 2 * over @ over, slope

    x, multipliers, box = problem.start, np.zeros(len(problem.row_lower)), Bounds(problem.lower, problem.upper)
    for iteration in range(1, 51):
        x = minimize(merit, x, jac=True, bounds=box, method="L-BFGS-B", tol=1e-14).x
        before, multipliers = multipliers, penalty * excess(x)
        if np.abs(multipliers - before).max(initial=0) < 1e-7 * penalty:
            return Answer(x, "converged", iteration)
    return Answer(x, "failed", iteration)


print(bench(["production-001", "pricing-001"], solvers=[lagrangian, "ipopt"]).runs[["solver", "status", "evaluations"]])

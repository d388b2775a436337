"""Compare two solvers on a few hard problems, then hand one problem to a solver as a Pyomo model."""

import pyomo.environ as pyo

from perishopt.benchmarking import bench, problems

chosen = problems("singular-001", "unscaled-001", "multimodal-002")
benchmark = bench(chosen, solvers=["ipopt", "slsqp"], starts=2)
print(benchmark.runs[["problem", "solver", "start", "status", "gap", "iterations"]].to_string(index=False))
print(benchmark.summary[["solver", "runs", "solved", "mean_seconds"]].to_string(index=False))

problem = chosen[0]
model = problem.model()
pyo.SolverFactory("perishopt.ipopt").solve(model)
print(f"{problem.name}: {pyo.value(model.objective):.6g}, best known {problem.best_known:.6g}")

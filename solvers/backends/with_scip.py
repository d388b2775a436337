"""SCIP on one case. It searches the whole case, but only up to a node limit: proofs are not its job here."""

import math
import tempfile
import time
from pathlib import Path

import pyscipopt

from perishopt.solvers.attempt import Attempt, Claim
from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.backends.mirror import Undefined, mirror, write_nl
from perishopt.solvers.program import Vector

_PARAMETERS = {
    "limits/absgap": 1e-7,
    "limits/totalnodes": 10,
    "numerics/feastol": 1e-8,
    "heuristics/subnlp/opttol": 1e-9,
}
_CLAIMS: dict[str, Claim] = {"optimal": "converged", "gaplimit": "converged", "infeasible": "infeasible"}


def solve(compact: Compact, start: Vector, seconds: float) -> Attempt:
    end = time.monotonic() + seconds
    scip = pyscipopt.Model()
    scip.hideOutput()
    with tempfile.TemporaryDirectory(prefix="perishopt-") as folder:
        path = Path(folder, "problem.nl")
        try:
            columns = write_nl(mirror(compact, start), path)
        except Undefined as error:
            return Attempt("failed", start, str(error))
        path.with_suffix(".col").write_text("".join(f"column{column}\n" for column in columns))
        scip.readProblem(str(path))
    scip.setParams(_PARAMETERS)
    if math.isfinite(seconds):
        scip.setParam("limits/time", min(max(end - time.monotonic(), 0.0), 1e19))
    scip.optimize()
    status, point = scip.getStatus(), start.copy()
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if scip.getNSols():
        variables = {variable.name: variable for variable in scip.getVars()}
        point[columns] = [scip.getVal(variables[f"column{column}"]) for column in columns]
    return Attempt(_CLAIMS.get(status, "failed"), point, status, scip.getNTotalNodes())

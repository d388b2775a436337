"""`export`: the problems as NL files, with their best known values in MINLPLib's .solu format."""

import math
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import pyomo.core as pyo

from perishopt.benchmarking.names import name_at_start
from perishopt.benchmarking.problem_set.nlp import build_nlp
from perishopt.benchmarking.problem_set.problem import Problem, counts_as_solved
from perishopt.benchmarking.running.selection import check_starts, choose_problems, named_problems
from perishopt.instances.errors import InstanceWarning
from perishopt.instances.files.loading import Source
from perishopt.instances.files.text import check_output, make_folder, replacing
from perishopt.solvers.backends.ampl.nl_file import NlFile
from perishopt.solvers.backends.ampl.options import FILE_NAME, file_text
from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.backends.pyomo_copy import pyomo_copy
from perishopt.solvers.local.ipopt import IPOPT_OPTIONS

SOLU = "problems.solu"


def export(
    problems: Problem | Source | Iterable[Problem | Source] | None,
    folder: str | os.PathLike[str],
    *,
    starts: int = 1,
    seed: int = 0,
    max_variables: int | None = None,
    quick: bool = False,
    scaled: bool = False,
    progress: bool = False,
) -> list[Path]:
    """Write an NL file for each problem and start, `problems.solu` and `ipopt.opt`. Returns the NL files' paths.

    The arguments choose the problems and their starts as those of `bench` do. The objective has the sense and the
    units of `best_known`. With `scaled`, each file is the very one that `bench` gives an executable: its objective is
    scaled and minimised, and so are the values in `problems.solu`.
    """
    check_starts(starts, seed)
    chosen, folder = choose_problems(named_problems(problems), quick, max_variables, False), Path(folder)
    make_folder(folder, "--export")
    paths = [[folder / f"{name_at_start(problem.name, start)}.nl" for start in range(starts)] for problem in chosen]
    written = [path for own in paths for path in own]
    for path in (*written, folder / SOLU, folder / FILE_NAME):
        check_output(path)
    lines = []
    for number, (problem, own) in enumerate(zip(chosen, paths, strict=True), start=1):
        factor = _write_nl_files(problem, own, int(seed), scaled)
        lines += [line for path in own for line in _solu_lines(problem, path.stem, factor)]
        if progress:
            print(f"[{number}/{len(chosen)}] {problem.name}", file=sys.stderr)
    with replacing(folder / SOLU) as scratch:
        scratch.write_bytes("".join(f"{line}\n" for line in lines).encode())
    _write_options(folder / FILE_NAME)
    return written


def _write_nl_files(problem: Problem, paths: Sequence[Path], seed: int, scaled: bool) -> float:
    """Write a file for each start. Returns the factor from the best known value to the files' objective."""
    nlp = build_nlp(problem._recipe)
    compact, factor, nl_file = Compact(nlp.posed), nlp.posed.program.objective_factor, None
    for number, path in enumerate(paths):
        model = pyomo_copy(compact, nlp.unsolved_start(number, seed, partial(counts_as_solved, problem))[compact.free])
        if nl_file is None and not scaled:
            model.objective.set_value(model.objective.expr / factor)
            model.objective.sense = pyo.maximize if problem.sense == "maximise" else pyo.minimize
        nl_file = nl_file or NlFile(model)
        with replacing(path) as scratch, scratch.open("wb") as file:
            file.writelines(nl_file.parts())
    return factor if scaled else 1.0


def _solu_lines(problem: Problem, name: str, factor: float) -> list[str]:
    """No bound is close enough for `=opt=`, which would state a proved optimum."""
    if math.isinf(problem.best_known):
        return [f"{'=inf=':<10} {name}"]
    values = {"=best=": problem.best_known, "=bestdual=": problem.bound}
    return [f"{key:<10} {name:<32} {factor * value!r}" for key, value in values.items() if value is not None]


def _write_options(path: Path) -> None:
    content = file_text(IPOPT_OPTIONS).encode()
    if not path.exists():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    elif path.read_bytes() != content:
        warnings.warn(f"{path}: is kept as it is. `bench` gives Ipopt other options.", InstanceWarning, stacklevel=3)

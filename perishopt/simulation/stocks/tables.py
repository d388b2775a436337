"""A system's stocks over one cycle, and the values of its definitions, under a reported policy."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from perishopt.instances.consistency import resolver_for
from perishopt.instances.errors import InstanceWarning
from perishopt.instances.formulas.parser import FormulaError
from perishopt.instances.schema import Instance
from perishopt.instances.stocks import system_of
from perishopt.instances.stocks.structure import Structure
from perishopt.simulation.stocks.completion import Completion, Freedom
from perishopt.simulation.stocks.given import GivenPolicies, as_given, fine_draws

if TYPE_CHECKING:
    import pandas as pd

_CELLS, _ROWS = 512, 1024  # in each segment, and about as many in the whole table


def trajectory(instance: Instance, policy: Mapping[str, object]) -> "pd.DataFrame":
    """`time`, each stock and `phase`. Random parameters are at their mean values."""
    import pandas as pd

    structure = Structure(system_of(instance))
    stocks, parts = structure.system.stocks, []
    headings = {stock: f"stock_{stock}" if stock in ("time", "phase") else stock for stock in stocks}
    if policy:
        draws = fine_draws(structure)
        found = GivenPolicies(structure, as_given(structure, policy)).accounts(draws, 1e-6).completion.policies
        chosen = {key: each for key, each in found.items() if each.ndim == 1}
        completion = Completion(structure, chosen, draws.mean(), Freedom())
        with np.errstate(all="ignore"):
            completion.settle(_CELLS, 1e-9)
            cycle = completion.cycle(_CELLS, in_detail=True)
        step, time = 2 ** min(int(np.log2(max(len(cycle.runs) * _CELLS / _ROWS, 4))), 6), 0.0
        levels = {stock: cycle.amounts[f"{stock}.opening"][0] for stock in stocks}
        parts.append(
            pd.DataFrame(
                {"time": [0.0], **{headings[s]: levels[s] for s in stocks}, "phase": next(iter(cycle.runs))[0]}
            )
        )
        for (phase, _), run in cycle.runs.items():
            times = time + run.cells.ages[0]
            paths = {headings[s]: run.paths[s].edges[0] if s in run.paths else run.final_level(s)[0] for s in stocks}
            rows = pd.DataFrame({"time": times, **paths, "phase": phase})
            filled = np.flatnonzero(run.pieces.spans[0] > 0) * _CELLS
            parts += [rows.iloc[first : first + _CELLS + 1 : step] for first in filled] or [rows.iloc[:1]]
            time += run.length[0]
    table = (
        pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["time", *headings.values(), "phase"])
    )
    table.attrs["stocks"] = list(headings.values())
    return table


def definition_values(instance: Instance, policy: Mapping[str, object]) -> dict[str, float | None]:
    """The expected value of each definition that has one value in a cycle; None where it is undefined."""
    system, trees = system_of(instance), {}
    words = resolver_for(instance).definitions_with_one_value()
    for word in words:
        try:
            trees[word] = system.definition(word)
            Structure(replace(system, quantities={word: trees[word]}))
        except FormulaError as error:  # no other formula uses it, so loading has not read its conditions
            message = f"{instance.name or 'instance'}: definitions.{word}: has no value in the result: {error}"
            warnings.warn(message, InstanceWarning, stacklevel=2)
            trees.pop(word, None)
    values = dict.fromkeys(words, np.nan)
    if trees:
        structure = Structure(
            replace(system, quantities={**system.quantities, **{f"={w}": t for w, t in trees.items()}})
        )
        accounts = GivenPolicies(structure, as_given(structure, policy)).accounts(
            fine_draws(structure), 1e-9, (64, 4096)
        )
        values |= {word: float(accounts.expected(tree)[0]) for word, tree in trees.items()}
    return {word: value if np.isfinite(value) else None for word, value in values.items()}

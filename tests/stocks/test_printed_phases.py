"""The printed equations of a system of stocks are those that the simulator follows."""

import math

import numpy as np
import pytest

import perishopt
from perishopt.instances import library
from perishopt.instances.formulas.tree import Arithmetic
from perishopt.reporting.mathematics.phases import PhaseModel

NUMBERS = Arithmetic(math, min=min, max=max)


@pytest.mark.slow
@pytest.mark.parametrize("name", library.STOCK_INSTANCES)
def test_each_printed_rate_is_the_slope_of_the_trajectory(name):
    result, checked = perishopt.solve(name), 0
    model, path = PhaseModel(result.instance), result.trajectory
    defined = {s.relation.operands[0].label: s.relation.operands[1] for s in model.sections["Definitions"]}

    def value(node, known):
        if node.operation == "name":
            return known[node.label] if node.label in known else value(defined[node.label], known)
        if node.operation == "number":
            return node.label
        if node.operation == "at":
            return value(node.operands[0], known)
        if node.operation == "if":
            return value(node.operands[1 if value(node.operands[0], known) else 2], known)
        if node.operation == "derivative":
            before, after = (value(node.operands[0], known | {"t": known["t"] + step}) for step in (-1e-6, 1e-6))
            return (after - before) / 2e-6
        return NUMBERS.apply(node.operation, [value(operand, known) for operand in node.operands])

    for phase, rows in path.groupby("phase"):
        steps = np.diff(rows["time"])
        if not steps.any():
            continue
        moving = np.flatnonzero((steps > 1e-4 * np.ptp(rows["time"])) & (np.diff(rows.index) == 1))
        pair = rows.drop(columns="phase").iloc[moving[len(moving) // 3] :][:2]
        middle, change = pair.mean(), pair.diff().iloc[1]
        known = model.data | result.policy | {f"stocks.{stock}": level for stock, level in middle.items()}
        time = middle["time"]
        known |= {"t": time, "elapsed": time - rows["time"].min(), "remaining": rows["time"].max() - time}
        for stock, relation, during in model.sections[f"Phase {phase}"]:
            if during:
                printed = value(relation.operands[1], known)
                chord, usual = change[stock] / change["time"], np.ptp(rows[stock]) / np.ptp(rows["time"])
                assert printed == pytest.approx(chord, abs=2e-3 * (abs(chord) + usual) + 1e-9), (phase, stock)
                checked += 1
    assert checked >= len(result.instance.stocks.named)

"""What tells one case from another, and which case a policy lies in."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from perishopt.instances.data import Data
from perishopt.instances.formulas.tree import Node

Order = tuple[int, ...]


class CaseKey(NamedTuple):
    """The breakpoints, in their order, cut time into epochs."""

    storage: str
    epochs: tuple[int, ...]  # in which each event falls
    order: Order = ()  # the place of each moving breakpoint among all of them
    sides: tuple[bool, ...] = ()  # whether each condition holds
    leftover: bool = False  # whether the cycle may end with stock, and so has no shortage


def chooses_its_ending(data: Data) -> bool:
    """Whether a cycle may end with either a shortage or stock left."""
    return data.instance.shortage is not None and bool({"ending_stock", "written_off"} & data.controls.keys())


def orders(data: Data) -> list[Order]:
    moving = len(data.equations.moving)
    return list(itertools.permutations(range(len(data.breakpoints) + moving), moving))


def in_order(data: Data, order: Order) -> list[float | Node]:
    """The breakpoints one after another: a time for each fixed one, and a tree for each that moves."""
    fixed, moving = iter(data.breakpoints), dict(zip(order, data.equations.moving, strict=True))
    return [moving.get(place) or next(fixed) for place in range(len(data.breakpoints) + len(moving))]


def case_keys(data: Data) -> Iterator[CaseKey]:
    """Every case with its events in order and no two conditions at odds."""
    chain, equations = data.chain, data.equations
    epochs, conditions = range(len(data.breakpoints) + len(equations.moving) + 1), list(equations.conditions)
    implied = [(conditions.index(first), conditions.index(second)) for first, second in equations.implications]
    all_sides: list[tuple[bool, ...]] = [()]
    for count in range(1, len(conditions) + 1):
        longer = [(*sides, holds) for sides in all_sides for holds in (True, False)]
        all_sides = [s for s in longer if all(s[b] or not s[a] for a, b in implied if max(a, b) < count)]
    endings = (False, True) if chooses_its_ending(data) else (False,)
    for storage, sides, order, leftover in itertools.product(chain.allowed, all_sides, orders(data), endings):
        for places in itertools.combinations_with_replacement(epochs, len(chain.events)):
            ends = dict(zip((link.name for link in chain.links), itertools.pairwise((0, *places)), strict=True))
            begins, skipped_ends = ends.get(chain.options[storage].skips, (0, 0))
            if begins == skipped_ends and (not leftover or ends[chain.main.name][1] == places[-1]):
                yield CaseKey(storage, places, order, sides, leftover)


def case_codes(data: Data, amounts: Mapping[str, ArrayLike]) -> NDArray[np.intp]:
    """For each policy of a flat batch, a row with the fields of its case after the storage."""
    moving = [np.asarray(amounts[f"moving.{index}"]) for index in range(len(data.equations.moving))]
    fixed = np.array(list(data.breakpoints))

    def place(time: ArrayLike, ties: int = 0) -> NDArray[np.intp]:
        ahead = (other <= time if index < ties else other < time for index, other in enumerate(moving))
        return np.searchsorted(fixed, time) + sum(ahead)

    columns = [place(amounts[event]) for event in data.chain.events]
    columns += [place(time, index) for index, time in enumerate(moving)]
    columns += [np.asarray(amounts[f"side.{index}"], dtype=np.intp) for index in range(len(data.equations.conditions))]
    left = np.add(amounts.get("ending_stock", 0.0), amounts.get("written_off", 0.0)) > 0
    columns.append(columns[0] * 0 + (left & chooses_its_ending(data)))
    return np.stack(columns, -1)


def key_of(data: Data, storage: str, code: list[int]) -> CaseKey:
    first = len(data.chain.events)
    second = first + len(data.equations.moving)
    return CaseKey(
        storage, tuple(code[:first]), tuple(code[first:second]), tuple(map(bool, code[second:-1])), bool(code[-1])
    )

"""The table of problems that ships with the package, and choosing from it."""

import csv
import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from perishopt.benchmarking.problem_set.problem import Problem, fingerprint
from perishopt.instances import library
from perishopt.instances.errors import InstanceError, nearest
from perishopt.instances.files.loading import Source, load
from perishopt.instances.files.text import replacing

FOLDER = Path(__file__).parents[1] / "data"
_TABLE, _RECIPES = "problems.csv", "recipes.jsonl"
_COLUMNS = [column for column in fields(Problem) if column.name != "_recipe"]


@cache
def read_table(folder: Path = FOLDER) -> tuple[Problem, ...]:
    rows = csv.DictReader((folder / _TABLE).read_text("utf-8").splitlines())
    recipes = map(json.loads, (folder / _RECIPES).read_text("utf-8").splitlines())
    readers: dict[object, Callable[[str], Any]] = {int: int, float: float, str: str}
    readers[tuple[str, ...]] = lambda text: tuple(text.split("; "))
    readers[float | None] = lambda text: float(text) if text else None
    return tuple(
        Problem(**{column.name: readers[column.type](row[column.name]) for column in _COLUMNS}, _recipe=recipe)
        for row, recipe in zip(rows, recipes, strict=True)
    )


def write_table(table: Sequence[Problem], folder: Path = FOLDER) -> None:
    with replacing(folder / _TABLE) as rows, replacing(folder / _RECIPES) as recipes:
        with rows.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, [column.name for column in _COLUMNS], "", "ignore", lineterminator="\n")
            writer.writeheader()
            writer.writerows(vars(problem) | {"features": "; ".join(problem.features)} for problem in table)
        recipes.write_text("".join(json.dumps(problem._recipe) + "\n" for problem in table), "utf-8")
    read_table.cache_clear()


def problems(*names: Problem | Source) -> list[Problem]:
    """The problems or families with these names, or with no names the whole table.

    Anything else that `perishopt.load` takes is solved now, and its optimum is the best known value.

    >>> [problem.items for problem in problems("items")][:2]
    [2, 10]
    """
    if not names:
        return list(read_table())
    # Every name is looked up before the first solve, so that a slip in the last is reported at once.
    pending = [found for name in names for found in _look_up(name)]
    return _distinct(found if isinstance(found, Problem) else _own_problem(found) for found in pending)


def _look_up(name: Problem | Source) -> Sequence[Problem | Source]:
    if isinstance(name, Problem):
        return [name]
    if isinstance(name, str) and not os.path.isfile(name) and name not in library.names():
        if listed := [problem for problem in read_table() if name in (problem.name, problem.family)]:
            return listed
        known = {word for problem in read_table() for word in (problem.name, problem.family)}
        match = nearest(name, sorted(known) + library.names())
        advice = f"Did you mean '{match}'?" if match else "`perishopt bench --list` shows the problems."
        raise InstanceError(f"{name[:200]}: no such problem, family, bundled instance or file. {advice}")
    instance = load(name)
    # Files are told apart by their paths, since copies of one file keep its `name`.
    label = os.fspath(name) if isinstance(name, str | os.PathLike) else instance.name or "instance"
    return [instance.model_copy(update={"name": one_line(label)})]


def _own_problem(source: Source) -> Problem:
    from perishopt.benchmarking.problem_set.reference import problem_of

    return problem_of(load(source), "own")


def _distinct(chosen: Iterable[Problem]) -> list[Problem]:
    by_name: dict[str, Problem] = {}
    for problem in chosen:
        if fingerprint(by_name.setdefault(problem.name, problem)) != fingerprint(problem):
            raise InstanceError(f"{problem.name}: is the name of two different instances. Give each its own `name`.")
    return list(by_name.values())


def one_line(text: str) -> str:
    """Text that comes back unchanged from one line of a CSV file."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())

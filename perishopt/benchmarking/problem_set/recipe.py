"""The stored data from which a problem's NLP is built."""

from typing import TypedDict

from perishopt.instances.schema import Instance


class MeshSize(TypedDict):
    degree: int
    elements: int


class Recipe(TypedDict, total=False):
    """What a problem's NLP is built from. It is stored, so that a problem outlives changes to the search."""

    # One item.
    instance: dict[str, object]
    region: dict[str, object]  # the fields of a `Region`
    mesh: MeshSize
    case: list[str]  # the names of the optimum's disjuncts
    policy: dict[str, float]  # the optimum
    unscaled: bool
    gross: float  # the objective's terms, summed without their signs
    freedom: int  # variables less equations
    # A calendar has `instance` and `mesh` too.
    schedule: dict[str, object]  # the optimum, as `Result.policy` has it
    # A system of stocks and phases has `instance`, `mesh` and `policy` too.
    disjuncts: list[str]  # the names of the optimum's
    # Many items.
    items: int
    seed: int
    capacity: float
    # One of `models`.
    model: str
    size: int  # periods or items
    variant: str
    parameters: dict[str, float]
    table: dict[str, list[float]]  # of items, by column
    limits: dict[str, float]


def instance_of(recipe: Recipe) -> Instance:
    """Without the warnings of `load`, which are for the author of an instance and not for who runs the benchmark."""
    return Instance.model_validate(recipe["instance"])

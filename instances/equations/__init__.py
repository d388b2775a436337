"""An instance's laws, costs and constraints as trees, with their conditions listed.

The model and the simulator both start from these. Numbers enter by their dotted keys, so one
`Equations` serves all instances that differ only in numbers.
"""

from collections import OrderedDict

from perishopt.instances.equations.conditions import Signs, signs_of
from perishopt.instances.equations.numbers import decay_key, decay_laws, fixed_breakpoints, numbers_of, ranges_of
from perishopt.instances.equations.reader import Reader
from perishopt.instances.equations.trees import Equations
from perishopt.instances.fields import contents_of
from perishopt.instances.formulas.tree import Node
from perishopt.instances.sections import Sections

__all__ = ["Equations", "decay_key", "decay_laws", "equations_of", "fixed_breakpoints", "numbers_of", "ranges_of"]

_NOT_IN_EQUATIONS = ("name", "description", "closed_forms")
_MOST_KEPT = 256


def skeleton(sections: Sections) -> tuple[object, ...]:
    """Everything that the equations depend on but the values of numbers."""
    return tuple(entry for entry in contents_of(sections).skeleton.items() if entry[0] not in _NOT_IN_EQUATIONS)


_kept: OrderedDict[tuple[object, ...], list[tuple[dict[Node, Signs], Equations]]] = OrderedDict()


def equations_of(sections: Sections, numbers: dict[str, float] | None = None) -> Equations:
    """The equations, shared with every instance that has the same skeleton and settles conditions alike."""
    numbers = numbers or numbers_of(sections)
    key = (skeleton(sections), tuple(law.active for law in decay_laws(sections).values()))
    variants = _kept.setdefault(key, [])
    if len(_kept) > _MOST_KEPT:
        _kept.popitem(last=False)
    ranges = None
    for asked, equations in variants:
        ranges = ranges or (ranges_of(sections, numbers) if asked else {})
        if all(signs_of(tree, ranges) == signs for tree, signs in asked.items()):
            return equations
    reader = Reader(sections, numbers)
    variants.append((reader.lower.asked, reader.equations))
    return reader.equations

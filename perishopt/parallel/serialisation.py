"""Send tasks to other processes, together with the laws that the user's own script defines.

Only this program's own tasks and results are pickled here, never the content of a file.
"""

import io
import os
import pickle
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar
from uuid import uuid4

import cloudpickle

from perishopt.instances.errors import InstanceError
from perishopt.instances.laws import DecayLaw, DemandLaw, Law, ShortageLaw

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
PickledLaws = dict[tuple[type[Law], str], bytes]

_FAMILIES = (DemandLaw, DecayLaw, ShortageLaw)
_HOST = uuid4().hex
_installing = threading.Lock()
_installed: PickledLaws = {}


def own_laws() -> PickledLaws:
    """The user's law classes by family and kind. Those of a script or notebook are pickled with their code."""
    pickled: PickledLaws = {}
    for family in _FAMILIES:
        for kind, law in family.kinds.items():
            if law.__module__ != Law.__module__:
                with suppress(Exception):  # it matters only if a task uses it, and then `PickledBatch` says so
                    pickled[family, kind] = cloudpickle.dumps(law)
    return pickled


class PickledBatch(Generic[Task, Outcome]):
    """A function and some tasks, serialised with cloudpickle so that any executor can send them."""

    def __init__(self, function: Callable[[Task], Outcome], tasks: Sequence[Task], laws: PickledLaws) -> None:
        self._laws, self._sender = laws, _this_process()
        try:
            self._content = _dumps((function, tasks), laws)
        except (pickle.PicklingError, TypeError, ValueError) as error:
            raise InstanceError(
                f"The work cannot be sent to other processes ({error}). Run it with jobs=1, or keep "
                "open files, locks and the like out of your own laws and functions."
            ) from error

    def run(self) -> bytes:
        """Call the function on each task. Returns the list of outcomes, pickled."""
        if self._sender != _this_process():
            _install(self._laws)
        function, tasks = pickle.loads(self._content)
        return _dumps([function(task) for task in tasks], self._laws)


def _this_process() -> tuple[str, int]:
    return _HOST, os.getpid()


def _dumps(content: object, laws: PickledLaws) -> bytes:
    """Pickle `content`, with the user's law classes by name only.

    A copy of the class on the way back would overwrite the methods of the original.
    """
    names = {family.kinds.get(kind): (family, kind) for family, kind in laws}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            if isinstance(value, type) and value in names:
                return _law_named, names[value]
            return super().reducer_override(value)

    file = io.BytesIO()
    Pickler(file).dump(content)
    return file.getvalue()


def _law_named(family: type[Law], kind: str) -> type[Law]:
    if kind not in family.kinds:
        raise InstanceError(f"A worker cannot load the law '{kind}'. Install its module there, or run with jobs=1.")
    return family.kinds[kind]


def _install(laws: PickledLaws) -> None:
    """Register the sender's law classes in this worker."""
    with _installing:
        for (family, kind), pickled in laws.items():
            if _installed.get((family, kind)) == pickled:
                continue
            # A class is unpickled empty at first, when it would claim the kind of the law that it extends.
            others = {name: law for name, law in family.kinds.items() if name != kind}
            family.kinds = {}
            try:
                with suppress(Exception):  # `_law_named` reports it if a task needs this law
                    others[kind] = pickle.loads(pickled)
            finally:
                family.kinds = others
            _installed[family, kind] = pickled

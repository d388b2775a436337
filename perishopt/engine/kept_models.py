"""The models that have been built and translated, kept for other instances that differ only in their numbers."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from perishopt.solvers.screening.sqp import forget_qp_solvers

# The kept models are shared, and Ipopt's linear solver is not thread-safe either.
LOCK = threading.RLock()
_MOST_KEPT = 64
_Model = TypeVar("_Model")


class KeptModels:
    """Once it is full, the model that has gone unused for longest is dropped."""

    def __init__(self) -> None:
        self._models: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], _Model], suits: Callable[[_Model], bool] = bool) -> _Model:
        """The model under a key. It is built if there is none, or if `suits` rejects the one that is there."""
        if key not in self._models or not suits(self._models[key]):
            self._models[key] = build()
        self._models.move_to_end(key)
        if len(self._models) > _MOST_KEPT:
            self._models.popitem(last=False)
        return self._models[key]

    def clear(self) -> None:
        self._models.clear()


SHARED = KeptModels()


def forget_models() -> None:
    SHARED.clear()
    forget_qp_solvers()

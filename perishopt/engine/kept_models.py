"""The models that have been built and translated, kept for other instances that differ only in their numbers."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from perishopt.solvers.screening.sqp import forget_qp_solvers

# The kept models are shared, and Ipopt's linear solver is not thread-safe either.
LOCK = threading.RLock()
_MOST_KEPT, _MOST_TERMS = 64, 150_000
_Model = TypeVar("_Model")


class KeptModels:
    """Once it is full, the models that have gone unused for longest are dropped. The latest always stays."""

    def __init__(self) -> None:
        self._models: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(
        self, key: Hashable, build: Callable[[], _Model], suits: Callable[[_Model], bool] = bool, terms: int = 0
    ) -> _Model:
        """The model under a key. It is built if there is none, or if `suits` rejects the one that is there.

        `terms` is the size of its collocation constraints, where that can be large.
        """
        models = self._models
        if key not in models or not suits(models[key][0]):
            models.pop(key, None)
            while models and (
                len(models) >= _MOST_KEPT or terms + sum(size for _, size in models.values()) > _MOST_TERMS
            ):
                models.popitem(last=False)
            models[key] = build(), terms
        models.move_to_end(key)
        return models[key][0]

    def clear(self) -> None:
        self._models.clear()


SHARED = KeptModels()


def forget_models() -> None:
    SHARED.clear()
    forget_qp_solvers()

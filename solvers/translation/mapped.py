"""Call a CasADi function many times, on NumPy's own memory."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, pairwise

import casadi as ca
import numpy as np

from perishopt.solvers.types import Vector

_MAP_SIZE = 64  # making a map takes as long as running it, so one size serves every count


class Mapped:
    """A CasADi function, called on many sets of arguments without converting matrices."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._sizes = [function.nnz_out(index) for index in range(function.n_out())]
        self._parts = [slice(*ends) for ends in pairwise(accumulate(self._sizes, initial=0))]
        self._single: tuple[Vector, Vector, Callable[[], None], ca.FunctionBuffer] | None = None

    def __call__(self, *arguments: Vector) -> list[Vector]:
        """Each argument and result has a row for each call, with a matrix's entries column by column."""
        count = len(arguments[0])
        given = [argument.reshape(count, math.prod(argument.shape[1:])) for argument in arguments]
        if count < _MAP_SIZE:
            return self._singly(given)
        given = [np.ascontiguousarray(argument, dtype=float) for argument in given]
        results, (buffer, run) = [np.zeros((count, size)) for size in self._sizes], self._map
        mapped = count - count % _MAP_SIZE
        for first in range(0, mapped, _MAP_SIZE):
            for index, array in enumerate(given):
                buffer.set_arg(index, array[first : first + _MAP_SIZE].reshape(-1).data)
            for index, array in enumerate(results):
                buffer.set_res(index, array[first : first + _MAP_SIZE].reshape(-1).data)
            run()
        for array, rest in zip(results, self._singly([argument[mapped:] for argument in given]), strict=True):
            array[mapped:] = rest
        return results

    def _singly(self, given: list[Vector]) -> list[Vector]:
        """To point a buffer at other arrays takes longer than to copy a few rows through fixed ones."""
        if self._single is None:
            buffer, run = self.function.buffer()
            ends = list(accumulate((argument.shape[1] for argument in given), initial=0))
            arguments, results = np.zeros(ends[-1]), np.zeros(sum(self._sizes))
            for index, (first, last) in enumerate(pairwise(ends)):
                buffer.set_arg(index, arguments[first:last].data)
            for index, part in enumerate(self._parts):
                buffer.set_res(index, results[part].data)
            self._single = (arguments, results, run, buffer)
        arguments, results, run, _ = self._single
        table = np.empty((len(given[0]), len(results)))
        for index, row in enumerate(np.concatenate(given, 1)):
            arguments[:] = row
            run()
            table[index] = results
        return [table[:, part] for part in self._parts]

    @cached_property
    def _map(self) -> tuple[ca.FunctionBuffer, Callable[[], None]]:
        return self.function.map(_MAP_SIZE).buffer()

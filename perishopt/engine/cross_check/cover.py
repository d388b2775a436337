"""A certificate: SCIP's bound around the optimum, and then on ever shorter and longer cycles, piece by piece."""

import math
import time
from collections.abc import Callable
from typing import Generic, Protocol, TypeAlias, TypeVar

from perishopt.formulations.layout import Mesh
from perishopt.solvers.global_bounds.bounds import GAP, Bounds

DEFAULT_SECONDS = 120.0
REACH = 1000.0  # the factor on the optimal cycle, either way, that a certificate aims to cover
_PIECE = {-1: 16.0, 1: 8.0}  # the longest cycle of a piece over its shortest, by direction
_SHARE_OF_THE_TIME = 0.1  # for one piece, so that a hard one leaves time for the other direction

Certificate: TypeAlias = dict[str, object]  # with the keys of `Result.certificate`
Lengths: TypeAlias = tuple[float, float]


class _Verdict(Protocol):
    @property
    def winner(self) -> object: ...


AnyVerdict = TypeVar("AnyVerdict", bound=_Verdict)


class Cover(Generic[AnyVerdict]):
    """The proofs for one winner. The first is around it, and each later one joins an end of the range `covered`.

    `covered` and `wanted` have the shortest cycle under -1 and the longest under 1. A subclass proves the pieces.
    """

    covered: dict[int, float]

    def __init__(
        self, verdict: AnyVerdict, sign: float, mesh: Mesh, length: float, allowed: Lengths, asked: Lengths | None
    ) -> None:
        self.verdict, self._sign, self._mesh, self._is_asked = verdict, sign, mesh, asked is not None
        low, high = asked or (length / REACH, length * REACH)
        self.asked = min(low, length), max(high, length)
        self.wanted = {-1: max(self.asked[0], allowed[0]), 1: min(self.asked[1], allowed[1])}
        self.proofs: list[Bounds] = []
        self._stopped: list[str] = []

    def _prove_first(self, end: float) -> AnyVerdict:
        """Add the proof around the winner, whatever its gap. Gives the verdict, which a better policy revises."""
        raise NotImplementedError

    def _prove_between(self, low: float, high: float, direction: int, end: float) -> tuple[AnyVerdict, str]:
        """Add the proof of a piece and widen `covered`, or else say what stood in the way."""
        raise NotImplementedError

    def _region(self) -> dict[str, list[float]]:
        """The ranges that every piece covers."""
        raise NotImplementedError

    def _cases_outside(self) -> list[str]:
        """The cases that lie wholly outside every piece, of which the bound says nothing."""
        return []

    def run(self, end: float, seconds_a_piece: float) -> AnyVerdict:
        revised = self._prove_first(end)
        for direction, words in {1: "Longer", -1: "Shorter"}.items():
            while revised is self.verdict and self.proofs[0].gap <= GAP and self._falls_short(direction):
                near, obstacle = self.covered[direction], "the time ran out"
                far = (min if direction > 0 else max)(near * _PIECE[direction] ** direction, self.wanted[direction])
                if (now := time.monotonic()) < end:
                    until = min(end, now + seconds_a_piece)
                    revised, obstacle = self._prove_between(min(near, far), max(near, far), direction, until)
                if obstacle:
                    self._stopped.append(f"{words} cycles are not covered: {obstacle}.")
                    break
        return revised

    def _falls_short(self, direction: int) -> bool:
        return (self.wanted[direction] / self.covered[direction]) ** direction > 1 + 1e-9

    def certificate(self) -> Certificate:
        bound, gap = min(proof.bound for proof in self.proofs), max(proof.gap for proof in self.proofs)
        if gap > GAP:
            obstacle = self.proofs[0].obstacle()
            sentences = [f"{obstacle[0].upper()}{obstacle[1:]}."]
        else:
            sentences = [f"No policy in the region is better by more than {100 * GAP:g}%.", *self._stopped]
        return {
            "bound": self._sign * bound if math.isfinite(bound) else None,
            "gap": gap if math.isfinite(bound) else None,
            "proved": gap <= GAP and not (self._is_asked and self._stopped),
            "message": " ".join(sentences),
            "region": self._region(),
            "mesh": vars(self._mesh).copy(),
            "cases_outside": self._cases_outside(),
            "nodes": sum(proof.nodes for proof in self.proofs),
        }


def certify_with(
    cover_of: Callable[[AnyVerdict], Cover[AnyVerdict]], verdict: AnyVerdict, seconds: float, is_asked: bool
) -> tuple[AnyVerdict, Certificate | None]:
    """The verdict, revised if a better policy has turned up, and the certificate of its winner."""
    seconds = seconds if math.isfinite(seconds) else DEFAULT_SECONDS
    first, end = verdict, time.monotonic() + seconds
    while verdict.winner:
        cover = cover_of(verdict)
        revised = cover.run(end, seconds if is_asked else _SHARE_OF_THE_TIME * seconds)
        if revised is verdict:
            return verdict, cover.certificate() | {"improved": verdict is not first}
        verdict = revised
    return verdict, None

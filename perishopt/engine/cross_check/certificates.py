"""A certificate: SCIP's bound around the optimum, and then on ever shorter and longer cycles, piece by piece."""

import math
import time
from dataclasses import replace
from typing import TypeAlias

from perishopt.engine.compiled import compiled_for
from perishopt.engine.cross_check.candidates import Candidate, size_of, take_if_better
from perishopt.engine.cross_check.proofs import GAP, Proof, covering_layout, region_of
from perishopt.engine.explain import case_in_words
from perishopt.engine.exploring.local_solves import LocalSolves, solve_locally
from perishopt.engine.exploring.policy_box import PolicyBox
from perishopt.engine.regions import finer_meshes, layout_around, too_stiff
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.cases import case_keys
from perishopt.formulations.layout import Layout
from perishopt.instances.schema import sign

DEFAULT_SECONDS = 120.0
REACH = 1000.0  # the factor on the optimal cycle, either way, that a certificate aims to cover
_PIECE = {-1: 16.0, 1: 8.0}  # the longest cycle of a piece over its shortest, by direction
_SHARE_OF_THE_TIME = 0.1  # for one piece, so that a hard one leaves time for the other direction
_MOST_MESHES = 3

Certificate: TypeAlias = dict[str, object]  # with the keys of `Result.certificate`
Lengths: TypeAlias = tuple[float, float]


def certify(
    search: Search, verdict: Verdict, seconds: float, lengths: Lengths | None = None
) -> tuple[Verdict, Certificate | None]:
    """The verdict, revised if a better policy has turned up, and the certificate of its winner."""
    seconds = seconds if math.isfinite(seconds) else DEFAULT_SECONDS
    first, end = verdict, time.monotonic() + seconds
    while verdict.winner:
        cover = _Cover(search, verdict, lengths)
        revised = cover.run(end, seconds if lengths else _SHARE_OF_THE_TIME * seconds)
        if revised is verdict:
            return verdict, cover.certificate() | {"improved": verdict is not first}
        verdict = revised
    return verdict, None


class _Cover:
    """The proofs for one winner. The first is around it, and each later one joins an end of the range covered."""

    def __init__(self, search: Search, verdict: Verdict, lengths: Lengths | None) -> None:
        assert verdict.winner and verdict.winner.checked
        self.search, self.verdict, self.winner, self._is_asked = search, verdict, verdict.winner, lengths is not None
        self.optimum = verdict.winner.checked.sample
        length, layout = self.optimum.policy["cycle_length"], covering_layout(search, verdict.winner)
        low, high = lengths or (length / REACH, length * REACH)
        low, high = min(low, length), max(high, length)
        self.wanted = {-1: max(low, _shortest_allowed(layout)), 1: min(high, _longest_allowed(layout))}
        if lengths:
            layout = _between(layout, max(layout.region.shortest, low), min(layout.region.longest, high))
        self.proofs = [Proof(search, self.winner, layout, self.optimum)]
        self.covered = {-1: layout.region.shortest, 1: _longest_covered(layout)}
        self.stopped: list[str] = []

    def run(self, end: float, seconds_a_piece: float) -> Verdict:
        revised = self.proofs[0].run(self.verdict, end)
        for direction, words in {1: "Longer", -1: "Shorter"}.items():
            while revised is self.verdict and self.proofs[0].gap <= GAP and self._falls_short(direction):
                revised, obstacle = self._extend(direction, min(end, time.monotonic() + seconds_a_piece))
                if obstacle:
                    self.stopped.append(f"{words} cycles are not covered: {obstacle}.")
                    break
        return revised

    def _falls_short(self, direction: int) -> bool:
        return (self.wanted[direction] / self.covered[direction]) ** direction > 1 + 1e-9

    def _extend(self, direction: int, end: float) -> tuple[Verdict, str]:
        """Prove the next piece. Gives the verdict, which a better policy revises, and what stood in the way."""
        near, problem = self.covered[direction], self.search.problem
        far = (min if direction > 0 else max)(near * _PIECE[direction] ** direction, self.wanted[direction])
        low, high = sorted((near, far))
        if time.monotonic() >= end:
            return self.verdict, "the time ran out"
        centre = PolicyBox(self.search.coarse, self.optimum).best_between(self.optimum, low, high)
        if centre is None or too_stiff(centre):
            return self.verdict, "their stock is too large to compute with"
        layout = _between(layout_around(problem, centre), low, high)
        if direction > 0 and _longest_covered(layout) < 1.01 * low:
            return self.verdict, "too much decays in them for the model to follow"
        # The model must agree with the check at the piece's best policy, by far less than that loses to the winner.
        for mesh in finer_meshes(layout)[:_MOST_MESHES]:
            layout = replace(layout, mesh=mesh)
            compiled = compiled_for(layout, problem.extend)
            (ends,) = solve_locally([LocalSolves(problem, self.search.settings, layout, compiled, centre, [centre])])
            for key, checked in ends:
                revised = take_if_better(self.search, self.verdict, Candidate(key, checked), "The certificate")
                if revised is not self.verdict:
                    return revised, ""
            behind = [max(checked.sample.loss - self.winner.loss, GAP * size_of(self.winner)) for _, checked in ends]
            if all(abs(c.model_loss - c.sample.loss) <= 0.1 * by for (_, c), by in zip(ends, behind, strict=True)):
                break
        else:
            return self.verdict, "the mesh is too coarse for them"
        proof = Proof(self.search, self.winner, layout, centre)
        revised = proof.run(self.verdict, end)
        if revised is self.verdict and proof.gap > GAP:
            return revised, proof.obstacle()
        self.proofs.append(proof)
        self.covered[direction] = low if direction < 0 else _longest_covered(layout)
        return revised, ""

    def certificate(self) -> Certificate:
        instance, first = self.search.problem.instance, self.proofs[0]
        bound, gap = min(proof.bound for proof in self.proofs), max(proof.gap for proof in self.proofs)
        known, region = math.isfinite(bound), self._region()
        if gap > GAP:
            sentences = [f"{first.obstacle()[0].upper()}{first.obstacle()[1:]}."]
        else:
            sentences = [f"No policy in the region is better by more than {100 * GAP:g}%.", *self.stopped]
        return {
            "bound": sign(instance) * bound if known else None,
            "gap": gap if known else None,
            "proved": gap <= GAP and not (self._is_asked and self.stopped),
            "message": " ".join(sentences),
            "region": region,
            "mesh": vars(first.layout.mesh).copy(),
            "cases_outside": self._cases_outside(),
            "nodes": sum(case.nodes for proof in self.proofs for case in proof.cases),
        }

    def _region(self) -> dict[str, list[float]]:
        """The ranges that every piece covers. A piece's bound on the stockout counts only where it cuts into it."""
        layouts, low, high = [proof.layout for proof in self.proofs], self.covered[-1], self.covered[1]
        each = [region_of(layout) for layout in layouts]
        region = {name: [ends[0], min(own[name][1] for own in each if name in own)] for name, ends in each[0].items()}
        cuts = [own.region.longest_stock for own in layouts if own.region.longest_stock < _longest_covered(own)]
        region |= {"cycle_length": [low, high], "stockout": [0.0, min([high, *cuts])]}
        if horizon := self.search.problem.instance.horizon:
            region["cycles"] = [max(math.ceil(horizon.length / high - 1e-9), 1), int(horizon.length / low)]
        return region

    def _cases_outside(self) -> list[str]:
        """The cases that lie wholly outside every piece, of which the bound says nothing."""

        def reaches(layout: Layout, epochs: tuple[int, ...]) -> bool:
            return all(e in layout.epochs(phase) for phase, e in zip(layout.phases.values(), epochs, strict=True))

        data = self.search.problem.data
        outside = (key for key in case_keys(data) if not any(reaches(p.layout, key.epochs) for p in self.proofs))
        return [case_in_words(data, key) for key in outside]


def _between(layout: Layout, shortest: float, longest: float) -> Layout:
    region = layout.region
    stock = longest if region.longest_stock >= region.longest else min(region.longest_stock, longest)
    onset = region.last_onset if region.last_onset < stock else 0.0
    return replace(
        layout, region=replace(region, shortest=shortest, longest=longest, longest_stock=stock, last_onset=onset)
    )


def _longest_covered(layout: Layout) -> float:
    """Without shortages, the bound on the stockout is one on the cycle."""
    return (
        layout.region.longest if layout.instance.shortage else min(layout.region.longest, layout.region.longest_stock)
    )


def _fixed_length(layout: Layout) -> float | None:
    fix, horizon = layout.instance.fix, layout.instance.horizon
    return horizon.length / fix.cycles if horizon and fix.cycles else fix.cycle_length


def _shortest_allowed(layout: Layout) -> float:
    return _fixed_length(layout) or layout.instance.fix.stockout or layout.data.numbers.get("ordering.step", 0.0)


def _longest_allowed(layout: Layout) -> float:
    keys = ["limits.cycle_length", "horizon.length", "demand.lasts_until"]
    keys += [] if layout.instance.shortage else ["limits.shelf_life", "fix.stockout"]
    return _fixed_length(layout) or min(layout.data.numbers.get(key, math.inf) for key in keys)

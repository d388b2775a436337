"""The pieces of a certificate for a built-in system."""

import math
from dataclasses import replace

from perishopt.engine.compiled import compiled_for
from perishopt.engine.cross_check.candidates import Candidate, size_of, take_if_better
from perishopt.engine.cross_check.cover import Certificate, Cover, Lengths, certify_with
from perishopt.engine.cross_check.proofs import Proof, covering_layout, region_of
from perishopt.engine.explain import case_in_words
from perishopt.engine.exploring.local_solves import LocalSolves, solve_locally
from perishopt.engine.exploring.policy_box import PolicyBox
from perishopt.engine.regions import finer_meshes, layout_around, too_stiff
from perishopt.engine.search import Search, Verdict
from perishopt.formulations.cases import case_keys
from perishopt.formulations.layout import Layout
from perishopt.instances.schema import sign
from perishopt.solvers.global_bounds.bounds import GAP

_MOST_MESHES = 3


def certify(
    search: Search, verdict: Verdict, seconds: float, lengths: Lengths | None = None
) -> tuple[Verdict, Certificate | None]:
    return certify_with(lambda each: _Cover(search, each, lengths), verdict, seconds, lengths is not None)


class _Cover(Cover[Verdict]):
    def __init__(self, search: Search, verdict: Verdict, lengths: Lengths | None) -> None:
        assert verdict.winner and verdict.winner.checked
        self.search, self.winner, self.optimum = search, verdict.winner, verdict.winner.checked.sample
        length, layout = self.optimum.policy["cycle_length"], covering_layout(search, verdict.winner)
        allowed = _shortest_allowed(layout), _longest_allowed(layout)
        super().__init__(verdict, sign(search.problem.instance), layout.mesh, length, allowed, lengths)
        if lengths:
            low, high = self.asked
            layout = _between(layout, max(layout.region.shortest, low), min(layout.region.longest, high))
        self.layouts = [layout]  # of the proofs
        self.covered = {-1: layout.region.shortest, 1: _longest_covered(layout)}

    def _prove_first(self, end: float) -> Verdict:
        self.proofs.append(proof := Proof(self.search, self.winner, self.layouts[0], self.optimum))
        return proof.run(self.verdict, end)

    def _prove_between(self, low: float, high: float, direction: int, end: float) -> tuple[Verdict, str]:
        problem = self.search.problem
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
        self.layouts.append(layout)
        self.covered[direction] = low if direction < 0 else _longest_covered(layout)
        return revised, ""

    def _region(self) -> dict[str, list[float]]:
        """A piece's bound on the stockout counts only where it cuts into it."""
        layouts, low, high = self.layouts, self.covered[-1], self.covered[1]
        each = [region_of(layout) for layout in layouts]
        region = {name: [ends[0], min(own[name][1] for own in each if name in own)] for name, ends in each[0].items()}
        cuts = [own.region.longest_stock for own in layouts if own.region.longest_stock < _longest_covered(own)]
        region |= {"cycle_length": [low, high], "stockout": [0.0, min([high, *cuts])]}
        if horizon := self.search.problem.instance.horizon:
            region["cycles"] = [max(math.ceil(horizon.length / high - 1e-9), 1), int(horizon.length / low)]
        return region

    def _cases_outside(self) -> list[str]:
        def reaches(layout: Layout, epochs: tuple[int, ...]) -> bool:
            return all(e in layout.epochs(phase) for phase, e in zip(layout.phases.values(), epochs, strict=True))

        data = self.search.problem.data
        outside = (key for key in case_keys(data) if not any(reaches(each, key.epochs) for each in self.layouts))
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

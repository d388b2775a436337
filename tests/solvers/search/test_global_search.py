"""The global search and the branch and bound, on functions whose optima are known."""

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from perishopt.solvers.global_search.box import Box, Range, joint_moves
from perishopt.solvers.global_search.method import BoxSearch, Effort, Evaluate
from perishopt.solvers.global_search.optima import Optimum
from perishopt.solvers.global_search.sampling import all_optima_found, isolation
from perishopt.solvers.global_search.values import Values
from perishopt.solvers.local.branching import Node, Tree

EFFORT = Effort(sample=64, largest_sample=2048, joint_moves=512, starts=8, local_solves=200)


def searched(function, ranges, effort=EFFORT):
    """A search whose local solves are SciPy's. `function` takes a decision in each row."""
    box = Box({f"x{axis}": Range.between(low, high, 16, whole) for axis, (low, high, whole) in enumerate(ranges)})
    search = BoxSearch(box, effort, np.random.default_rng(0))

    def solved(start):
        bounds = zip(np.where(box.whole, start, box.lower), np.where(box.whole, start, box.upper), strict=True)
        found = minimize(function, start, method="SLSQP", bounds=list(bounds), options={"ftol": 1e-12})
        return Optimum(found.x, float(found.fun), 1e3)

    steps, answer = search.steps(), None
    with suppress(StopIteration):
        while request := steps.send(answer):
            zeros = np.zeros(len(request.points))
            if isinstance(request, Evaluate):
                answer = Values(function(request.points.T), zeros + 1e3, zeros.copy(), zeros.copy(), zeros.copy())
            else:
                answer = [solved(start) for start in request.points]
    return search


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def rastrigin(x):
    return sum((each - 1) ** 2 + 3 * (1 - np.cos(2 * np.pi * (each - 1))) for each in x)


def test_all_four_of_himmelblaus_minima_are_found():
    search = searched(lambda x: himmelblau(x) + 0.1 * x[0], [(-5, 5, False)] * 2)
    published = [(-3.779, -3.283), (-2.805, 3.131), (3, 2), (3.584, -1.848)]
    assert np.array([optimum.point for optimum in search.optima.leaders(4)]) == pytest.approx(
        np.array(published), abs=0.01
    )
    assert not search.cut_short


def test_a_model_with_one_optimum_stays_cheap():
    search = searched(lambda x: (x[0] - 2) ** 2 + (x[1] - 3) ** 2, [(1, 5, False)] * 2)
    assert len(search.optima) == 1 and search.local_solves <= 2


def test_many_optima_get_more_solves_and_a_small_budget_says_so():
    ranges = [(-4.3, 5.2, False)] * 2
    assert searched(rastrigin, ranges).optima.best.point == pytest.approx([1, 1], abs=1e-4)
    assert searched(rastrigin, ranges, replace(EFFORT, local_solves=10)).cut_short


def test_a_basin_near_zero_is_found_within_careless_bounds():
    search = searched(lambda x: 1e-5 * x[0] - 5 * np.exp(-(((x[0] - 100) / 40) ** 2)), [(0, 1e6, False)])
    assert search.optima.best.point == pytest.approx([100], abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_binaries_with_interactions_match_their_enumeration(seed):
    pairs = np.random.default_rng(seed).normal(size=(10, 10))

    def quadratic(x):
        return np.einsum("i...,ij,j...->...", x, pairs, x)

    least = quadratic(np.array(list(itertools.product((0.0, 1.0), repeat=10))).T).min()
    assert searched(quadratic, [(0, 1, True)] * 10).optima.best.loss == pytest.approx(least)


@pytest.mark.parametrize("optima", [1, 2, 5, 20])
def test_the_stopping_rule_needs_the_trials_that_its_formula_gives(optima):
    needed = 2 * optima**2 + 3 * optima + 2
    assert all_optima_found(optima, needed + 1) and not all_optima_found(optima, needed - 1)


def test_a_point_is_isolated_only_from_better_points_of_its_case():
    ranked, taken = np.array([[0.0], [1.0], [0.4]]), np.array([[0.9]])
    assert isolation(ranked, taken) == pytest.approx([0.9, 0.1, 0.4])
    assert isolation(ranked, taken, np.array([1, 2, 2, 1])) == pytest.approx([np.inf, 1.0, 0.5])


def test_joint_moves_reach_every_combination_that_fits():
    moves = joint_moves(np.zeros(4), [[1.0]] * 4, 100, np.random.default_rng(0))
    assert sorted(map(tuple, moves)) == sorted(c for c in itertools.product((0.0, 1.0), repeat=4) if sum(c) >= 2)


@pytest.mark.parametrize("width", [1, 8])
def test_the_tree_finds_the_nearest_whole_point(width):
    """The relaxation of a separable distance is solved by clipping."""
    target, steps = np.array([2.6, 0.7, 4.2, 1.3]), np.array([1.0, 0.5, 2.0, 0.0])
    tree = Tree(Node(np.zeros(4), np.full(4, 6.0)), steps)
    while nodes := tree.take(width):
        for node in nodes:
            point = np.clip(target, node.lower, node.upper)
            tree.solved(node, float(np.square(point - target).sum()), point)
    assert tree.point == pytest.approx([3, 0.5, 4, 1.3])
    assert tree.bound == pytest.approx(tree.objective)

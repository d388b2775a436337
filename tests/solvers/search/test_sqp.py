"""The batched SQP method and its Newton refinement, on problems with published optima."""

import casadi as ca
import numpy as np
import pytest

from perishopt.solvers.screening import newton, sqp
from perishopt.solvers.translation.mapped import Mapped


def linearisation(objective, rows, size):
    x = ca.SX.sym("x", size)
    outputs = ca.vertcat(objective(x), *rows(x))
    table = ca.Function("table", [x], [ca.horzcat(outputs, ca.jacobian(outputs, x))])
    return lambda _, points: np.array([table(point).full() for point in points])


def repeated(count, *sides):
    return sqp.Bounds(*(np.tile(np.array(side, dtype=float), (count, 1)) for side in sides))


@pytest.fixture
def hs071():
    """Problem 71 of Hock and Schittkowski, from seeded starts around its usual one."""
    linearise = linearisation(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], lambda x: [x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)], 4
    )
    starts = np.clip(np.array([1, 5, 5, 1]) + np.random.default_rng(0).normal(0, 0.2, (10, 4)), 1, 5)
    return linearise, starts, repeated(10, [1] * 4, [5] * 4, [25, 40], [np.inf, 40])


def test_every_run_finds_the_published_optimum(hs071):
    runs = sqp.minimise(*hs071)
    assert (runs.status == sqp.CONVERGED).all()
    assert runs.objective == pytest.approx(17.0140173, abs=1e-6)


def test_a_run_does_not_depend_on_the_others_in_its_batch(hs071):
    linearise, starts, bounds = hs071
    alone = sqp.minimise(linearise, starts[3:4], sqp.Bounds(*(side[3:4] for side in bounds)))
    assert alone.point[0] == pytest.approx(sqp.minimise(*hs071).point[3], abs=1e-12)


def test_newtons_method_gives_the_published_point_and_multipliers(hs071):
    linearise, _, bounds = hs071
    runs = sqp.minimise(*hs071)
    points, of_bounds, of_rows = newton.refined(linearise, runs.point, runs.of_bounds, runs.of_rows, bounds)
    assert np.abs(points - [1, 4.74299963, 3.82114998, 1.37940829]).max() < 2e-8
    assert np.abs(of_rows - [-0.55229366, 0.16146856]).max() < 2e-8
    assert np.abs(of_bounds - [-1.08787121, 0, 0, 0]).max() < 5e-8


def test_steps_along_a_curved_row_are_not_refused():
    """Powell's example of the Maratos effect, whose optimum is (1, 0)."""
    linearise = linearisation(lambda x: 2 * (ca.sumsqr(x) - 1) - x[0], lambda x: [ca.sumsqr(x)], 2)
    angles, calls = np.linspace(0.02, 0.1, 5), []

    def counted(places, points):
        calls.append(len(places))
        return linearise(places, points)

    runs = sqp.minimise(counted, np.stack([np.cos(angles), np.sin(angles)], 1), repeated(5, [-2, -2], [2, 2], [1], [1]))
    assert (runs.status == sqp.CONVERGED).all() and np.abs(runs.point - [1, 0]).max() < 1e-3
    assert len(calls) <= 12


@pytest.mark.parametrize("count", [0, 1, 63, 64, 130])
def test_a_mapped_function_serves_any_number_of_calls(count):
    matrix, vector = ca.SX.sym("matrix", 2, 3), ca.SX.sym("vector", 3)
    mapped = Mapped(ca.Function("product", [matrix, vector], [matrix @ vector, ca.sumsqr(vector)]))
    rng = np.random.default_rng(0)
    for _ in range(2):  # the buffers are used again
        matrices, vectors = rng.random((count, 2, 3)), rng.random((count, 3))
        products, squares = mapped(matrices.mT, vectors)
        assert products == pytest.approx(np.vecdot(matrices, vectors[:, None]))
        assert squares[:, 0] == pytest.approx(np.vecdot(vectors, vectors))


def test_rows_that_cannot_be_met_never_converge():
    linearise = linearisation(lambda x: x[0], lambda x: [ca.sumsqr(x), x[0] + x[1]], 2)
    runs = sqp.minimise(linearise, np.array([[0.5, 0.5], [3.0, 1.0]]), repeated(2, [0, 0], [5, 5], [0, 3], [1, 9]))
    assert (runs.status != sqp.CONVERGED).all() and np.isinf(runs.least).all()


def test_a_start_where_the_objective_is_undefined_is_left_unsettled():
    linearise = linearisation(lambda x: x[0] - ca.log(x[0] - 1), lambda x: [x[0]], 1)
    runs = sqp.minimise(linearise, np.array([[0.5], [4.0]]), repeated(2, [0], [9], [0], [9]))
    assert runs.status.tolist() == [sqp.UNSETTLED, sqp.CONVERGED]
    assert runs.point[1] == pytest.approx([2], abs=1e-4)

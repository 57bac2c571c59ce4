"""The optimizers on functions whose minimum is known."""

import numpy as np
import pytest

from regcli.optimizers import optimizer
from regcli.optimizers.gauss_newton import conjugate_gradients
from regcli.optimizers.lbfgs import _Memory
from regcli.optimizers.objective import Stopping, armijo

every_optimizer = pytest.mark.parametrize("name", ["lbfgs", "gauss-newton"])


class LeastSquares:
    """½|r(x)|², with a Hessian model that is `exaggeration` times JᵀJ."""

    def __init__(self, residual, jacobian, exaggeration=1.0):
        self.residual, self.jacobian, self.exaggeration = residual, jacobian, exaggeration

    def evaluate(self, x):
        self.last = x.copy()
        residual = self.residual(x.astype(float))
        return residual @ residual / 2, (residual @ self.jacobian(x)).astype(np.float32)

    def hessian(self, x):
        assert np.array_equal(x, self.last), "an objective knows its Hessian only where it was last evaluated"
        return lambda step: (self.exaggeration * (self.jacobian(x) @ step) @ self.jacobian(x)).astype(np.float32)

    def reach(self, step):
        return float(np.abs(step).max())


def rosenbrock():
    return LeastSquares(
        lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), lambda x: np.array([[-20 * x[0], 10], [-1, 0]])
    )


def linear(exaggeration=1.0):
    matrix = np.random.default_rng(0).normal(size=(12, 6))
    return LeastSquares(lambda x: matrix @ (x - 1), lambda x: matrix, exaggeration)


def minimized(name, objective, start, iterations):
    values = []
    return optimizer(name)(objective, np.array(start, np.float32), Stopping(iterations, 0), values.append), values


@every_optimizer
def test_follows_a_curved_valley_downhill_all_the_way(name):
    x, values = minimized(name, rosenbrock(), [-1.2, 1], 80)
    np.testing.assert_allclose(x, 1, atol=1e-3)
    assert np.all(np.diff(values) <= 0)


@every_optimizer
@pytest.mark.parametrize("limit", [0, 3])
def test_keeps_to_the_iteration_limit(name, limit):
    assert len(minimized(name, rosenbrock(), [-1.2, 1], limit)[1]) == limit + 1


@every_optimizer
def test_stays_at_a_stationary_point(name):
    x, values = minimized(name, rosenbrock(), [1, 1], 10)
    assert (x.tolist(), values) == ([1, 1], [0])


@every_optimizer
def test_backs_away_from_where_the_function_is_undefined(name):
    objective = LeastSquares(lambda x: np.where(x < 0.3, x - 1, np.nan), lambda x: np.eye(1))
    assert 0.25 < minimized(name, objective, [0], 30)[0][0] < 0.3


def test_gauss_newton_solves_a_linear_problem_in_a_few_steps():
    np.testing.assert_allclose(minimized("gauss-newton", linear(), np.zeros(6), 4)[0], 1, atol=1e-2)


def test_gauss_newton_corrects_a_model_that_is_far_too_stiff():
    np.testing.assert_allclose(minimized("gauss-newton", linear(exaggeration=30), np.zeros(6), 12)[0], 1, atol=1e-2)


def test_conjugate_gradients_end_after_as_many_steps_as_there_are_eigenvalues():
    diagonal, target = np.tile(np.float32([1, 30, 900]), 5), np.ones(15, np.float32)
    np.testing.assert_allclose(conjugate_gradients(lambda x: diagonal * x, target), 1 / diagonal, rtol=1e-2)
    assert (target == 1).all()


def test_armijo_shortens_an_overshoot_and_refuses_to_climb():
    objective, x = linear(), np.zeros(6, np.float32)
    value, gradient = objective.evaluate(x)
    step = armijo(objective, x, value, -gradient, -gradient @ gradient)
    assert step.length < 1
    assert step.value <= value - 1e-4 * step.length * (gradient @ gradient)
    assert armijo(objective, x, value, gradient, gradient @ gradient) is None


def test_stops_once_the_gain_is_a_small_share_of_the_whole():
    assert Stopping(100).is_met([9, 1, 0.999, 0.998, 0.997])
    assert not Stopping(100).is_met([9, 1, 0.99, 0.98, 0.97])


def test_lbfgs_direction_is_that_of_the_dense_update():
    random, objective = np.random.default_rng(1), linear()
    points = random.normal(size=(7, 6)).astype(np.float32)
    gradients = np.array([objective.evaluate(x)[1] for x in points])
    memory = _Memory(gradients[0], pairs=3)
    for k in range(6):
        memory.remember(points[k], points[k + 1], gradients[k], gradients[k + 1])
    steps, changes = np.diff(points, axis=0)[-3:], np.diff(gradients, axis=0)[-3:]
    inverse = np.eye(6) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for s, y in zip(steps, changes, strict=True):
        left = np.eye(6) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(memory.direction(gradients[-1]), -inverse @ gradients[-1], atol=1e-4)

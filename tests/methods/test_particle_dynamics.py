import numpy as np
import pytest
from scipy import fft, special

from benchmarks.reproduce.particles import hamiltonian_errors
from regcli.methods.particles.direct import DirectSum
from regcli.methods.particles.dynamics import Rates
from regcli.methods.particles.green import TABLE_STEP, Green
from regcli.methods.particles.integrators import Shot, StepTooLong
from regcli.methods.particles.mesh import CELL, ParticleMesh
from regcli.methods.particles.velocity import Sources
from tests.derivatives import assert_adjoint, assert_taylor

COUNT, TESTS = 6, 9
INTEGRATORS = ["euler", "rk2", "midpoint"]
ENCOUNTER = np.array([[0, 1, -0.5], [0, -1, 0.5], [0, 0, -0.5], [0, 0, 0.5]])


def scatter(rows, ndim, seed, scale=1.0):
    return np.random.default_rng(seed).uniform(-scale, scale, (rows, 3)) * (np.arange(3) >= 3 - ndim)


def random_state(ndim, seed=0):
    return np.concatenate([scatter(COUNT, ndim, seed, 0.4), scatter(COUNT + TESTS, ndim, seed + 100)])


def random_sources(ndim, shifted):
    shifts, momenta = scatter(4 * shifted, ndim, 3), scatter(4 * shifted, ndim, 4)
    return Sources(scatter(COUNT, ndim, 1), scatter(COUNT, ndim, 2), shifts, momenta)


def slopes(function, points, step):
    """Central differences, as a new last axis."""
    return np.stack([(function(points + e) - function(points - e)) / (2 * step) for e in step * np.eye(3)], axis=-1)


def plain_derivatives(kernel, sources, targets, order):
    """The NumPy twin of a summation, from `kernel(targets, points)` alone."""

    def field(y):
        shifted = sources.points[: len(sources.shifts)]
        dipoles = -(slopes(lambda q: kernel(y, q), shifted, 1e-4) * sources.shifts).sum(axis=-1)
        return kernel(y, sources.points) @ sources.vectors + dipoles @ sources.momenta

    second = slopes(lambda y: slopes(field, y, 1e-4), targets, 1e-4).reshape(-1, 3, 9)
    return np.concatenate([field(targets)[..., None], slopes(field, targets, 1e-4), second][: order + 1], axis=-1)


def gaussian(targets, points):
    return np.exp(-np.square(targets[:, None] - points).sum(axis=-1))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("order", [3, 4, 8])
def test_sobolev_kernel_is_the_matern_function(ndim, order):
    table, nu = Green(ndim, order).table[20:], order - ndim / 2
    r = TABLE_STEP * np.arange(20, 20 + len(table))
    scaled = r * np.sqrt(4 * order)
    assert np.abs(table[:, 0] - scaled**nu * special.kv(nu, scaled) / 2 ** (nu - 1) / special.gamma(nu)).max() < 1e-6
    for column in (0, 1):
        assert np.allclose((np.gradient(table[:, column], r) / r)[1:-1], table[1:-1, column + 1], 2e-3, 1e-6)


def test_sobolev_kernel_tends_to_the_gaussian():
    assert np.abs(Green(3, 100).table[:, 0] - Green(3).table[:, 0]).max() < 0.015


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("shifted", "order"), [(0, 0), (0, 2), (1, 1)])
def test_direct_sum_matches_numpy(ndim, shifted, order):
    sources, targets = random_sources(ndim, shifted), scatter(TESTS, ndim, 5)
    found = DirectSum(Green(ndim)).velocity(sources)(targets, order)
    assert found == pytest.approx(plain_derivatives(gaussian, sources, targets, order), abs=1e-5)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("shifted", "order"), [(0, 0), (0, 2), (1, 1)])
def test_mesh_matches_numpy(ndim, shifted, order):
    sources, targets = random_sources(ndim, shifted), scatter(TESTS, ndim, 5)
    mesh = ParticleMesh(Green(ndim), sources.points)

    def modes(points):
        """The cosine coefficients of each point's B-spline."""
        along = []
        for offsets, n in zip((points - mesh._origin).T / CELL, mesh._gains.shape, strict=True):
            t = np.abs(offsets[:, None] - np.arange(n))
            weights = (np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6 if n > 1 else np.ones_like(t)
            along.append(fft.dct(weights, norm="ortho"))
        return np.einsum("iz,iy,ix->izyx", *along).reshape(len(points), mesh._gains.size)

    expected = plain_derivatives(lambda y, q: modes(y) * mesh._gains.ravel() @ modes(q).T, sources, targets, order)
    assert mesh.velocity(sources)(targets, order) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("order", "tolerance"), [(None, 0.01), (4, 0.06)])
def test_the_mesh_kernel_is_close_to_the_true_one(ndim, order, tolerance):
    green, sources = Green(ndim, order), Sources.plain(scatter(1, ndim, 1), scatter(1, ndim, 2))
    targets = np.concatenate([scatter(200, ndim, 5, 2), scatter(20, ndim, 6, 30)])
    exact = DirectSum(green).velocity(sources)(targets, 0)
    found = ParticleMesh(green, scatter(9, ndim, 1)).velocity(sources)(targets, 0)
    assert np.abs(found - exact).max() < tolerance * np.abs(sources.vectors).max()


def test_rates_are_hamiltons_equations():
    state = random_state(3)
    p, q, x = np.split(state, [COUNT, 2 * COUNT])
    kernel = gaussian(q, q)
    forces = (2 * (p @ p.T * kernel)[..., None] * (q[:, None] - q)).sum(axis=1)
    expected = np.concatenate([forces, kernel @ p, gaussian(x, q) @ p])
    assert Rates(DirectSum(Green(3)), COUNT, state).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("on_mesh", [False, True])
@pytest.mark.parametrize("green", [Green(2), Green(3), Green(2, 3), Green(3, 4)], ids=str)
def test_shot_has_an_exact_adjoint_and_tangent(integrator, on_mesh, green):
    state, weights, change = (random_state(green.ndim, seed) for seed in range(3))
    summation = ParticleMesh(green, state[COUNT:]) if on_mesh else DirectSum(green)

    def function(state):
        shot = Shot(summation, COUNT, state, integrator, steps=2)
        return np.vdot(shot.end, weights), shot.adjoint(weights)

    assert_taylor(function, state, 0.05 * change)
    shot = Shot(summation, COUNT, state, integrator, steps=2)
    assert_adjoint(shot.tangent, shot.adjoint, change, weights)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk2", 2), ("midpoint", 2)])
def test_order_of_convergence(integrator, order):
    ends = [Shot(DirectSum(Green(3)), COUNT, random_state(3), integrator, steps).end for steps in (8, 16, 32)]
    coarse, fine = np.linalg.norm(np.diff(ends, axis=0), axis=(1, 2))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_midpoint_is_symplectic_and_rk2_is_not():
    form = np.kron([[0, 1], [-1, 0]], np.eye(6))

    def defect(integrator):
        shot = Shot(DirectSum(Green(3)), 2, ENCOUNTER, integrator, steps=3)
        derivative = np.array([shot.tangent(unit.reshape(4, 3)).ravel() for unit in np.eye(12)])
        return np.abs(derivative @ form @ derivative.T - form).max()

    assert defect("midpoint") < 1e-5 < 1e-2 < defect("rk2")


def test_midpoint_conserves_the_hamiltonian_where_euler_drifts():
    assert max(hamiltonian_errors("midpoint", 30)) < 1e-3 < 0.05 < hamiltonian_errors("euler", 30)[-1]


def test_midpoint_says_when_a_step_is_too_long():
    with pytest.raises(StepTooLong):
        Shot(DirectSum(Green(2)), COUNT, random_state(2), "midpoint", steps=1, duration=8)

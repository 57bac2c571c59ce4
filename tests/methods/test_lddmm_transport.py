import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from regcli.core import threads
from regcli.core.arrays import as_float32
from regcli.core.grid import Grid
from regcli.core.jacobian import jacobian_determinant
from regcli.methods.lddmm.characteristics import SemiLagrangian
from regcli.methods.lddmm.eulerian import Eulerian
from regcli.methods.lddmm.flow import Flow, Route, Transport, conserved_density
from tests.derivatives import assert_adjoint, assert_taylor

SCHEMES = ["semi-lagrangian", "upwind", "weno5"]
SHAPES = [(1, 14, 17), (7, 9, 11), (2, 3, 8)]


def smooth(count, shape, size, seed):
    values = gaussian_filter(np.random.default_rng(seed).normal(size=(count, *shape)), (0, 2, 2, 2))
    return (size * values / np.abs(values).max()).astype(np.float32)


def weno_twin(a, b, c, d, e):
    estimates = [(2 * a - 7 * b + 11 * c) / 6, (-b + 5 * c + 2 * d) / 6, (2 * c + 5 * d - e) / 6]
    roughness = [
        13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4,
        13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4,
        13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4,
    ]
    weights = [ideal / (1e-6 + each) ** 2 for ideal, each in zip((0.1, 0.6, 0.3), roughness, strict=True)]
    return sum(w * e for w, e in zip(weights, estimates, strict=True)) / sum(weights)


def rate_twin(state, move, weno, conservative):
    rate = np.zeros(state.shape)
    for axis in np.flatnonzero(np.array(state.shape[1:]) > 1):
        padded = np.pad(np.moveaxis(state, axis + 1, -1), [(0, 0)] * 3 + [(3, 3)], "edge")
        flow = np.moveaxis(move[axis], axis, -1)
        if conservative:
            flow = np.pad(flow, [(0, 0), (0, 0), (1, 1)], "edge")
            flow = (flow[..., 1:] + flow[..., :-1]) / 2
        values = padded if conservative else np.diff(padded)
        taps = [values[..., k : k + flow.shape[-1]] for k in range(6)]
        left, right = (weno_twin(*taps[:5]), weno_twin(*taps[:0:-1])) if weno else taps[2:4]
        product = flow * np.where(flow > 0, left, right)
        rate -= np.moveaxis(np.diff(product) if conservative else product, -1, axis + 1)
    return rate


def eulerian_twin(state, move, weno, count, of_map=False, conservative=False):
    def euler(s):
        return s + rate_twin(s, move / count, weno, conservative) - (move / count if of_map else 0)

    state = state.astype(float)
    for _ in range(count):
        state = state / 3 + 2 / 3 * euler(3 / 4 * state + euler(euler(state)) / 4) if weno else euler(state)
    return state


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("of_map", [False, True])
def test_semi_lagrangian_step_matches_its_twin(shape, of_map):
    state, move = smooth(3 if of_map else 2, shape, 1, 0), smooth(3, shape, 3, 1)
    expected = [map_coordinates(each, np.indices(shape) - move, order=1, mode="nearest") for each in state]
    np.testing.assert_allclose(
        SemiLagrangian(of_map).advance(state, move), np.array(expected) - (move if of_map else 0), atol=1e-5
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weno", [False, True])
def test_eulerian_steps_match_their_twins(shape, weno):
    state, move = smooth(3, shape, 1, 0), smooth(3, shape, 2, 1)
    count = Eulerian(False, weno, 0.8).substeps(move)
    assert np.abs(move[np.array(shape) > 1]).sum(axis=0).max() / count <= 0.8
    for of_map in (False, True):
        found = Eulerian(of_map, weno, 0.8).advance(state, move)
        np.testing.assert_allclose(found, eulerian_twin(state, move, weno, count, of_map), atol=2e-5)
    found = Eulerian(False, weno, 0.8).conserve(state, move)
    np.testing.assert_allclose(found, eulerian_twin(state, move, weno, count, conservative=True), atol=2e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_adjoint_of_the_linear_schemes(scheme, shape):
    moves = [smooth(3, shape, 2.5, seed) for seed in (1, 2)]
    transport = Transport(scheme, 0.8, False, moves)
    x, y = np.random.default_rng(0).normal(size=(2, 2, *shape)).astype(np.float32)
    assert_adjoint(lambda state: transport.forward(state, moves), lambda back: transport.backward(back)[0], x, y)


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("of_map", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_gradients_for_state_and_moves(scheme, of_map, shape):
    x = np.stack([smooth(3, shape, 1.5, seed) for seed in range(3)])
    target, transport = smooth(3, shape, 1, 3), Transport(scheme, 0.8, of_map, x[1:])

    def cost(x):
        miss = transport.forward(x[0], x[1:]) - target
        of_state, of_moves = transport.backward(miss)
        return 0.5 * np.sum(miss.astype(float) ** 2), np.stack([of_state, *of_moves])

    gradient = cost(x)[1]
    # The stencil changes where a move is a whole number of cells, so the test stays clear of those.
    clear = np.abs(x - np.round(x)) > 0.08
    for part in range(3):
        direction = np.zeros_like(x)
        direction[part] = 0.05 * gradient[part] / np.abs(gradient[part]).max() + smooth(3, shape, 0.02, 4)
        assert_taylor(cost, x, direction * clear if part else direction)


def test_weno_adjoint_follows_the_weights_at_edges():
    random = np.random.default_rng(0)
    state, probe, direction = random.normal(size=(3, 1, 1, 6, 9)).astype(np.float32)
    move, scheme = smooth(3, (1, 6, 9), 0.5, 1), Eulerian(False, True, 0.8)
    ends = [eulerian_twin(state + step * direction.astype(float), move, True, 1) for step in (1e-6, -1e-6)]
    expected = np.vdot(ends[0] - ends[1], probe) / 2e-6
    assert np.vdot(scheme.retreat(state, move, probe)[0], direction) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_adjoint_conserves_mass(scheme):
    shape = (7, 9, 11)
    moves, mass = [smooth(3, shape, 3, seed) for seed in (1, 2)], 1 + smooth(1, shape, 1, 3)
    transport = Transport(scheme, 0.8, False, moves)
    transport.forward(smooth(1, shape, 1, 0), moves)
    earlier, _ = transport.backward(mass)
    assert np.abs(earlier - mass).max() > 0.5
    assert earlier.sum(dtype=float) == pytest.approx(mass.sum(dtype=float), rel=1e-6)


@pytest.mark.parametrize(("weno", "order"), [(False, 1), (True, 5)])
@pytest.mark.parametrize("speed", [0.25, -0.25])
def test_order_on_a_smooth_profile(weno, order, speed):
    """The twin goes on to where float32 has no digits left; the kernel must have its error until there."""
    errors = []
    for n in (32, 64, 128):
        x = np.linspace(-1, 2, 3 * n + 1).reshape(1, 1, 1, -1)
        move, sine = np.zeros((3, *x.shape[1:])), np.sin(2 * np.pi * x)
        move[2] = speed * n
        found = [
            eulerian_twin(sine, move, weno, 5 * n),
            Eulerian(False, weno, 0.05).advance(*map(as_float32, (sine, move))),
        ]
        twin, kernel = np.abs(found - np.sin(2 * np.pi * (x - speed)))[..., n : 2 * n].mean(axis=-1).ravel()
        assert kernel == pytest.approx(twin, rel=0.01, abs=1e-6)
        errors.append(twin)
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "tolerance"), [("weno5", 0.02), ("upwind", 0.15)])
def test_conservation_law_gives_the_jacobian_of_the_map(scheme, tolerance):
    grid = Grid.regular((60, 60))
    offsets = np.indices(grid.shape) - np.array([0, 27, 31]).reshape(3, 1, 1, 1)
    bump = np.exp(-(offsets**2).sum(axis=0) / 150)
    swell, drift = 0.25 * offsets * bump, np.array([0, 2, -1]).reshape(3, 1, 1, 1) * bump
    flow = Flow(np.array([swell, drift], np.float32), np.array([0.5, 0.5]), grid)
    shifts = Transport("weno5", 0.8, True, flow.moves).forward(np.zeros_like(flow.moves[0]), flow.moves)
    expected = jacobian_determinant(shifts[::-1], grid)
    assert expected.min() < 0.7
    np.testing.assert_allclose(conserved_density(flow, scheme, 0.8), expected, atol=tolerance)


def test_a_route_backwards_undoes_the_route_forwards():
    moves = np.stack([smooth(3, (1, 30, 30), 0.7, seed) for seed in range(3)])
    there_and_back = Route(0, 3).along(moves) + Route(3, 0).along(moves)
    shifts = Transport("weno5", 0.8, True, there_and_back).forward(np.zeros_like(moves[0]), there_and_back)
    assert np.abs(shifts[..., 4:-4, 4:-4]).max() < 0.02


@pytest.mark.parametrize("scheme", SCHEMES)
def test_threads_do_not_change_the_result(scheme):
    shape, results = (24, 24, 24), []
    state, move = smooth(3, shape, 1, 0), smooth(3, shape, 4 if scheme == "semi-lagrangian" else 0.3, 1)
    try:
        for count in (1, 5):
            threads.set_thread_count(count)
            transport = Transport(scheme, 0.8, True, [move])
            later = transport.forward(state, [move])
            earlier, (of_move,) = transport.backward(later)
            results.append([later, earlier, of_move])
    finally:
        threads.set_thread_count(None)
    np.testing.assert_array_equal(*results)

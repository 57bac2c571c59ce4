"""What holds for every distance."""

from dataclasses import replace

import numpy as np
import pytest

from regcli.core.threads import set_thread_count
from regcli.distances import DISTANCE_NAMES
from tests.derivatives import assert_adjoint, assert_taylor
from tests.distances.cases import GEOMETRIES, distance, evaluated, reference, texture

every_distance = pytest.mark.parametrize("name", DISTANCE_NAMES)


@pytest.fixture(params=GEOMETRIES)
def pair(request):
    return reference(*GEOMETRIES[request.param])


@every_distance
def test_gradient(name, pair):
    built = distance(name, pair)
    gradient = evaluated(built, pair.warped)[1]
    direction = 0.02 * gradient / np.abs(gradient).max() + 0.03 * (texture(gradient.shape, 3) - 0.5)
    assert_taylor(lambda warped: evaluated(built, warped), pair.warped, direction)


@every_distance
def test_equal_images_are_a_stationary_zero(name, pair):
    value_apart, gradient_apart = evaluated(distance(name, pair), pair.warped)
    value, gradient = evaluated(distance(name, replace(pair, warped=pair.fixed)), pair.fixed)
    assert abs(value) < 1e-3 * value_apart
    assert np.abs(gradient).max() < 1e-3 * np.abs(gradient_apart).max()


@pytest.mark.parametrize("name", ["mi", "ngf", "nhf", "nghf", "mind"])
def test_inverted_contrast_changes_nothing(name, pair):
    value, gradient = evaluated(distance(name, pair), pair.warped)
    inverted = replace(pair, warped=1 - pair.warped)
    other_value, other_gradient = evaluated(distance(name, inverted), inverted.warped)
    assert other_value == pytest.approx(value, rel=1e-3)
    np.testing.assert_allclose(-other_gradient, gradient, atol=2e-3 * np.abs(gradient).max())


@pytest.mark.parametrize("name", ["ngf", "nhf", "nghf", "mind"])
def test_the_automatic_edge_follows_the_contrast(name, pair):
    faint = replace(pair, warped=0.1 * pair.warped)
    expected = evaluated(distance(name, pair), pair.warped)[0]
    assert evaluated(distance(name, faint), faint.warped)[0] == pytest.approx(expected, rel=1e-3)


@every_distance
def test_voxels_far_from_any_weight_do_not_count(name):
    pair = reference(*GEOMETRIES["2d"])
    pair.weight[..., 12:] = 0
    spoiled = pair.warped.copy()
    spoiled[..., 16:] = 0.95
    value, gradient = evaluated(distance(name, replace(pair, warped=spoiled)), spoiled)
    assert value == pytest.approx(evaluated(distance(name, pair), pair.warped)[0], rel=1e-5)
    assert not gradient[..., 16:].any()


@every_distance
@pytest.mark.parametrize("blank", ["fixed", "warped", "weight"])
def test_nothing_to_compare_stays_finite(name, blank):
    shape, spacing = GEOMETRIES["thick"]
    pair = reference(shape, spacing, **{blank: np.zeros(shape, np.float32)})
    built = distance(name, pair)
    value, gradient = evaluated(built, pair.warped)
    assert np.isfinite([value, gradient.sum(), built.hessian(pair.warped)(texture(shape, 3)).sum()]).all()


@every_distance
def test_hessian_is_symmetric_and_positive_semidefinite(name, pair):
    product = distance(name, pair).hessian(pair.warped)
    a, b = np.random.default_rng(4).normal(size=(2, *pair.fixed.shape)).astype(np.float32)
    assert_adjoint(product, product, a, a + b)
    # Ones and the image itself are where the invariant distances have no curvature.
    probes = np.array([a, b, np.ones_like(a), pair.warped, pair.fixed, texture(a.shape, 5)])
    products = np.array([product(probe) for probe in probes])
    assert products.dtype == np.float32
    eigenvalues = np.linalg.eigvalsh(np.tensordot(probes.astype(float), products, [(1, 2, 3)] * 2))
    assert eigenvalues[0] > -1e-5 * eigenvalues[-1]


@every_distance
def test_hessian_is_the_curvature_at_equal_images(name, pair):
    built = distance(name, replace(pair, warped=pair.fixed))
    change = 0.002 * np.random.default_rng(4).normal(size=pair.fixed.shape).astype(np.float32)
    measured = np.vdot(evaluated(built, pair.fixed + change)[1] - evaluated(built, pair.fixed - change)[1], change) / 2
    modelled = np.vdot(built.hessian(pair.fixed)(change), change)
    # The model of mi is only a diagonal, and that of lncc leaves out that each window is blind to gain.
    assert modelled == pytest.approx(measured, rel={"mi": 0.4, "lncc": 0.15}.get(name, 0.03))


@every_distance
def test_hessian_outlives_later_evaluations(name):
    pair = reference(*GEOMETRIES["3d"])
    built, buffer = distance(name, pair), pair.warped.copy()
    product = built.hessian(buffer)
    before = product(pair.fixed)
    buffer[...] = texture(buffer.shape, 3)
    evaluated(built, buffer)
    np.testing.assert_array_equal(product(pair.fixed), before)


@every_distance
@pytest.mark.parametrize("shape", [(23, 50, 61), (1, 250, 270)])
def test_thread_count_changes_no_bit(name, shape):
    pair, results = reference(shape, (1, 1, 1)), []
    try:
        for threads in (1, 3):
            set_thread_count(threads)
            built = distance(name, pair)
            results.append((*evaluated(built, pair.warped), built.hessian(pair.warped)(pair.fixed)))
    finally:
        set_thread_count(None)
    np.testing.assert_equal(*results)

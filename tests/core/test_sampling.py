import numpy as np
import pytest
from scipy import ndimage

from regcli.core.filters import gaussian
from regcli.core.grid import Grid
from regcli.core.image import Image
from regcli.core.interpolation import sample
from regcli.core.pyramid import automatic_shrinks, level_grid, shrink_image
from regcli.core.resample import resample
from regcli.core.separable import SeparableMap
from tests.phantoms import centred_grid

RANDOM = np.random.default_rng(0)
SHAPES = [(5, 6, 7), (1, 9, 8), (2, 3, 30)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("name", "order", "mode"), [("nearest", 0, "nearest"), ("linear", 1, "nearest"), ("cubic", 3, "mirror")]
)
def test_interpolation_matches_scipy(shape, name, order, mode):
    volume = RANDOM.random(shape, np.float32)
    points = RANDOM.uniform(-1, shape, (500, 3)).astype(np.float32)
    inside = np.all((points >= -0.5) & (points < np.array(shape) - 0.5), axis=1)
    expected = np.where(inside, ndimage.map_coordinates(volume, points.T, order=order, mode=mode), -7)
    assert np.allclose(sample(volume, points.T, name, -7), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["nearest", "linear", "cubic"])
def test_wild_positions_read_only_the_volume(name):
    points = np.array([[np.nan, np.inf, -np.inf, 1e30]] * 3)
    assert np.allclose(sample(np.full((3, 3, 3), 2, np.float32), points, name), 2)


def test_nearest_keeps_huge_labels():
    labels = np.full((1, 2, 2), 2**62 + 1, np.uint64)
    assert sample(labels, np.array([[0, 0], [0, 9], [0, 0]]), "nearest", 0).tolist() == [2**62 + 1, 0]


@pytest.mark.parametrize("name", ["nearest", "linear", "cubic"])
def test_missing_data_is_filled_and_does_not_spread(name):
    data = np.full((1, 20, 20), 50, np.float32)
    data[0, 8:10, 8:10] = np.nan
    out = resample(Image(data, Grid.regular((20, 20))), Grid.regular((19, 19), 1, (0.3, 0.3, 0)), None, name, -1).data
    assert np.allclose(out, np.nan_to_num(data, nan=-1)[:, :19, :19], atol=0.2)


@pytest.mark.parametrize("shape", SHAPES)
def test_gaussian_matches_scipy(shape):
    values = RANDOM.random((2, *shape), np.float32)
    expected = ndimage.gaussian_filter(values, (0, 1, 2, 0.7), truncate=3)
    assert np.allclose(gaussian(values, (1, 2, 0.7)), expected, atol=1e-5)


def test_separable_map_matches_scipy_and_its_adjoint():
    positions = [RANDOM.uniform(-1, 6, n) for n in (4, 11, 9)]
    prolong = SeparableMap.linear(positions, (5, 6, 7))
    coarse, fine = RANDOM.random((5, 6, 7), np.float32), RANDOM.random((4, 11, 9), np.float32)
    expected = ndimage.map_coordinates(coarse, np.meshgrid(*positions, indexing="ij"), order=1, mode="nearest")
    assert np.allclose(prolong(coarse), expected, atol=1e-5)
    assert np.vdot(prolong(coarse), fine) == pytest.approx(np.vdot(coarse, prolong.adjoint(fine)), rel=1e-5)


@pytest.mark.parametrize("pyramid", ["gaussian", "average", "spline"])
def test_pyramid_keeps_a_ramp_in_place(orientation, pyramid):
    grid = centred_grid((31, 40, 45), 1, orientation)
    coarse = shrink_image(Image(grid.points() @ (1, 2, 3), grid), 3, pyramid)
    inner = (slice(2, -2),) * 3
    assert np.allclose(coarse.data[inner], (coarse.grid.points() @ (1, 2, 3))[inner], atol=0.2)


def test_average_pyramid_is_the_block_mean():
    data = RANDOM.random((1, 16, 24), np.float32)
    coarse = shrink_image(Image(data, Grid.regular((16, 24))), 2, "average")
    assert np.allclose(coarse.data, data.reshape(1, 8, 2, 12, 2).mean(axis=(2, 4)), atol=1e-6)


def test_levels_become_isotropic_and_keep_thin_axes():
    assert level_grid(Grid.regular((60, 200, 200), (4, 1, 1)), 4).shape == (60, 50, 50)
    assert level_grid(Grid.regular((3, 200, 200)), 8).shape == (3, 25, 25)
    assert automatic_shrinks(Grid.regular((3, 200, 200))) == [8, 4, 2, 1]


@pytest.mark.parametrize(("air", "background"), [(-1024, -1024), (0, 0), (12, 0)])
def test_background(air, background):
    data = np.full((9, 9, 9), air, np.int16)
    data[:, 2:7, 2:7] = 300
    assert Image(data, Grid.regular(data.shape)).background == background

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regcli.core.grid import Grid, affine_matrix
from regcli.core.inversion import invert, invert_points
from regcli.core.jacobian import jacobian_determinant
from regcli.core.transform import Field, Transform
from regcli.topology.cells import CellCounts, Cells, count_cells
from tests.phantoms import centred_grid, rotation, wave

AFFINE = affine_matrix(rotation(40, (1, 0, 1)) @ np.diag([1.1, 0.9, 1.2]), (500, -20, 3))


def displacement_of(move, grid):
    return np.moveaxis(move(grid.points()) - grid.points(), -1, 0).astype(np.float32)


def bent(grid, amplitude=2.0):
    return Transform(AFFINE, Transform.from_displacement(displacement_of(wave(amplitude), grid), grid, np.eye(4)).field)


@given(
    st.tuples(*[st.integers(1, 9)] * 3),
    st.tuples(*[st.floats(0.1, 8)] * 3),
    st.floats(-180, 180),
    st.tuples(*[st.floats(-900, 900)] * 3),
)
def test_grid_conversions_and_derived_grids_agree(shape, spacing, degrees, origin):
    grid = Grid(shape, affine_matrix(rotation(degrees, (3, 1, 2)) * spacing, origin))
    assert np.allclose(grid.to_index(grid.points()), np.moveaxis(np.indices(shape), 0, -1), atol=1e-8)
    assert np.allclose(grid.spacing, spacing)
    assert grid.contains(grid.corners()).all()
    assert not grid.contains(grid.to_world([-0.6, 0, 0]))
    assert np.allclose(grid.resized((2, 3, 4)).centre, grid.centre)
    nodes = grid.nodes(2)
    for along, n in zip(grid.positions_in(nodes), nodes.shape, strict=True):
        assert along[0] == 0
        assert n - 2 < along[-1] <= n - 1


def test_scaling_has_its_jacobian_everywhere(orientation):
    grid = centred_grid((5, 6, 7), (3, 1, 0.7), orientation)
    scaling = Transform(affine_matrix(1.1 * np.eye(3), (4, 5, 6)))
    assert np.allclose(jacobian_determinant(scaling.displacement(grid), grid), 1.331, atol=1e-5)


def test_scaling_in_2d(orientation):
    grid = centred_grid((6, 7), (1, 0.7), orientation)
    scaling = Transform(np.diag([1.1, 1.1, 1, 1]))
    assert np.allclose(jacobian_determinant(scaling.displacement(grid), grid), 1.21, atol=1e-5)


def test_jacobian_matches_numpy(orientation):
    grid = centred_grid((5, 6, 7), (3, 1, 2), orientation)
    u = np.random.default_rng(0).normal(size=(3, *grid.shape)).astype(np.float32)
    slopes = np.moveaxis(np.array(np.gradient(u, axis=(1, 2, 3))), (1, 0), (-2, -1)) @ grid.world_to_index[:3, :3]
    assert np.allclose(jacobian_determinant(u, grid), np.linalg.det(np.eye(3) + slopes), atol=1e-4)


def test_displacement_indices_and_points_describe_one_map(orientation):
    transform = bent(centred_grid((12, 14, 16), 3, orientation))
    grid, target = centred_grid((5, 6, 7), 2.5, "LAS"), centred_grid((4, 4, 4), (1, 2, 3), "oblique")
    points = grid.points().reshape(-1, 3)
    mapped = transform.map_points(points)
    assert np.allclose(mapped, Transform(AFFINE).map_points(wave()(points)), atol=0.1)
    assert np.allclose(transform.displacement(grid).reshape(3, -1).T, mapped - points, atol=1e-3)
    assert np.allclose(transform.indices(grid, target).reshape(3, -1).T, target.to_index(mapped), atol=1e-3)


def test_linear_part_of_a_displacement_is_found(orientation):
    grid = centred_grid((12, 14, 16), 3, orientation)
    found = Transform.from_displacement(Transform(AFFINE).displacement(grid), grid)
    assert np.allclose(found.affine, AFFINE, atol=1e-4)
    assert np.abs(found.field.vectors).max() < 1e-3


def test_composition(orientation):
    grid = centred_grid((12, 14, 16), 3, orientation)
    first = bent(grid)
    second = bent(centred_grid((20, 20, 20), 4, "RAS", centre=AFFINE[:3, 3]))
    points = grid.points().reshape(-1, 3)
    expected = second.map_points(first.map_points(points))
    assert np.allclose(first.then(second, grid).map_points(points), expected, atol=1e-3)


@pytest.mark.parametrize("amplitude", [2, 6])
def test_inverse_undoes_the_transform(orientation, amplitude):
    grid = centred_grid((24, 28, 32), 1.5, orientation)
    transform = bent(grid, amplitude)
    points = np.random.default_rng(0).uniform(-40, 40, (300, 3))
    assert np.allclose(invert_points(transform, transform.map_points(points)), points, atol=5e-3)
    moving = centred_grid((10, 11, 12), 4, "LAS", centre=AFFINE[:3, 3])
    targets = moving.points().reshape(-1, 3)
    assert np.allclose(transform.map_points(invert(transform, moving).map_points(targets)), targets, atol=5e-3)


def test_field_is_constant_beyond_its_grid():
    grid = Grid.regular((2, 2, 2))
    vectors = np.zeros((3, 2, 2, 2), np.float32)
    vectors[2, :, :, 1] = 3
    assert np.allclose(Transform(field=Field(vectors, grid)).map_points([[9, 0, 0]]), [[12, 0, 0]])


def test_cell_margins_match_numpy():
    u = np.random.default_rng(1).normal(0, 0.3, (3, 4, 5, 6)).astype(np.float32)
    y = np.moveaxis(u + np.indices(u.shape[1:]), 0, -1)
    at = {c: y[c[0] : c[0] + 3, c[1] : c[1] + 4, c[2] : c[2] + 5] for c in itertools.product((0, 1), repeat=3)}

    def relative_volume(apex, *others):
        spanned = np.linalg.det(np.stack([at[other] - at[apex] for other in others], axis=-2))
        return spanned / np.linalg.det(np.subtract(others, apex))

    corner = {c: relative_volume(c, *[o for o in at if np.abs(np.subtract(o, c)).sum() == 1]) for c in at}
    splits = [
        np.min([corner[c] for c in at if sum(c) % 2 == p] + [relative_volume(*[c for c in at if sum(c) % 2 != p])], 0)
        for p in (0, 1)
    ]
    assert np.allclose(Cells(u.shape[1:], np.eye(3)).margins(u), np.min(list(corner.values()), axis=0), atol=1e-5)
    assert np.allclose(Cells(u.shape[1:], np.eye(3), concave=True).margins(u), np.max(splits, axis=0), atol=1e-5)


@pytest.mark.parametrize(
    ("move", "counts"),
    [((-0.4, -0.4), (1, 0, 0)), ((-0.8, -0.8), (0, 1, 0)), ((-1.5, -1.5), (0, 0, 1)), ((np.nan, 0), (0, 0, 1))],
)
def test_a_square_with_one_corner_pushed_in(move, counts):
    u = np.zeros((3, 1, 2, 2), np.float32)
    u[:2, 0, 1, 1] = move
    assert count_cells(u, Grid.regular((2, 2))) == CellCounts(*counts)

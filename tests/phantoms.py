"""Images defined by a formula in world space, so that any grid or known warp samples them exactly."""

import numpy as np

from regcli.core.grid import Grid, affine_matrix
from regcli.core.image import Image


def rotation(degrees, axis=(0, 0, 1)):
    unit = np.asarray(axis) / np.linalg.norm(axis)
    cross = np.cross(np.eye(3), unit)
    angle = np.radians(degrees)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def centred_grid(shape, spacing=1.0, orientation="LPS", centre=(0, 0, 0)):
    """A grid for an array of 2 or 3 axes, around `centre`."""
    plain = Grid.regular(shape, spacing)
    turn = {
        "LPS": np.eye(3),
        "RAS": np.diag([-1, -1, 1]),
        "LAS": np.diag([1, -1, 1]),
        "oblique": rotation(25, (0, 0, 1) if len(shape) == 2 else (1, 2, 3)),
    }[orientation]
    return Grid(plain.shape, affine_matrix(turn, centre - turn @ plain.centre) @ plain.matrix, plain.ndim)


def head_values(points):
    """A lopsided, textured ellipsoid with radii of 24, 30 and 20 mm, on a zero background; values up to about 1000."""
    points = np.asarray(points, float)
    random = np.random.default_rng(7)
    waves = random.normal(size=(24, 3))
    waves *= random.uniform(0.15, 0.55, (24, 1)) / np.linalg.norm(waves, axis=1, keepdims=True)
    texture = np.tanh(np.sin(points @ waves.T + random.uniform(0, 6.3, 24)).sum(axis=-1) / 3)
    spot = np.exp(-np.sum((points - (10, -12, 0)) ** 2, axis=-1) / 40)
    depth = np.clip((1 - np.linalg.norm(points / (24, 30, 20), axis=-1)) * 8, 0, 1)
    return depth**2 * (3 - 2 * depth) * (500 + 250 * texture + 300 * spot)


def head(grid, move=None):
    """The phantom at `move(x)`. Registering this as fixed to the plain phantom should find `move`."""
    points = grid.points()
    return Image(head_values(points if move is None else move(points)).astype(np.float32), grid)


def wave(amplitude=2.0, ndim=3):
    """A smooth invertible warp of world points, for `head`."""

    def move(points):
        x, y, z = np.moveaxis(np.asarray(points, float), -1, 0)
        shift = [np.sin(y / 10 + z / 17), np.cos(x / 9 - z / 19), np.sin(x / 13 + y / 15) * (ndim == 3)]
        return points + amplitude * np.stack(shift, axis=-1)

    return move

"""Each distance against its formula in plain NumPy and float64, in value and in slope. `lncc` has its own file."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import correlate1d

from tests.distances.cases import GEOMETRIES, distance, evaluated, reference

EDGE, BINS = 0.05, 9


def ssd(w, pair):
    return 0.5 * np.mean(pair.weight * (pair.gain * w + pair.offset - pair.fixed) ** 2)


def ncc(w, pair):
    moments = np.cov(pair.fixed.ravel(), w.ravel(), aweights=pair.weight.ravel(), bias=True)
    return 1 - moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])


def mi(w, pair):
    def windows(image):
        t = np.abs(np.clip(image, 0, 1).reshape(-1, 1) * (BINS - 1) - np.arange(-1, BINS + 1))
        return (np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6

    def information(a, b):
        joint = windows(a).T @ (windows(b) * pair.weight.reshape(-1, 1)) / pair.weight.sum(dtype=float)
        seen = joint > 0
        return np.sum(joint[seen] * np.log(joint[seen] / np.outer(joint.sum(axis=1), joint.sum(axis=0))[seen]))

    return 1 - information(pair.fixed, w) / np.sqrt(information(pair.fixed, pair.fixed) * information(w, w))


def alignment(w, pair, order):
    def normals(image):
        features = [np.pad(image.astype(float), 2, "symmetric")]
        for _ in range(order):
            features = [np.gradient(each, pair.spacing[axis], axis=axis) for each in features for axis in range(3)]
        features = np.array(features)[:, 2:-2, 2:-2, 2:-2]
        return features / np.sqrt(np.square(features).sum(axis=0) + EDGE**2)

    def agreement(a, b):
        return np.mean(pair.weight * (normals(a) * normals(b)).sum(axis=0) ** 2)

    own = agreement(pair.fixed, pair.fixed)
    return own - agreement(pair.fixed, w) * np.sqrt(own / agreement(w, w))


def mind(w, pair):
    active = np.array(w.shape) > 1
    steps = [np.array(step) for step in itertools.product((-1, 0, 1), repeat=3) if not np.any(step * ~active)]
    faces = [step for step in steps if np.abs(step).sum() == 1]
    if active.all() and pair.spacing.max() < 1.6:
        pairs = [(a, b) for a, b in itertools.combinations(faces, 2) if a @ b == 0]
    else:
        across = np.argmax(np.where(active, pair.spacing, np.inf))
        diagonals = [step for step in steps if np.abs(step).sum() == 2 and not step[across]]
        pairs = [(0 * step, step) for step in faces + diagonals]

    def descriptors(image):
        padded, distances = np.pad(image.astype(float), 2, "edge"), []
        for a, b in pairs:
            squares = (np.roll(padded, -a, (0, 1, 2)) - np.roll(padded, -b, (0, 1, 2))) ** 2
            for axis in range(3):
                taps = np.exp(-0.5 * (np.arange(-1, 2) * pair.spacing[axis]) ** 2)
                squares = correlate1d(squares, taps / taps.sum(), axis)
            distances.append(squares[2:-2, 2:-2, 2:-2] / np.square((a - b) * pair.spacing).sum())
        return (1 - np.array(distances) / (np.mean(distances, axis=0) + EDGE**2) / 16) ** 16

    return 0.5 * np.mean(pair.weight * (descriptors(w) - descriptors(pair.fixed)) ** 2)


TWINS = {
    "ssd": ({}, ssd),
    "ncc": ({}, ncc),
    "mi": ({"bins": BINS}, mi),
    "ngf": ({"edge": EDGE}, lambda w, pair: alignment(w, pair, 1)),
    "nhf": ({"edge": EDGE}, lambda w, pair: alignment(w, pair, 2)),
    "nghf": (
        {"edge": EDGE, "hessian_edge": EDGE},
        lambda w, pair: 0.8 * alignment(w, pair, 1) + 0.2 * alignment(w, pair, 2),
    ),
    "mind": ({"edge": EDGE}, mind),
}


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("name", TWINS)
def test_matches_its_formula(name, geometry):
    (options, twin), pair = TWINS[name], replace(reference(*GEOMETRIES[geometry]), gain=1.1, offset=-0.03)
    warped = pair.warped.copy()
    warped.flat[::37], warped.flat[::41] = 1.2, -0.1  # outliers, beyond the histogram's range
    value, gradient = evaluated(distance({"name": name, **options}, pair), warped)
    assert value == pytest.approx(twin(warped.astype(float), pair), rel=1e-4)
    change = 1e-5 * np.random.default_rng(6).normal(size=warped.shape)
    slope = (twin(warped + change, pair) - twin(warped - change, pair)) / 2
    assert np.vdot(gradient, change) == pytest.approx(slope, abs=1e-8 * float(np.linalg.norm(gradient)))

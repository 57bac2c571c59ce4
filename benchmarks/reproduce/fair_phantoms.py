"""The noisy disc-and-ring phantoms of the FAIR thesis, chapter 4: every distance, with everything on `auto`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.reproduce.harness import Case, Targets, arguments, load, print_table, register, save, save_pictures
from regcli.core.arrays import Array
from regcli.core.grid import Grid
from regcli.core.image import Image
from regcli.distances import DISTANCE_NAMES

GRID = Grid.regular((128, 128))
MULTIMODAL = ("mi", "ngf", "nhf", "nghf", "mind")
RECOVERED_PX = 0.5
# Points are complex numbers x + iy around the image's centre. Off centre, the disc makes a rotation visible.
POINTS = (np.arange(128) - 63.5) + 1j * (np.arange(128) - 63.5)[:, None]
DISC_CENTRE, DISC_RADIUS, RING_RADIUS, RING_HALF_WIDTH = 7 + 4j, 16, 40, 4


def depth(points: Array) -> Array:
    """The distance to the nearest edge, positive inside the disc and the ring."""
    return np.maximum(DISC_RADIUS - abs(points - DISC_CENTRE), RING_HALF_WIDTH - abs(abs(points) - RING_RADIUS))


def affine(points: Array) -> Array:
    return np.exp(0.15j) * (1.12 * points.real + 0.08 * points.imag + 0.92j * points.imag) + 4 - 3j


def spline(points: Array) -> Array:
    """Cubic B-splines 32 pixels apart, with seeded coefficients."""
    coefficients = np.random.default_rng(4).uniform(-9, 9, (7, 7, 2)) @ (1, 1j)

    def basis(along: Array) -> Array:
        t = abs(along[..., None] / 32 - np.arange(-3, 4))
        return np.asarray((np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6)

    return np.asarray(points + np.einsum("...i,ij,...j->...", basis(points.real), coefficients, basis(points.imag)))


def picture(points: Array, seed: int, inverted: bool = False) -> Image:
    """With the thesis's noise of variance 0.01, then scaled to 0 to 255."""
    clean = np.clip(depth(points) + 0.5, 0, 1)
    noisy = (1 - clean if inverted else clean) + np.random.default_rng(seed).normal(0, 0.1, clean.shape)
    return Image((255 * (noisy - noisy.min()) / np.ptp(noisy)).astype(np.float32)[None], GRID)


def phantom_case(folder: Path, warp: Callable[[Array], Array], inverted: bool) -> Case:
    fixed, moving = picture(warp(POINTS), seed=1), picture(POINTS, seed=2, inverted=inverted)
    return Case(save(folder / "fixed.nii.gz", fixed), save(folder / "moving.nii.gz", moving))


def errors(displacement: Array, warp: Callable[[Array], Array]) -> tuple[float, float]:
    """At the pixels on an edge: the mean error across that edge, and the mean length of the whole error."""
    true = warp(POINTS)
    on_edge = abs(depth(true)) < 1
    found, true = (POINTS + displacement[0, 0] + 1j * displacement[1, 0])[on_edge], true[on_edge]
    centres = np.where(abs(true - DISC_CENTRE) < DISC_RADIUS + 2, DISC_CENTRE, 0)
    return float(abs(abs(found - centres) - abs(true - centres)).mean()), float(abs(found - true).mean())


def stages(distance: str, warp: Callable[[Array], Array]) -> list[dict[str, str]]:
    if warp is affine:
        return [{"method": "affine", "distance": distance}]
    return [{"method": "nonparametric", "distance": distance, "regularizer": "elastic"}]


def main() -> None:
    out, targets = arguments(__doc__).out, Targets()
    cells: dict[str, list[str]] = {name: [] for name in ("before", *DISTANCE_NAMES)}
    labels, pictures = [], []
    for inverted in (False, True):
        for warp in (affine, spline):
            label = warp.__name__ + "-inverted" * inverted
            case = phantom_case(out / label, warp, inverted)
            labels.append(label)
            pictures.append({f"{label}: fixed": load(case.fixed), "moving": load(case.moving)})
            cells["before"].append("{:.2f} ({:.2f})".format(*errors(np.zeros((3, *GRID.shape)), warp)))
            for name in DISTANCE_NAMES:
                must_recover = name in MULTIMODAL or not inverted
                try:
                    result = register(case, out / label / name, stages(name, warp))
                except SystemExit as failure:
                    gave_up = "status 1:" in str(failure) and "fault in reg" not in str(failure)
                    targets.require(gave_up and not must_recover, str(failure))
                    cells[name].append("refused")
                    continue
                across, whole = errors(result.displacement, warp)
                cells[name].append(f"{across:.2f} ({whole:.2f})")
                pictures[-1][name] = result.warped
                targets.require(result.record["quality"]["folded_cells"] == 0, f"{name} on {label} has no fold")
                if must_recover:
                    targets.require(across < RECOVERED_PX, f"{name} recovers {label} within {RECOVERED_PX} px")
                elif name == "ssd":
                    targets.require(across > 4 * RECOVERED_PX, f"ssd fails on {label}")
    title = "Disc and ring: mean error across the edges (and in all directions), px"
    print_table(title, ["Distance", *labels], [[name, *row] for name, row in cells.items()])
    save_pictures(out / "phantoms.png", pictures)
    targets.finish()


if __name__ == "__main__":
    main()

"""Cases made from the sample data, for when there is no folder of real ones."""

import shutil
from pathlib import Path

import numpy as np

from benchmarks.reproduce.harness import SAMPLE_DATA, load, save
from regcli.core.filters import gaussian
from regcli.core.image import Image
from regcli.core.resample import resample
from regcli.core.transform import Field, Transform


def generate(folder: Path) -> Path:
    for suite, prefix in (("brain", ""), ("slices", "slice_")):
        (folder / suite / "sample").mkdir(parents=True, exist_ok=True)
        for name in ("fixed", "moving", "fixed_labels", "moving_labels"):
            shutil.copy(SAMPLE_DATA / f"{prefix}{name}.nii.gz", folder / suite / "sample" / f"{name}.nii.gz")
    _contrast_case(folder / "contrast" / "inverted")
    return folder


def _contrast_case(case: Path) -> None:
    """A brain under a known smooth warp, against itself with the tissue contrast inverted and noise added."""
    random, brain = np.random.default_rng(0), load(SAMPLE_DATA / "fixed.nii.gz")
    grid, inside = brain.grid, brain.data > 0
    vectors = gaussian(random.normal(size=(3, *grid.shape)), 8)
    truth = Transform(field=Field(vectors * np.float32(2 / vectors.std()), grid))
    inverted = inside * (brain.data.max() * random.normal(1.1, 0.02, grid.shape) - brain.data)
    save(case / "fixed.nii.gz", resample(brain, grid, truth))
    save(case / "moving.nii.gz", Image(inverted.astype(np.float32), grid))
    points = grid.to_world(random.permutation(np.argwhere(gaussian(inside, 3) > 0.99))[:500])
    for side, rows in (("fixed", points), ("moving", truth.map_points(points))):
        np.savetxt(case / f"{side}_points.csv", rows, delimiter=",", header="x,y,z", comments="")

"""How `reg run` scales on one pair: first-run compilation, threads, two runs at once, and ten times the voxels."""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.process import REG, Cost, measure
from benchmarks.reproduce.harness import load, print_table, save
from regcli.core.image import Image
from regcli.core.resample import resample

REPEATS = 3


def run(images: list[Path], folder: Path, *options: object, environment: Mapping[str, str] | None = None) -> Cost:
    cost = measure([REG, "run", *images, "-o", folder, "--force", "--quiet", *options], environment)
    if cost.status:
        sys.exit(f"reg run ended with status {cost.status}")
    return cost


def solver_seconds(images: list[Path], folder: Path, threads: int) -> float:
    run(images, folder, "--threads", threads)
    return float(sum(stage["seconds"] for stage in json.loads((folder / "result.json").read_text())["stages"]))


def two_at_once(images: list[Path], folder: Path) -> float:
    began = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: run(images, folder / name), "ab"))
    return time.perf_counter() - began


def enlarged(path: Path, target: Path) -> Path:
    image = load(path)
    shape = np.round(np.array(image.grid.shape) * 10 ** (1 / 3)).astype(int)
    large = resample(image, image.grid.resized(shape))
    return save(target, Image(large.data.astype(image.data.dtype), large.grid))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs=2, type=Path, help="fixed and moving, in 3D")
    images = parser.parse_args().images
    with tempfile.TemporaryDirectory() as scratch:
        folder, result = Path(scratch), Path(scratch) / "result"
        cold = run(images, result, environment={**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")})
        warm = min((run(images, result) for _ in range(REPEATS)), key=lambda cost: cost.seconds)
        one, two = (min(solver_seconds(images, result, threads) for _ in range(REPEATS)) for threads in (1, 2))
        together = min(two_at_once(images, folder) for _ in range(REPEATS))
        large_images = [enlarged(path, folder / f"large{place}.nii.gz") for place, path in enumerate(images)]
        large, voxels = run(large_images, result), load(large_images[0]).grid.size
    rows = [
        ("One run, s", warm.seconds),
        ("First-run compilation, s", cold.seconds - warm.seconds),
        ("Solver speed-up from a second thread", one / two),
        ("Two runs at once, against one after the other", together / (2 * warm.seconds)),
        ("Time at ten times the voxels, against one run", large.seconds / warm.seconds),
        ("Peak bytes per fixed voxel at that size", large.peak_mb * 2**20 / voxels),
    ]
    print_table("Scaling", ["Figure", "Value"], rows)


if __name__ == "__main__":
    main()

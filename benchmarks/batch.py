"""`reg batch`: parallel efficiency, memory against the number of rows, and the time to check up-to-date rows.

Run `python -m benchmarks.batch OUT_DIR` on a quiet Linux machine. It exits with status 1 if a target is missed.
"""

import argparse
import json
import os
import re
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.reproduce.harness import SAMPLE_DATA, load, save
from regcli.core.image import Image
from regcli.core.pyramid import shrink_image
from regcli.core.resample import resample
from regcli.core.threads import available_threads
from regcli.core.transform import Transform

_LEAST_EFFICIENCY, _MOST_GROWTH, _MOST_SECONDS = 0.9, 1.1, 5.0
_CHECKED_ROWS = 1000


@dataclass(frozen=True)
class Run:
    """Memory is the peak resident size, of the batch's own process and of its largest worker."""

    seconds: float
    batch_mb: float
    worker_mb: float


def save_pairs(folder: Path, count: int, spacing: float) -> Image:
    """The two sample brains, shrunk; each pair's moving image is displaced in its own way. Returns the fixed one."""
    fixed, moving = (shrink_image(load(SAMPLE_DATA / f"{side}.nii.gz"), spacing) for side in ("fixed", "moving"))
    random = np.random.default_rng(0)
    for number in range(count):
        shift = np.eye(4)
        shift[:3, 3] = random.uniform(-spacing, spacing, 3)
        save(folder / f"scans/fixed{number}.nii.gz", fixed)
        save(folder / f"scans/moving{number}.nii.gz", resample(moving, moving.grid, Transform(shift)))
    return fixed


def peak_bytes(pid: int) -> int:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) << 10 if found else 0


def run(folder: Path, rows: int, expected: str, *options: object) -> Run:
    lines = (f"p{number},scans/fixed{number}.nii.gz,scans/moving{number}.nii.gz" for number in range(rows))
    (folder / "manifest.csv").write_text("\n".join(["id,fixed,moving", *lines]))
    if expected == "done":
        shutil.rmtree(folder / "results", ignore_errors=True)
    words = ["batch", folder / "manifest.csv", "-o", folder / "results", "--json", "--quiet", *options]
    with (folder / "output.json").open("w") as output:
        began, peaks = time.perf_counter(), {"batch": 0, "worker": 0}
        process = psutil.Popen([sys.executable, "-m", "regcli", *map(str, words)], stdout=output)
        family = [process]
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                if time.perf_counter() - began < 5:  # listing children is costly, and they start early
                    family = [process, *process.children()]
                for member in family:
                    role = "batch" if member is process else "worker"
                    peaks[role] = max(peaks[role], peak_bytes(member.pid))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        seconds = time.perf_counter() - began
    counts = json.loads((folder / "output.json").read_text())["counts"]
    if counts[expected] != rows:
        sys.exit(f"Expected {rows} rows {expected}, and found {counts}.")
    return Run(seconds, peaks["batch"] / 1e6, peaks["worker"] / 1e6)


def copy_first_row(source: Path, folder: Path) -> None:
    """A study in which every row is a copy of one finished row, with input files of its own."""
    (folder / "scans").mkdir(parents=True)
    for number in range(_CHECKED_ROWS):
        shutil.copytree(source / "results/p0", folder / f"results/p{number}", copy_function=os.link)
        for side in ("fixed", "moving"):
            shutil.copy(source / f"scans/{side}0.nii.gz", folder / f"scans/{side}{number}.nii.gz")


def measure(folder: Path, rows: int, spacing: float) -> bool:
    cores, shape = available_threads(), save_pairs(folder, rows, spacing).grid.shape
    print(f"Pairs of {'×'.join(map(str, shape[::-1]))} voxels, the default preset with reports, {cores} cores.\n")
    run(folder, 1, "done")  # compiles the kernels
    print("| Rows | Jobs | Seconds | Batch process, MB | Largest worker, MB |\n|---|---|---|---|---|")
    runs = []
    for count, jobs in ((max(rows // 5, cores), cores), (rows, cores), (rows, 1)):
        runs.append(one := run(folder, count, "done", "--jobs", jobs, "--threads", 1))
        print(f"| {count} | {jobs} | {one.seconds:.1f} | {one.batch_mb:.0f} | {one.worker_mb:.0f} |", flush=True)
    few, parallel, serial = runs
    efficiency = serial.seconds / (cores * parallel.seconds)
    growth = (parallel.batch_mb + cores * parallel.worker_mb) / (few.batch_mb + cores * few.worker_mb)
    copy_first_row(folder, folder / "copies")
    moved, steady = (run(folder / "copies", _CHECKED_ROWS, "up_to_date") for _ in range(2))
    print(f"\nParallel efficiency: {efficiency:.1%} (target: at least {_LEAST_EFFICIENCY:.0%})")
    print(f"Memory with five times the rows: {growth:.3f} times (target: at most {_MOST_GROWTH})")
    print(f"{_CHECKED_ROWS:,} up-to-date rows: {steady.seconds:.2f} s (target: under {_MOST_SECONDS:g})", end=", ")
    print(f"{steady.batch_mb:.0f} MB; {moved.seconds:.2f} s the first time after the inputs were moved")
    return efficiency >= _LEAST_EFFICIENCY and growth <= _MOST_GROWTH and steady.seconds < _MOST_SECONDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="OUT_DIR", help="where the scratch files go")
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--spacing", type=float, default=5.0, help="the pairs' voxel size in mm")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as folder:
        met = measure(Path(folder), given.rows, given.spacing)
    sys.exit(0 if met else "A target was missed.")


if __name__ == "__main__":
    main()

"""One peer on one case: `peer.py NAME CASE OUT`. It imports nothing of ours, so any interpreter with the peer runs it.

A peer is timed until its warped image is on disk. Turning its transform into one field, for scoring, comes after.
"""

import json
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

PACKAGES = {"greedy": "picsl-greedy", "ants": "antspyx", "elastix": "itk-elastix"}


def greedy(fixed: str, moving: str, out: Path, multimodal: bool) -> Iterator[None]:
    import picsl_greedy
    import SimpleITK

    reader = SimpleITK.ImageFileReader()
    reader.SetFileName(fixed)
    reader.ReadImageInformation()
    size = reader.GetSize()
    solver = getattr(picsl_greedy, f"Greedy{len(size)}D")
    metric = ["NMI"] if multimodal else ["WNCC", "x".join(["2"] * len(size))]
    schedule = "100x50" if min(size) > 12 else "100"  # it cannot shrink a thin slab twice
    matrix, warp = out / "affine.mat", out / "warp.nii"

    def call(*words: object) -> None:
        with Path(os.devnull).open("w") as sink:
            solver().execute(" ".join(f'"{word}"' for word in words), out=sink, err=sink)

    pair = ["-i", fixed, moving, "-m", *metric, "-seed", 1, "-V", 0]
    call(*pair, "-a", "-dof", 12, "-ia-image-centers", "-n", f"{schedule}x0", "-o", matrix)
    call(*pair, "-it", matrix, "-wp", 0, "-n", f"{schedule}x10", "-o", warp)
    call("-rf", fixed, "-rm", moving, out / "warped.nii.gz", "-r", warp, matrix)
    yield
    call("-rf", fixed, "-wp", 0, "-rc", out / "field.nii.gz", "-r", warp, matrix)


def ants(fixed: str, moving: str, out: Path, multimodal: bool) -> Iterator[None]:
    import ants as library

    images = [library.image_read(path) for path in (fixed, moving)]
    found = library.registration(*images, type_of_transform="SyN", outprefix=str(out / "syn"))
    found["warpedmovout"].to_file(str(out / "warped.nii.gz"))
    yield
    composed = library.apply_transforms(*images, transformlist=found["fwdtransforms"], compose=str(out / "whole"))
    Path(composed).replace(out / "field.nii.gz")


def elastix(fixed: str, moving: str, out: Path, multimodal: bool) -> Iterator[None]:
    import itk

    images = [itk.imread(path, itk.F) for path in (fixed, moving)]
    parameters = itk.ParameterObject.New()
    for model in ("affine", "bspline"):
        parameters.AddParameterMap(parameters.GetDefaultParameterMap(model))
    parameters.SetParameter("AutomaticTransformInitialization", "true")
    warped, found = itk.elastix_registration_method(*images, parameter_object=parameters)
    itk.imwrite(warped, str(out / "warped.nii.gz"))
    yield
    field = itk.transformix_deformation_field(images[1], found, output_directory=str(out))
    itk.imwrite(field, str(out / "field.nii.gz"))


def main(name: str, case: Path, out: Path) -> None:
    peers: dict[str, Callable[..., Iterator[None]]] = {"greedy": greedy, "ants": ants, "elastix": elastix}
    for _ in peers[name](str(case / "fixed.nii.gz"), str(case / "moving.nii.gz"), out, case.parent.name == "contrast"):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        (out / "finished.json").write_text(json.dumps({"clock": time.time(), "peak_kib": peak}))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))

"""`regcli.register`, and the object that it returns."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import ArrayLike

from regcli.core.arrays import Array
from regcli.core.image import Image, Series
from regcli.core.interpolation import Interpolation
from regcli.core.inversion import invert, invert_points
from regcli.core.threads import set_thread_count, thread_count
from regcli.core.transform import Transform
from regcli.errors import InputError
from regcli.io.images import read_header, read_image, read_scan
from regcli.io.plain_data import plain
from regcli.io.simpleitk import displacement_to_simpleitk, from_simpleitk, grid_of, to_simpleitk
from regcli.io.transforms.stored import checked_matrix, embedded
from regcli.pipeline.presets import load_preset
from regcli.pipeline.runner import run_pipeline
from regcli.settings.preset import Preset
from regcli.workflows.fingerprints import Source
from regcli.workflows.folder import produce
from regcli.workflows.job import Extras, transform_source
from regcli.workflows.memory import estimate_bytes, require_memory
from regcli.workflows.pair import read_initial
from regcli.workflows.pair_files import Registered, write_pair
from regcli.workflows.record import Request
from regcli.workflows.sides import Named, Pair, add_points, flattened, pair_of_images, require_counterparts
from regcli.workflows.warping import warp_content

PathLike = str | os.PathLike[str]
ImageLike = PathLike | sitk.Image


class Registration:
    """A finished registration. Its transform takes fixed points to moving ones, in LPS mm, as in ITK."""

    def __init__(self, result: Registered, preset: Preset, sources: dict[str, Source]) -> None:
        self._result, self._sources = result, sources
        self._transform, self._ndim = result.outcome.transform, result.grid.ndim
        self.preset: dict[str, Any] = preset.as_plain_data()
        self.quality: dict[str, Any] = result.summary["quality"]
        self.stages: list[dict[str, Any]] = result.summary["stages"]
        self.notes: list[str] = result.summary["notes"]
        self.warnings: list[str] = result.summary["warnings"]

    def __repr__(self) -> str:
        methods = ", ".join(stage["method"] for stage in self.preset["stages"])
        return f"<Registration: {self._ndim}D, {methods}; {len(self.warnings)} warnings>"

    @property
    def warped(self) -> sitk.Image:
        """The moving image on the fixed grid."""
        return to_simpleitk(self._result.as_fixed(self._result.warped))

    @property
    def jacobian(self) -> sitk.Image:
        """Above 1, the moving anatomy is larger."""
        return to_simpleitk(self._result.as_fixed(self._result.jacobian))

    @property
    def field(self) -> sitk.Image:
        """The whole transform, affine included; a new image each time, ready for `sitk.DisplacementFieldTransform`."""
        return displacement_to_simpleitk(self._result.outcome.displacement, self._result.grid)

    @property
    def affine(self) -> Array:
        """The linear part as a homogeneous matrix: 4×4, or 3×3 in 2D."""
        kept = [*range(self._ndim), 3]
        return self._transform.affine[np.ix_(kept, kept)]

    def apply(
        self,
        image: ImageLike,
        *,
        labels: bool = False,
        inverse: bool = False,
        interpolation: Interpolation | None = None,
        fill: float | None = None,
    ) -> sitk.Image:
        """Carry an image from moving space onto the fixed grid, or back with `inverse`."""
        allowed = ("nearest",) if labels else ("linear", "nearest", "cubic")
        if interpolation not in (None, *allowed):
            raise InputError(f"interpolation={interpolation!r} cannot be used here. Choose from {', '.join(allowed)}.")
        content = from_simpleitk(image) if isinstance(image, sitk.Image) else read_scan(Path(image)).content
        if self._ndim == 2 and isinstance(content, Image) and len(content.grid.axes) == 2:
            content = flattened(content)
        if content.grid.ndim != self._ndim:
            raise InputError(f"The image is {content.grid.ndim}D, but the registration is {self._ndim}D.")
        grid = self._result.pair.moving.image.grid if inverse else self._result.grid
        transform = invert(self._transform, grid) if inverse else self._transform
        method: Interpolation = interpolation or ("nearest" if labels else "linear")
        return to_simpleitk(warp_content(content, grid, transform, method, fill, labels))

    def apply_to_points(self, points: ArrayLike, *, inverse: bool = False) -> Array:
        """Carry points of shape (n, 3), or (n, 2) in 2D, from moving space to fixed space, or back with `inverse`."""
        given = _coordinates(points, self._ndim, "points")
        carried = self._transform.map_points(given) if inverse else invert_points(self._transform, given)
        return carried[:, : self._ndim].reshape(np.shape(points))

    def save(self, folder: PathLike, *, inverse: bool = False, report: bool = True) -> Path:
        """Write a result folder as `reg run --force` does, and return its path."""
        extras = Extras(inverse, report)
        # Some inputs may have had no file, so `reg run` must never find this folder up to date.
        settings = {"preset": self.preset, "options": {**asdict(extras), "python": True}}
        sources = {role: source for role, source in self._sources.items() if source.path.exists()}
        request = Request("pair", sources, settings, extras.names)
        produce(
            Path(folder), request, lambda draft: write_pair(self._result, draft.path, draft.head, extras), force=True
        )
        return Path(folder)


def register(
    fixed: ImageLike | Sequence[ImageLike],
    moving: ImageLike | Sequence[ImageLike],
    preset: PathLike | Mapping[str, Any] = "default",
    *,
    overrides: Mapping[str, Any] | Sequence[str] = (),
    fixed_mask: ImageLike | None = None,
    moving_mask: ImageLike | None = None,
    fixed_points: PathLike | ArrayLike | None = None,
    moving_points: PathLike | ArrayLike | None = None,
    fixed_series: str | None = None,
    moving_series: str | None = None,
    initial: PathLike | Registration | ArrayLike | None = None,
    threads: int | None = None,
) -> Registration:
    """Register `moving` to `fixed`. Each is a path or a SimpleITK image, or a list of them for several channels.

    `preset` is a name, a YAML file or such a file's content; `overrides` changes values in it, as `--set` does.
    Nothing is printed or written. Unusable input raises `InputError`, and work that fails raises `RegError`.
    """
    settings = load_preset(preset if isinstance(preset, str | Mapping) else Path(preset), _as_lines(overrides))
    sides = _by_role("fixed", fixed), _by_role("moving", moving)
    require_counterparts(len(sides[0]) - 1, len(sides[1]) - 1, fixed_points is not None, moving_points is not None)
    masks = {
        role: mask for role, mask in (("fixed_mask", fixed_mask), ("moving_mask", moving_mask)) if mask is not None
    }
    pair, sources = _load(sides[0] | sides[1] | masks, {"fixed": fixed_series, "moving": moving_series})
    if fixed_points is not None and moving_points is not None:
        points = {"fixed_points": fixed_points, "moving_points": moving_points}
        files = {role: Path(given) for role, given in points.items() if isinstance(given, str | os.PathLike)}
        sources |= {role: Source.of_file(path.absolute()) for role, path in files.items()}
        ndim = pair.fixed.image.grid.ndim
        first, second = (files.get(role) or _coordinates(given, ndim, role) for role, given in points.items())
        add_points(pair, first, second)
    if isinstance(initial, str | os.PathLike):
        sources["initial"] = transform_source(Path(initial).absolute())
    with _threads(threads):
        outcome = run_pipeline(pair.fixed, pair.moving, settings, initial=_initial(initial, pair))
        return Registration(Registered(pair, outcome), settings, sources)


def _as_lines(overrides: Mapping[str, Any] | Sequence[str]) -> Sequence[str]:
    if not isinstance(overrides, Mapping):
        return [overrides] if isinstance(overrides, str) else overrides
    return [
        f"{key}={value if isinstance(value, str) else json.dumps(plain(value))}" for key, value in overrides.items()
    ]


def _by_role(side: str, images: ImageLike | Sequence[ImageLike]) -> dict[str, Any]:
    first, *further = images if isinstance(images, list | tuple) and images else [images]
    return {side: first} | {f"{side}_channel_{number}": image for number, image in enumerate(further, 2)}


def _load(given: dict[str, Any], series: dict[str, str | None]) -> tuple[Pair, dict[str, Source]]:
    sizes, sources = [], {}
    for role, image in given.items():
        if isinstance(image, sitk.Image):
            sizes.append(grid_of(image).size)
        elif isinstance(image, str | os.PathLike):
            sizes.append(read_header(Path(image), series.get(role)).grid.size)
            sources[role] = Source.of_image(Path(image).absolute(), series.get(role))
        else:
            raise TypeError(f"{role} must be a path or a SimpleITK image, not {type(image).__name__}")
    require_memory(estimate_bytes(sizes[0], sizes[1:]), "`fixed`")
    images, warnings = {}, []
    for role, image in given.items():
        if role in sources:
            content, header = read_image(image, series.get(role))
            images[role] = Named(str(image), content)
            warnings += header.warnings
        elif isinstance(converted := from_simpleitk(image), Series):
            raise InputError(f"`{role}` is 4D. Use `reg series` to align its frames, or give one frame of it.")
        else:
            images[role] = Named(f"`{role}`", converted)
    return pair_of_images(images, warnings), sources


def _coordinates(points: Any, ndim: int, name: str) -> Array:
    given = np.atleast_2d(np.asarray(points, np.float64))
    if given.shape[1:] != (ndim,) or not len(given) or not np.isfinite(given).all():
        raise InputError(f"`{name}` must be finite LPS coordinates of shape (n, {ndim}); its shape is {given.shape}.")
    return np.pad(given, ((0, 0), (0, 3 - ndim)))


def _initial(initial: Any, pair: Pair) -> Transform | None:
    ndim = pair.fixed.image.grid.ndim
    if initial is None:
        return None
    if isinstance(initial, str | os.PathLike):
        return read_initial(Path(initial), pair)
    matrix = initial.affine if isinstance(initial, Registration) else np.asarray(initial)
    if matrix.shape != (ndim + 1, ndim + 1):
        raise InputError(f"`initial` must be a path, a {ndim}D Registration or a {ndim + 1}×{ndim + 1} matrix.")
    if isinstance(initial, Registration):
        return initial._transform
    return Transform(checked_matrix(Path("`initial`"), embedded(matrix[:ndim, :ndim], matrix[:ndim, ndim])))


@contextmanager
def _threads(count: int | None) -> Iterator[None]:
    if count is not None and count < 1:
        raise InputError(f"threads={count} is not possible. Give 1 or more, or None.")
    earlier = thread_count()
    set_thread_count(count or earlier)
    try:
        yield
    finally:
        set_thread_count(earlier)

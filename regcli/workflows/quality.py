"""How a registration went, without ground truth: the figures of result.json, and the signs that it failed."""

from typing import Any

import numpy as np

from regcli.core.arrays import Array
from regcli.core.transform import Transform
from regcli.evaluation.deformation import summarize
from regcli.evaluation.similarity import distance_values, overlap_fraction
from regcli.pipeline.runner import Outcome
from regcli.workflows.sides import Pair

_VOXEL_LIMIT = 300_000
_LEAST_OVERLAP = 0.5
_LARGEST_SCALING = 2.0
# Interpolation alone moves a distance a little, so a rise this small says nothing.
_RELATIVE_SLACK, _ABSOLUTE_SLACK = 0.02, 1e-3


def measure(pair: Pair, outcome: Outcome, jacobian: Array) -> dict[str, Any]:
    fixed, moving, transform = pair.fixed, pair.moving, outcome.transform
    used = [stage.chosen["distance"] for stage in outcome.stages[1:] if stage.chosen.get("distance")]
    judge = used[-1][0] if used else "mi"
    before, after = distance_values(fixed, moving, [Transform(), transform], [judge], _VOXEL_LIMIT)
    quality = {
        "distance": judge,
        "before": before,
        "after": after,
        "overlap": overlap_fraction(fixed, moving, transform),
        "scaling": _scaling(transform.affine, fixed.image.grid.ndim),
        **summarize(outcome.displacement, fixed.image.grid, jacobian, outcome.cells),
    }
    if fixed.points is not None and moving.points is not None:
        for key, landed in (("tre_before_mm", fixed.points), ("tre_mm", transform.map_points(fixed.points))):
            quality[key] = float(np.linalg.norm(landed - moving.points, axis=1).mean())
    return quality | {"failure_signs": failure_signs(quality)}


def failure_signs(quality: dict[str, Any]) -> list[str]:
    name, signs = quality["distance"], []
    before, after = quality["before"][name], quality["after"][name]
    if after > before + _RELATIVE_SLACK * abs(before) + _ABSOLUTE_SLACK:
        signs.append(f"the images match worse than before ({name} went from {before:.4g} to {after:.4g})")
    if quality["overlap"] < _LEAST_OVERLAP:
        signs.append(f"the images overlap little ({quality['overlap']:.0%} of the smaller one's foreground)")
    extreme = max(quality["scaling"], key=lambda factor: max(factor, 1 / factor))
    if max(extreme, 1 / extreme) > _LARGEST_SCALING:
        signs.append(f"the scaling is extreme (a factor of {extreme:.2f} along one direction; check the voxel sizes)")
    return [f"The registration probably failed: {sign}." for sign in signs]


def _scaling(affine: Array, ndim: int) -> list[float]:
    """The affine's stretch along its principal directions, largest first."""
    return list(np.linalg.svd(affine[:ndim, :ndim], compute_uv=False).tolist())

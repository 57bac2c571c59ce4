"""What `distance: auto` becomes: it depends on whether the two images show tissue in the same order of brightness."""

import numpy as np

from regcli.core.filters import gaussian
from regcli.core.history import StageLog
from regcli.core.transform import Transform
from regcli.errors import InputError
from regcli.methods.matching import Criterion
from regcli.methods.pair import Pair
from regcli.settings.distances import DistanceOptions, LnccOptions, MiOptions, NgfOptions
from regcli.settings.stages import ImageStage

_SURVEY_VOXELS = 1_000_000
_MOST_OPPOSED = 0.2


def opposed_share(pair: Pair, transform: Transform) -> float:
    """Of the places where the aligned images are strongly related, the share where one rises as the other falls."""
    level = pair.level(pair.shrink_within(_SURVEY_VOXELS), transform)
    f, w = level.fixed.channels[0], level.warped[0]
    means = gaussian(np.stack([f, w, f * f, w * w, f * w]), 1.5 * level.voxel / level.grid.spacing)[:, :, ::2, ::2]
    variances = (means[2] - means[0] ** 2 + 2e-4) * (means[3] - means[1] ** 2 + 2e-4)
    correlation = (means[4] - means[0] * means[1]) / np.sqrt(variances)
    evidence = level.weight[:, ::2, ::2] * np.square(np.square(correlation))
    return float(evidence[correlation < 0].sum() / max(evidence.sum(), 1e-9))


def stage_criterion(stage: ImageStage, pair: Pair, aligned_by: Transform | None, log: StageLog) -> Criterion:
    """What the stage compares, with the choice recorded. Images that are not yet aligned get mutual information."""
    if stage.landmark_weight and pair.points is None:
        raise InputError("The preset sets `landmark_weight`. Give --fixed-points and --moving-points, or set it to 0.")
    kind: type[LnccOptions | NgfOptions | MiOptions] = MiOptions
    if aligned_by is not None and any(each.name == "auto" for each in stage.distance):
        opposed = log.record.chosen["opposed_contrast"] = opposed_share(pair, aligned_by)
        kind, finding = (NgfOptions, "differ in") if opposed > _MOST_OPPOSED else (LnccOptions, "have the same")
        log.record.notes.append(f"The images {finding} contrast, so the {stage.method} stage used {kind().name}.")
    distances: list[DistanceOptions] = [kind(weight=d.weight) if d.name == "auto" else d for d in stage.distance]
    log.record.chosen["distance"] = [each.name for each in distances]
    return Criterion(distances, stage.interpolation, stage.landmark_weight)

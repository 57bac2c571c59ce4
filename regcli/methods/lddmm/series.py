"""The unbiased formulation for any number of visits: one flow through all their times, and one template on it.

The template lies at the mean time, and each visit is carried there, forwards or backwards.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from regcli.core.arrays import Array
from regcli.core.grid import Grid
from regcli.core.history import StageLog
from regcli.core.image import Image
from regcli.core.inputs import Side
from regcli.core.inversion import invert
from regcli.core.jacobian import jacobian_determinant
from regcli.core.resample import resample
from regcli.core.transform import Field, Transform
from regcli.errors import InputError
from regcli.methods.intensities import ScaledSide
from regcli.methods.lddmm.energy import USUAL_ITERATIONS, Energy
from regcli.methods.lddmm.flow import Flow, Route
from regcli.methods.lddmm.formulations import carrier
from regcli.methods.lddmm.template import TemplateMismatch
from regcli.methods.matching import Criterion
from regcli.methods.pair import FOREGROUND, Pair
from regcli.methods.schedule import schedule
from regcli.settings.distances import LnccOptions
from regcli.settings.lddmm import LddmmStage

_MARGIN_SHARE, _LEAST_MARGIN = 0.05, 8
_LEAST_VOLUME = 0.05


class _Visit(Pair):
    """A visit as the moving side, and the template space as the fixed one."""

    def __init__(self, space: ScaledSide, visit: ScaledSide) -> None:
        self.fixed, self.moving = space, visit


def register_series(
    stage: LddmmStage,
    visits: Sequence[Side],
    times: Sequence[float],
    grid: Grid,
    starts: Sequence[Transform],
    log: StageLog,
) -> list[Transform]:
    """For each visit, the map from template space to it. `starts` are linear; `times` may be in any unit.

    The template has the visits' mean shape, so that not even a visit at the mean time stays as it is.
    """
    if objection := stage.template_objection():
        raise InputError(f"The preset cannot make a template: {objection}.")
    if not np.isfinite(times).all() or min(times) == max(times):
        raise InputError("An `lddmm` template needs visits at two or more different times. Correct --times.")
    distances = [LnccOptions(weight=each.weight) if each.name == "auto" else each for each in stage.distance]
    log.record.chosen["distance"] = [each.name for each in distances]
    order = np.argsort(times, kind="stable")
    sides = [ScaledSide(visits[i]) for i in order]
    arguments = sides, [times[i] for i in order], grid, [starts[i] for i in order]
    fields = None
    for fields, _ in solve_levels(stage, Criterion(distances, stage.interpolation), *arguments, log):
        log.end_level(Transform(field=fields[0]).then(starts[order[0]], grid))
    if fields is None:
        return list(starts)
    nodes = fields[0].grid
    to_flow = invert(Transform(field=Field(np.mean([field.vectors for field in fields], axis=0), nodes)), nodes)
    return [
        to_flow.then(Transform(field=fields[place]), nodes).then(start, grid)
        for place, start in zip(np.argsort(order), starts, strict=True)
    ]


def solve_levels(
    stage: LddmmStage,
    criterion: Criterion,
    visits: Sequence[ScaledSide],
    times: Sequence[float],
    grid: Grid,
    starts: Sequence[Transform],
    log: StageLog,
) -> Iterator[tuple[list[Field], Flow]]:
    """After each level, which the caller ends in `log`: per visit the field that comes before its start, and the flow."""
    durations, routes = timeline(times, stage.time_steps)
    space = _template_space(visits, grid, starts)
    pairs = [_Visit(space, visit) for visit in visits]
    flow, transforms = None, list(starts)
    for shrink, iterations in min((schedule(stage, pair, USUAL_ITERATIONS) for pair in pairs), key=len):
        levels = [pair.level(shrink, at, stage.pyramid, crop=False) for pair, at in zip(pairs, transforms, strict=True)]
        if not _share_units(visits, space, [level.units for level in levels]):
            levels = [replace(level, units=((1.0, 0.0),) * len(level.units)) for level in levels]
        voxels, nodes = levels[0].grid, levels[0].nodes(stage.node_voxels)
        record = log.start_level(shrink, voxels, iterations)
        flow = flow.on(nodes) if flow else Flow.at_rest(durations, nodes)
        mismatch = TemplateMismatch(levels, _volumes(transforms, voxels), criterion)
        carriers = [
            carrier(stage, level, start, flow, route, mismatch.steepness)
            for level, start, route in zip(levels, starts, routes, strict=True)
        ]
        flow, effort = Energy(stage, flow, carriers, mismatch, voxels, mismatch.steepness).solve(iterations, log)
        record.chosen["velocity_energy"] = effort
        fields = [each.field(flow.moves) for each in carriers]
        transforms = [Transform(field=field).then(start, grid) for field, start in zip(fields, starts, strict=True)]
        del levels, mismatch, carriers
        yield fields, flow


def timeline(times: Sequence[float], steps: int) -> tuple[Array, list[Route]]:
    """Durations of at most 1/`steps` that add up to 1, and each visit's route to the mean time."""
    scaled = (np.asarray(times, np.float64) - min(times)) / (max(times) - min(times))
    *moments, middle = np.round([*scaled, scaled.mean()], 4).tolist()
    durations: list[float] = []
    ends = {0.0: 0}
    for earlier, later in itertools.pairwise(sorted({*moments, middle})):
        count = math.ceil((later - earlier) * steps - 1e-6)
        durations += [(later - earlier) / count] * count
        ends[later] = len(durations)
    return np.array(durations), [Route(ends[moment], ends[middle]) for moment in moments]


def _template_space(visits: Sequence[ScaledSide], grid: Grid, starts: Sequence[Transform]) -> ScaledSide:
    """The part of `grid` where some visit shows something, with the visits' mean intensity windows."""
    brightest = np.zeros((len(visits[0].windows), *grid.shape), np.float32)
    for visit, start in zip(visits, starts, strict=True):
        layer = visit.at(grid.finest_spacing)
        for peak, channel in zip(brightest, layer.channels, strict=True):
            np.maximum(peak, np.abs(resample(Image(channel, layer.grid), grid, start, fill=0).data), out=peak)
    occupied, box = (brightest > FOREGROUND).any(axis=0), []
    for axis, n in enumerate(grid.shape):
        found = np.flatnonzero(occupied.any(axis=tuple({0, 1, 2} - {axis})))
        first, last = (found[0], found[-1]) if len(found) else (0, n - 1)
        margin = max(round(_MARGIN_SHARE * (last - first)), _LEAST_MARGIN)
        box.append(slice(max(first - margin, 0), min(last + margin + 1, n)))
    part = grid.subgrid([span.stop - span.start for span in box], 1, [span.start for span in box])
    space = ScaledSide(Side(tuple(Image(peak[tuple(box)], part) for peak in brightest)))
    space.windows = [(low, high) for low, high in np.mean([visit.windows for visit in visits], axis=0).tolist()]
    return space


def _share_units(visits: Sequence[ScaledSide], space: ScaledSide, units: Sequence[Sequence[object]]) -> bool:
    """Whether no visit is compared range to range; if one is, all must be."""
    return all(
        each != (1, 0) or np.allclose(window, mean, rtol=1e-6, atol=0)
        for visit, of_visit in zip(visits, units, strict=True)
        for each, window, mean in zip(of_visit, visit.windows, space.windows, strict=True)
    )


def _volumes(transforms: Sequence[Transform], grid: Grid) -> list[Array]:
    """Each voxel's volume in each visit, in units of the visits' mean scale."""
    scale = np.float32(np.mean([abs(np.linalg.det(each.affine)) for each in transforms]))
    determinants = (jacobian_determinant(each.displacement(grid), grid) for each in transforms)
    return [np.maximum(np.abs(each) / scale, np.float32(_LEAST_VOLUME)) for each in determinants]

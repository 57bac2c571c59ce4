"""A free displacement field on nodes about twice as far apart as the level's voxels, minimizing D + αS."""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.cosine import cosine_transform
from regcli.core.grid import Grid
from regcli.core.history import StageLog
from regcli.core.transform import Field, Transform
from regcli.methods.contrast import stage_criterion
from regcli.methods.fields import add_fields
from regcli.methods.matching import Matching
from regcli.methods.pair import Pair
from regcli.methods.schedule import schedule
from regcli.methods.variational import Basis, FieldObjective
from regcli.settings.stages import NonparametricStage

_USUAL_ITERATIONS = (60, 50, 40, 20)
_FEW_NODES = 40_000
_WELL_CONDITIONED = 50


class CosineBasis:
    """Every field on the nodes, in variables that make the Hessian near the identity."""

    def __init__(self, nodes: Grid, hessian: Array) -> None:
        self._shape, self._gains = (3, *nodes.shape), np.sqrt(hessian.min() / hessian).astype(np.float32)
        self.size = 3 * nodes.size

    def synthesize(self, x: Array) -> Array:
        return cosine_transform(x.reshape(self._shape) * self._gains, inverse=True)

    def analyze(self, gradient: Array) -> Array:
        return (cosine_transform(gradient) * self._gains).reshape(-1)


class NodalBasis:
    """The vectors themselves."""

    def __init__(self, nodes: Grid) -> None:
        self._shape, self.size = (3, *nodes.shape), 3 * nodes.size

    def synthesize(self, x: Array) -> Array:
        return x.reshape(self._shape)

    def analyze(self, gradient: Array) -> Array:
        return gradient.reshape(-1)


def free_basis(nodes: Grid, hessian: Array) -> Basis:
    """The cosine transforms cost as much as the distance, so they are spared where they would change little."""
    spare = nodes.size > _FEW_NODES and hessian.max() < _WELL_CONDITIONED * hessian.min()
    return NodalBasis(nodes) if spare else CosineBasis(nodes, hessian)


def run(stage: NonparametricStage, pair: Pair, start: Transform, log: StageLog) -> Transform:
    criterion = stage_criterion(stage, pair, start, log)
    transform, change = start, None
    for shrink, iterations in schedule(stage, pair, _USUAL_ITERATIONS):
        level = pair.level(shrink, transform, stage.pyramid)
        log.start_level(shrink, level.grid, iterations)
        nodes = level.nodes(stage.node_voxels)
        change = change.on(nodes) if change else Field.zero(nodes)
        objective = FieldObjective(stage, Matching(level, criterion, nodes), start, change, free_basis)
        change = Field(objective.change(objective.solve(iterations, log)), nodes)
        del objective, level
        transform = Transform(start.affine, add_fields(start.field, change, pair.grid))
        log.end_level(transform)
    return transform

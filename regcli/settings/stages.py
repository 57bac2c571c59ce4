"""Preset keys that stages share, and those of the linear and nonparametric stages."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from regcli.settings.base import Auto, Options
from regcli.settings.distances import AutoDistanceOptions, Distances
from regcli.settings.regularizers import AnyRegularizer, DiffusionOptions

Shrink = Annotated[float, Field(ge=1, le=1024)]
Count = Annotated[int, Field(ge=0, le=100_000)]


class Stage(Options):
    method: str


class ImageStage(Stage):
    """A stage that compares the images, coarse to fine."""

    distance: Distances = Field((AutoDistanceOptions(),), description="One distance, or a list of them.")
    levels: Auto | Annotated[tuple[Shrink, ...], Field(min_length=1)] = Field(
        "auto", description="Shrink factors, coarsest first."
    )
    iterations: Auto | Count | Annotated[tuple[Count, ...], Field(min_length=1)] = Field(
        "auto", description="The limit for every level, or one limit per level."
    )

    @model_validator(mode="after")
    def _one_limit_per_level(self) -> Self:
        levels, limits = self.levels, self.iterations
        if isinstance(levels, tuple) and isinstance(limits, tuple) and len(levels) != len(limits):
            raise ValueError(f"`levels` has {len(levels)} entries and `iterations` has {len(limits)}; give one each")
        return self


class LinearStage(ImageStage):
    """One matrix for the whole image."""

    method: Literal["translation", "rigid", "similarity", "affine"]


class NonparametricStage(ImageStage):
    """A free displacement field that minimizes D + αS."""

    method: Literal["nonparametric"]
    regularizer: AnyRegularizer = Field(DiffusionOptions(), description="S in D + αS.")

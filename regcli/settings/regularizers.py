"""Preset keys of the regularizers."""

from typing import Annotated, Literal

from pydantic import Field

from regcli.settings.base import NAME_ALONE, Auto, NotNegative, Options, Positive


class RegularizerOptions(Options):
    name: str
    alpha: Auto | Positive = Field("auto", description="α in D + αS. Larger is stiffer.")


class DiffusionOptions(RegularizerOptions):
    """Penalizes first derivatives."""

    name: Literal["diffusion"] = "diffusion"


class CurvatureOptions(RegularizerOptions):
    """Penalizes the Laplacian."""

    name: Literal["curvature"] = "curvature"
    tension: NotNegative = Field(0.0, description="How much of the diffusion regularizer is mixed in.")


class TvOptions(RegularizerOptions):
    """Total variation: lets organs slide past each other."""

    name: Literal["tv"] = "tv"
    strain: Positive = Field(0.05, description="Below this strain it acts like `diffusion`.")


AnyRegularizer = Annotated[DiffusionOptions | CurvatureOptions | TvOptions, Field(discriminator="name"), NAME_ALONE]

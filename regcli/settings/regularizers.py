"""Preset keys of the regularizers."""

from typing import Annotated, Literal

from pydantic import Field

from regcli.settings.base import NAME_ALONE, Auto, Options, Positive


class RegularizerOptions(Options):
    name: str
    alpha: Auto | Positive = Field("auto", description="α in D + αS. Larger is stiffer.")


class DiffusionOptions(RegularizerOptions):
    """Penalizes first derivatives."""

    name: Literal["diffusion"] = "diffusion"


class CurvatureOptions(RegularizerOptions):
    """Penalizes the Laplacian."""

    name: Literal["curvature"] = "curvature"


AnyRegularizer = Annotated[DiffusionOptions | CurvatureOptions, Field(discriminator="name"), NAME_ALONE]

"""Preset keys of the landmark, basis-function and demons-like stages."""

from typing import Literal

from regcli.settings.stages import ImageStage, Stage, VariationalStage


class LandmarksStage(Stage):
    method: Literal["landmarks"]


class BsplineStage(VariationalStage):
    method: Literal["bspline"]


class DctStage(VariationalStage):
    method: Literal["dct"]


class DemonsStage(ImageStage):
    method: Literal["demons"]


class FluidStage(ImageStage):
    method: Literal["fluid"]

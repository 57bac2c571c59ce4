"""Preset keys of the `poisson` stage."""

from typing import Literal

from regcli.settings.stages import ImageStage


class PoissonStage(ImageStage):
    method: Literal["poisson"]

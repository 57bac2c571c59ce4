"""Preset keys of the `lddmm` stage."""

from typing import Literal

from regcli.settings.stages import ImageStage


class LddmmStage(ImageStage):
    method: Literal["lddmm"]

"""Preset keys of the `particles` stage."""

from typing import Literal

from regcli.settings.stages import ImageStage


class ParticlesStage(ImageStage):
    method: Literal["particles"]

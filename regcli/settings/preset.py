"""A whole preset, after `extends` and `--set` have been applied."""

from typing import Annotated, Any

from pydantic import Field

from regcli.settings.base import Options
from regcli.settings.stages import LinearStage, NonparametricStage

AnyStage = Annotated[LinearStage | NonparametricStage, Field(discriminator="method")]


class Preset(Options):
    description: str = Field("", description="One line, shown by `reg presets`.")
    stages: tuple[AnyStage, ...] = Field(min_length=1, description="Each starts from the result of the one before.")

    def as_plain_data(self) -> dict[str, Any]:
        """Every key, as YAML or JSON would hold it; validating it gives this preset again."""
        return self.model_dump(mode="json", by_alias=True)

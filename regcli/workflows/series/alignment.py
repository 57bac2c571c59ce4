"""A series that has been read, brought into its common space."""

from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from regcli.core.grid import Grid
from regcli.core.inputs import Side
from regcli.pipeline.series.chain import register_to_frame
from regcli.pipeline.series.steps import Placement, Progress, unmoved
from regcli.pipeline.series.template import build_template
from regcli.workflows.series.frames import Frames
from regcli.workflows.series.job import SeriesJob


@dataclass(frozen=True, eq=False)
class Alignment:
    """`reference` is a frame or the template, and is written on `file_grid`. There is a placement for every frame."""

    reference: Side
    file_grid: Grid
    placements: list[Placement]


def align(job: SeriesJob, series: Frames, progress: Progress) -> Alignment:
    used = [frame for frame in series.times.order if not series.frames[frame].is_blank]
    sides, preset = [series.frames[frame].side for frame in used], job.preset
    is_one_scan = len(job.inputs) == 1
    if is_one_scan and preset.start == "auto":  # a search could only mistake changed contrast for a turn
        preset = preset.model_copy(update={"start": "headers"})
    with threadpool_limits(1):
        if job.reference == "template":
            times = [series.times.values[frame] for frame in used] if job.times or is_one_scan else None
            template = build_template(sides, times, preset, progress)
            series.notes += template.notes
            found, file_grid = template.placements, template.image.grid
            reference = Side((template.image,))
        else:
            found = register_to_frame(sides, used.index(job.reference), preset, progress)
            reference, file_grid = series.frames[job.reference].side, series.frames[job.reference].file_grid
    by_frame = dict(zip(used, found, strict=True))
    return Alignment(reference, file_grid, [by_frame.get(frame) or unmoved() for frame in range(len(series.frames))])

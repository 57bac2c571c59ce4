"""A bar per level or task, on a terminal. Importing this module loads numba and rich."""

import os
from contextlib import suppress

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from regcli.core.history import LevelRecord, Observer, StageRecord


class _Bars:
    """Finished bars stay on the screen. Call `close` when the work ends, however it ends."""

    def __init__(self, count_format: str) -> None:
        self._progress = Progress(
            TextColumn("{task.description:<28}", markup=False),
            BarColumn(),
            TextColumn(count_format),
            TimeElapsedColumn(),
            console=Console(stderr=True, color_system=None if os.environ.get("NO_COLOR") else "auto"),
            redirect_stdout=False,
            refresh_per_second=8,
        )

    def close(self) -> None:
        with suppress(OSError):
            self._progress.stop()


class TaskBars(_Bars):
    def __init__(self) -> None:
        super().__init__("{task.completed:>4}/{task.total}")

    def update(self, task: str, done: int, total: int) -> None:
        with suppress(OSError):
            if done == 0:
                self._progress.start()
                self._progress.add_task(task, total=total)
            self._progress.update(self._progress.task_ids[-1], completed=done)


class LevelBars(_Bars, Observer):
    def __init__(self) -> None:
        super().__init__("{task.fields[iterations]:>4} iterations")

    def level_started(self, stage: StageRecord, level: LevelRecord) -> None:
        size = "×".join(str(n) for n in level.shape[::-1] if n > 1)
        with suppress(OSError):  # the terminal may go away, and the work goes on
            self._progress.start()
            self._progress.add_task(f"{stage.method} {size}", total=max(level.iteration_limit, 1), iterations=0)

    def iteration_done(self, stage: StageRecord, level: LevelRecord) -> None:
        done = len(level.objective)
        self._progress.update(
            self._progress.task_ids[-1], completed=min(done, level.iteration_limit - 1), iterations=done
        )

    def level_done(self, stage: StageRecord, level: LevelRecord) -> None:
        self._progress.update(self._progress.task_ids[-1], total=1, completed=1)

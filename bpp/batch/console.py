"""The progress bar, and a line for each finished picture."""

import sys
from typing import Any

from lightning import Callback, Trainer

from bpp.batch.report import Outcome
from bpp.restoration.engine import Observer
from bpp.restoration.run import Progress
from bpp.runtime.terminal import progress_bar


class Console(Callback, Observer):
    """Only the first process draws a bar, which covers a whole stack; each prints its own pictures."""

    def __init__(self) -> None:
        self._bar, self._count = progress_bar(), ""

    def on_predict_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._bar = progress_bar()
        self._bar.disable |= not trainer.is_global_zero
        jobs = trainer.num_predict_batches[0]
        self._count = f"({batch_idx + 1}/{jobs}) " if jobs > 1 else ""

    def on_progress(self, progress: Progress) -> None:
        (done, planes), bar = progress.place, self._bar
        if not bar.tasks:  # it pulses during the first estimates, whose time depends on what they find
            bar.add_task("", total=None)
        bar.update(bar.task_ids[0], description=f"{self._count}{progress.name}: {progress.stage}")
        if progress.share or done:
            bar.update(bar.task_ids[0], total=planes, completed=done + progress.share)
        bar.start()

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Outcome | bool,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self.on_exception()
        if isinstance(outputs, Outcome):
            print(outputs.summary, file=sys.stderr if outputs.error else sys.stdout, flush=True)

    def on_exception(self, *args: Any) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

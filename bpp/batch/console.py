"""The progress bar, and a line for each finished picture."""

import sys
from typing import Any

from lightning import Callback, Trainer

from bpp._terminal import progress_bar
from bpp.batch.report import Outcome
from bpp.restoration.engine import Observer
from bpp.restoration.run import Run
from bpp.solver.progress import Step


class Console(Callback, Observer):
    """Only the first process draws a bar, which covers a whole stack; each prints its own pictures."""

    def __init__(self) -> None:
        self._bar, self._count = progress_bar("block updates"), ""

    def on_predict_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._bar = progress_bar("block updates")
        self._bar.disable |= not trainer.is_global_zero
        jobs = trainer.num_predict_batches[0]
        self._count = f"({batch_idx + 1}/{jobs}) " if jobs > 1 else ""

    def on_run_start(self, run: Run) -> None:
        if not self._bar.tasks:
            self._bar.add_task("", total=None)
        self._bar.update(self._bar.task_ids[0], description=self._count + run.name)
        self._advance(run)
        self._bar.start()

    def on_run_step(self, run: Run, step: Step) -> None:
        self._advance(run)

    def _advance(self, run: Run) -> None:
        (done, planes), updates = run.place, run.method.max_sweeps * len(run.method.blocks)
        self._bar.update(
            self._bar.task_ids[0], total=planes * updates, completed=done * updates + len(run.method.history)
        )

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

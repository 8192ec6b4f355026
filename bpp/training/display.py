"""Showing a run in steps. Lightning's own bar and logger count epochs, and the stream of crops has none."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from bpp.runtime.hyperparameters import session_summaries
from bpp.runtime.terminal import progress_bar


class StepLogger(TensorBoardLogger):
    """Writes straight into the run's folder. `settings` go to the HParams page, beside the last scores."""

    def __init__(self, folder: Path, settings: Mapping[str, Any] | None = None) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)
        self._unwritten = session_summaries(settings) if settings else []

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        while self._unwritten:  # not sooner, since an earlier run's files are first moved out of the folder
            self.experiment.file_writer.add_summary(self._unwritten.pop(0))
        super().log_metrics({name: value for name, value in metrics.items() if name != "epoch"}, step)

    def save(self) -> None:
        """`config.yaml` holds the options, so there is no `hparams.yaml`."""


class StepBar(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._bar = progress_bar("steps")

    def disable(self) -> None:
        self._bar.disable = True

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        steps = trainer.max_steps if trainer.max_steps > 0 else None
        self._task = self._bar.add_task("training", total=steps, completed=trainer.global_step)
        self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *args: Any) -> None:
        self._bar.update(self._task, completed=trainer.global_step)

    def on_train_end(self, *args: Any) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def on_exception(self, *args: Any) -> None:
        self.on_train_end()

    def print(self, *args: Any, **kwargs: Any) -> None:
        print(*args, **kwargs, flush=True)

    @property
    def is_enabled(self) -> bool:
        return True

"""What a training run leaves in its folder, and how it stops."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from bpp._interrupt import Interrupt
from bpp.training.validation import SCORE

CHECKPOINT, WEIGHTS = "last.ckpt", "weights.safetensors"


class RunFolder(Callback):
    """After each validation: logs it, saves `last.ckpt`, and exports the weights if they are the best yet.

    The validation before the first step takes part, so the export is never worse than the start.
    """

    def __init__(self, folder: Path, recipe: dict[str, Any]) -> None:
        self._folder, self._recipe = folder, recipe
        self.first = self.best = -math.inf
        self.best_step = 0

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        validation, step = module.latest_validation, trainer.global_step
        score = validation.scalars[SCORE]
        if step == 0:
            self.first = score
        improved = score > self.best
        if improved:
            self.best, self.best_step = score, step
        if trainer.is_global_zero:
            if improved:
                recipe = {**self._recipe, "step": step}
                replace(module.averaged_weights(), recipe=recipe).save(self._folder / WEIGHTS)
            for logger in trainer.loggers:
                logger.log_metrics(validation.scalars, step)
                for tag, picture in validation.pictures.items():
                    getattr(logger, "experiment").add_image(tag, picture, step)  # noqa: B009
            module.print(f"step {step}: validation PSNR {score:.2f} dB" + (" (best)" if improved and step else ""))
            print(validation.scalars, flush=True)
        if not trainer.sanity_checking:
            trainer.save_checkpoint(self._folder / CHECKPOINT, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"first": self.first, "best": self.best, "best_step": self.best_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.first, self.best, self.best_step = state_dict["first"], state_dict["best"], state_dict["best_step"]


class CleanStop(Callback):
    """Ends a run between two steps, at `max_steps`, Ctrl-C or SIGTERM, with a last validation."""

    def __init__(self, interrupt: Interrupt) -> None:
        self._interrupt = interrupt

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        asked = trainer.strategy.reduce_boolean_decision(self._interrupt.requested, all=False)
        if asked or trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._interrupt.listen()  # after Lightning has set its own handler for SIGTERM

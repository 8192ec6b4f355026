"""What a training run leaves in its folder, and how it stops."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from bpp.prior.weights import load_weights
from bpp.runtime.files import new_folder
from bpp.runtime.interrupt import Interrupt
from bpp.runtime.writing import writing
from bpp.training.validation import SCORE

CHECKPOINT, WEIGHTS, CONFIG = "last.ckpt", "weights.safetensors", "config.yaml"


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer may copy a checkpoint over the last one, which a full disk would then destroy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with writing(Path(path)) as file:
            torch.save(checkpoint, file)


class RunFolder(Callback):
    """After each validation: saves `last.ckpt`, and exports the weights if they are the best yet.

    The validation before the first step takes part, so the export is never worse than the start.
    """

    def __init__(self, folder: Path, config: str, recipe: dict[str, Any], resume: bool) -> None:
        self._folder, self._config, self._recipe = folder, config, recipe
        names = () if resume else (CHECKPOINT, WEIGHTS, CONFIG, "events.out.tfevents.*")
        self._earlier = [path for name in names for path in folder.glob(name)]
        self.first = self.best = -math.inf
        self.best_step, self._saved_step, self._rescore = 0, -1, False

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        trainer.strategy.checkpoint_io = _WholeCheckpoints()
        trainer.strategy.barrier()  # every process has read its starting weights, which may be the earlier run's
        if not trainer.is_global_zero:
            return
        if self._earlier:
            aside = new_folder(self._folder, "earlier")
            for path in self._earlier:
                path.rename(aside / path.name)
            print(f"The earlier run is now in {aside}. To continue a run, use --resume.")
        with writing(self._folder / CONFIG) as file:
            file.write(self._config.encode())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        score, step = module.score, trainer.global_step
        if self._rescore:  # a version 1 checkpoint's scores are of other problems
            exported = self._folder / WEIGHTS
            self.best = module.validated(load_weights(exported)).scalars[SCORE] if exported.is_file() else -math.inf
            self.first, self._rescore = self.best, False
        if self.first == -math.inf:
            self.first = score
        improved = score > self.best
        if improved:
            self.best, self.best_step = score, step
        if trainer.is_global_zero:
            if improved:
                recipe = {**self._recipe, "step": step}
                replace(module.averaged_weights(), recipe=recipe).save(self._folder / WEIGHTS)
            module.print(
                f"step {step}: validation {module.score_name} {score:.2f} dB" + (" (best)" if improved and step else "")
            )
        if not trainer.sanity_checking:
            trainer.save_checkpoint(self._folder / CHECKPOINT, weights_only=False)
            self._saved_step = step

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._saved_step != trainer.global_step:  # validation is switched off
            trainer.save_checkpoint(self._folder / CHECKPOINT, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"first": self.first, "best": self.best, "best_step": self.best_step, "version": 2}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.first, self.best, self.best_step = state_dict["first"], state_dict["best"], state_dict["best_step"]
        self._rescore = "version" not in state_dict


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

"""What the training of all estimates shares: the optimiser, its rate, the validation's score and the export."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar

import torch
from lightning import LightningModule
from numpy.random import Generator
from torch import Tensor

from bpp.estimates.networks import Estimator, EstimatorWeights
from bpp.runtime.errors import require
from bpp.simulation.scenes import Scenes
from bpp.training.optimiser import MuonAdam

Batch = dict[str, Tensor]

_FREE_RATE = 0.04
"""The share of the rate that biases, scales and the last layers get."""


class EstimatorModule(LightningModule, ABC):
    """Trains one of the learned estimates.

    Args:
        weights: Start from `bundled`, or from a file that an earlier run exported. By default it starts from scratch.
        lr: Peak learning rate.
        weight_decay: Decay of the inner weights, per unit of learning rate.
        warmup_steps: The rate rises linearly over these steps.
        decay_steps: The rate falls linearly to a fiftieth at this step. By default it stays constant.
    """

    NETWORK: ClassVar[type[Estimator]]
    score_name = "gain"

    def __init__(
        self,
        weights: str | None = None,
        lr: float = 0.02,
        weight_decay: float = 0.03,
        warmup_steps: int = 50,
        decay_steps: int | None = None,
    ) -> None:
        super().__init__()
        require(0 < lr < math.inf, f"lr must be positive, not {lr}")
        require(decay_steps is None or decay_steps > 0, f"decay_steps must be positive, not {decay_steps}")
        require(min(weight_decay, warmup_steps) >= 0, "weight_decay and warmup_steps must not be negative")
        self.save_hyperparameters(logger=False)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.network = self.NETWORK().to(memory_format=torch.channels_last)
        if weights:
            start = self.NETWORK.bundled() if weights == "bundled" else self.NETWORK.load(Path(weights))
            self.network.load_state_dict(start.state_dict())
        self.score = -math.inf
        """The mean gain in dB at the last validation."""
        self._scores: dict[str, list[float]] = defaultdict(list)

    @abstractmethod
    def draw_case(self, scenes: Scenes, random: Generator, step: int) -> dict[str, Any]:
        """One simulated case, as arrays and numbers. `step` is the number of its batch."""

    @abstractmethod
    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The terms of the loss, by name."""

    @abstractmethod
    def scores(self, batch: Batch) -> dict[str, Tensor]:
        """By name, values for some of the cases. `gain` is in dB, and chooses the weights to export."""

    def averaged_weights(self) -> EstimatorWeights:
        """The weights to export. A rate that falls to almost nothing leaves no need for a running average."""
        return EstimatorWeights(self.NETWORK.NAME, self.network.state_dict())

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        # A small batch's statistics depend on how noisy its few cases happen to be, which blurs every reading.
        # So the normalisation is only fitted in the first half of a training from scratch.
        is_early = 2 * self.global_step < (self.hparams["decay_steps"] or math.inf)
        self.network.body.train(is_early and not self.hparams["weights"])
        losses = self.losses(batch)
        self.log_dict({f"train/{name}": value for name, value in losses.items()})
        return torch.stack(list(losses.values())).sum()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        with torch.autocast(self.device.type, enabled=False):
            for name, values in self.scores(batch).items():
                self._scores[name] += values.tolist()

    def on_validation_epoch_end(self) -> None:
        means = {f"val/{name}": fmean(values) for name, values in self._scores.items() if values}
        self.score, self._scores = means["val/gain"], defaultdict(list)
        self.log_dict(means)

    def configure_optimizers(self) -> MuonAdam:
        inner: list[Tensor] = [
            weight for weight in (*self.network.body.parameters(), *self.network.neck.parameters()) if weight.ndim > 1
        ]
        free: list[Tensor] = [
            weight for weight in self.network.parameters() if all(weight is not other for other in inner)
        ]
        dtype = torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float32
        return MuonAdam(inner, [], self.hparams["lr"], dtype=dtype, free=free)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        rising = min(1.0, (self.global_step + 1) / max(self.hparams["warmup_steps"], 1))
        rate = self.hparams["lr"] * rising * max(0.02, 1 - self.global_step / (self.hparams["decay_steps"] or math.inf))
        for group in optimizer.param_groups:
            group.update(lr=rate * (1 if group["muon"] else _FREE_RATE), weight_decay=self.hparams["weight_decay"])
        norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 5.0)
        require(norm.isfinite(), "the loss is no longer finite; lower --model.lr")

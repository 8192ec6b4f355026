"""The LightningModule that trains a GS-DRUNet."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from bpp.prior.architecture import GRID, Architecture
from bpp.prior.weights import CHECKPOINT_KEY, Weights, load_weights
from bpp.restoration.memory import peak_bytes
from bpp.runtime.errors import require
from bpp.training.defaults import TrainableDefaults
from bpp.training.denoiser import denoise
from bpp.training.initial import near_identity, to_gray
from bpp.training.losses import Batch, Prepared, batched_restoration_loss, denoising_loss, prepare, restoration_loss
from bpp.training.optimiser import MuonAdam
from bpp.training.problems import Family
from bpp.training.validation import SCORE, Validation, validate

SECONDS_KEY = "bpp_seconds"
"""The entry of a checkpoint that holds the time that its steps have taken."""

_MOST_SKIPPED_STEPS = 20
_WIDE_SCALES = [1] * 11 + [2, 2, 2, 3, 4]


class GSDenoiserModule(LightningModule):
    """Trains deepinv's GS-DRUNet as the denoiser D_σ = Id − ∇g_σ, alone or through the solver.

    A running average of the weights is what gets validated and exported.

    Args:
        weights: Start from `bundled`, `bundled-v1`, `bundled-v2`, `official`, `none` or a file.
        channels: 1 for grey or 3 for colour. By default, as the weights have it, or 3.
        nc: Widths of the four scales, when `weights` is `none`.
        nb: Residual blocks at each scale, when `weights` is `none`.
        sigma_max: Noise levels are drawn from 0 to this. By default, the range of the starting weights.
        lr: Peak learning rate.
        weight_decay: Decay of the inner weights, per unit of learning rate.
        warmup_steps: The rate rises linearly over these steps.
        decay_steps: The rate falls linearly to a fiftieth at this step. By default it stays constant.
        average_decay: Decay of the running average; 0 turns averaging off.
        compile: Compile the step. It takes about a minute and needs a C++ compiler on a CPU.
        loss: `denoising` is ‖D_σ(x + σξ) − x‖² / (σ + 0.02). `restoration` is the error of the unrolled solver's
            result, and also learns the solver's defaults.
        kernels: The blurs to restore and validate on, each as `restore.py --kernel` takes it. By default, a wide
            family of Gaussians, disks and camera shake.
        noise_range: The lowest and highest noise level of those problems.
        scales: Their scales, where 1 is deblurring. Repeat one to draw it more often.
        wrong_kernel: The share of problems whose true kernel differs slightly from the solver's.
        sweeps: For deblurring and for super-resolution. `restoration` trains for these, and makes them the defaults.
        minutes: End the run once its steps have taken this long, over all resumed commands. The rate falls linearly
            to a fiftieth by then. Validating and compiling do not count.
        half_weights: Export the inner layers in float16, which halves the file.
        batched: Solve a step's restoration problems together, which a GPU needs. `--data.num_workers` processes
            prepare them.
    """

    score_name = "PSNR"

    def __init__(
        self,
        weights: str | None = "bundled",
        channels: int | None = None,
        nc: tuple[int, int, int, int] = (32, 64, 96, 128),
        nb: int = 1,
        sigma_max: float | None = None,
        lr: float = 5e-4,
        weight_decay: float = 0.0,
        warmup_steps: int = 20,
        decay_steps: int | None = None,
        average_decay: float = 0.999,
        compile: bool = False,
        loss: str = "denoising",
        kernels: str | list[str] | None = None,
        noise_range: tuple[float, float] = (0.002, 0.06),
        scales: int | list[int] | None = None,
        wrong_kernel: float = 0.15,
        sweeps: tuple[int, int] = (8, 10),
        minutes: float | None = None,
        half_weights: bool = False,
        batched: bool = False,
    ) -> None:
        super().__init__()
        require(0 < lr < float("inf"), f"lr must be positive, not {lr}")
        require(sigma_max is None or 0 < sigma_max <= 1, f"sigma_max must be in (0, 1], not {sigma_max}")
        require(0 <= average_decay < 1, f"average_decay must be in [0, 1), not {average_decay}")
        require(decay_steps is None or decay_steps > 0, f"decay_steps must be positive, not {decay_steps}")
        require(min(weight_decay, warmup_steps) >= 0, "weight_decay and warmup_steps must not be negative")
        require(loss in ("denoising", "restoration"), f"loss must be denoising or restoration, not {loss!r}")
        require(min(sweeps) >= 1 and max(sweeps) <= 100, f"sweeps must be from 1 to 100, not {list(sweeps)}")
        require(minutes is None or 0 < minutes < math.inf, f"minutes must be positive, not {minutes}")
        require(loss == "restoration" or not batched, "batched is for the loss restoration")
        self.save_hyperparameters(logger=False)
        kernels = [kernels] if isinstance(kernels, str) else kernels or []
        scales = [scales] if isinstance(scales, int) else scales or ([1] if kernels else _WIDE_SCALES)
        self._family = Family(kernels, noise_range, scales, wrong_kernel)
        if weights is None or weights == "none":
            start = near_identity(Architecture(channels or 3, tuple(nc), nb), seed=0)
        else:
            start = load_weights(weights, channels or 3)
        if channels == 1 and start.architecture.channels == 3:
            start = to_gray(start)
        self.channels = start.architecture.channels
        require(channels in (None, self.channels), f"the weights {weights} cannot start a model of {channels} channels")

        self.network = start.network().to(memory_format=torch.channels_last)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self.validation: Validation | None = None
        self._description = replace(start, state={}, sigma_range=(0.0, sigma_max or start.sigma_range[1]))
        self.defaults = TrainableDefaults(self._description, sweeps) if loss == "restoration" else None
        self.average_defaults = self.defaults and copy.deepcopy(self.defaults).requires_grad_(False)
        self._denoise = torch.compile(denoise) if compile else denoise
        self._skipped = torch.zeros(())
        """The steps in a row whose gradient was not finite. It stays on the device between log lines."""
        self._seconds = 0.0
        self._last_step_ended: float | None = None
        self._validated_since_step = False

    @property
    def score(self) -> float:
        """The PSNR of the last validation's restorations, which chooses the weights to export."""
        return self.validation.scalars[SCORE] if self.validation else -math.inf

    def averaged_weights(self) -> Weights:
        learned = dict(self._description.learned)
        if self.average_defaults and self.global_step:  # before the first step, the starting weights are as they came
            trained = {"deblur" if scale == 1 else "sr" for scale in self._family.scales}
            learned |= {task: entry for task, entry in self.average_defaults.learned().items() if task in trained}
        state, recipe = self.average.state_dict(), {"step": self.global_step}
        if self.hparams["half_weights"]:  # the first and last layers carry the picture itself, and stay exact
            state = {key: one if "m_head" in key or "m_tail" in key else one.half() for key, one in state.items()}
        return replace(self._description, state=state, recipe=recipe, learned=learned)

    def require_crops_fit(self, crop_size: int) -> None:
        if self.defaults:
            self._family.require_fit(crop_size)
        if self.hparams["batched"]:
            unit = math.lcm(GRID, *self._family.scales)
            require(crop_size % unit == 0, f"batched problems at these scales need a crop_size that {unit} divides")

    def preparation(self) -> Callable[[Batch], Prepared] | None:
        """What a data loader must do to each batch of crops, if anything. Its worker processes may call it."""
        if not self.hparams["batched"]:
            return None
        assert self.defaults
        return partial(prepare, family=self._family, defaults=copy.deepcopy(self.defaults).cpu())

    def export(self, path: str | Path) -> None:
        """Write the running average of the weights as a safetensors file."""
        self.averaged_weights().save(Path(path))

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision
        require(precision not in ("bf16-true", "16-true"), f"precision {precision} rounds the weights; use bf16-mixed")

    def training_step(self, batch: Batch | Prepared, batch_idx: int) -> Tensor:
        kind, sigma_max = self.device.type, self._description.sigma_range[1]
        inner = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else next(self.parameters()).dtype

        def denoiser(noisy: Tensor, sigma: Tensor, halo: int = 0) -> Tensor:
            return self._denoise(self.network.student_grad.model, noisy, sigma, inner, halo)

        with torch.autocast(kind, enabled=False):
            if isinstance(batch, Prepared):
                assert self.defaults
                loss = batched_restoration_loss(denoiser, batch, sigma_max, self.defaults)
            elif self.defaults:
                loss = restoration_loss(denoiser, batch, sigma_max, self._family, self.defaults)
            else:
                loss = denoising_loss(denoiser, batch, sigma_max)
        self.log("train/loss", loss)
        # As tensors of the host, since Lightning would copy a number to the device and wait for that.
        self.log("train/learning_rate", torch.tensor(self._rate()))
        self.log("train/minutes", torch.tensor(self._seconds / 60))
        if self._step_is_logged(self.global_step + 1):
            self.log("train/peak_memory_MB", torch.tensor(peak_bytes(self.device) / 1e6))
        return loss

    def on_train_batch_end(self, *args: Any) -> None:
        now = time.monotonic()
        if self._last_step_ended is not None:  # a command's first step compiles, so it is not timed
            self._seconds += now - self._last_step_ended
        self._last_step_ended = now
        if self.hparams["minutes"]:
            self._seconds = self.trainer.strategy.broadcast(self._seconds)  # all processes must take the same rate
            self.trainer.should_stop |= self._seconds >= 60 * self.hparams["minutes"]
        if self._step_is_logged(self.global_step):
            self._require_finite_steps()

    def on_train_batch_start(self, *args: Any) -> None:
        if self._validated_since_step and self._last_step_ended is not None:
            self._last_step_ended = time.monotonic()
        self._validated_since_step = False

    def on_train_end(self) -> None:
        self._last_step_ended = None
        self._require_finite_steps()

    def validation_step(self, crops: list[Tensor], batch_idx: int) -> None:
        self._crops, self._validated_since_step = crops, True
        self.validation = self.validated(self.averaged_weights())
        self.log_dict(self.validation.scalars, batch_size=1)
        self._log_by_hand()

    def validated(self, weights: Weights) -> Validation:
        """Any weights, on the crops of the last validation."""
        with torch.autocast(self.device.type, enabled=False):
            return validate(weights, self._crops, self._family)

    def _log_by_hand(self) -> None:
        """What `log` leaves out: pictures, and the validation before the first step."""
        assert self.validation is not None
        for logger in self.loggers if self.trainer.is_global_zero else []:
            if self.trainer.sanity_checking:
                logger.log_metrics(self.validation.scalars, self.global_step)
            if isinstance(logger, TensorBoardLogger):
                for tag, picture in self.validation.pictures.items():
                    logger.experiment.add_image(tag, picture, self.global_step)

    def configure_optimizers(self) -> MuonAdam:
        unet = self.network.student_grad.model
        outer = [unet.m_head.weight, unet.m_tail.weight]
        inner = [weight for weight in unet.parameters() if all(weight is not other for other in outer)]
        dtype = torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float32
        free: list[Tensor] = [self.defaults.table] if self.defaults else []
        return MuonAdam(inner, outer, self.hparams["lr"], dtype=dtype, free=free)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # Set at each step, and not by a scheduler, so that new options win over a resumed checkpoint.
        for group in optimizer.param_groups:
            group.update(lr=self._rate(), weight_decay=self.hparams["weight_decay"])
        # The gradients are already averaged over processes, so all of them skip the same steps.
        norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 0.1)
        if self.defaults:
            norm = norm + torch.nn.utils.clip_grad_norm_(self.defaults.parameters(), 0.01)
        finite = norm.isfinite()
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0, 0, 0)
        optimizer.allowed, self._skipped = finite, (self._skipped + 1) * ~finite

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        # A short run averages over about its last tenth.
        decay = min(self.hparams["average_decay"], self.global_step / (self.global_step + 9))
        super().optimizer_step(*args, **kwargs)
        with torch.no_grad():
            for average, weight in zip(self.average.parameters(), self.network.parameters(), strict=True):
                average.lerp_(weight, 1 - decay)
            if self.defaults and self.average_defaults:
                self.defaults.project()
                self.average_defaults.table.lerp_(self.defaults.table, 1 - decay)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        finite = all(weight.isfinite().all() for weight in self.parameters())
        require(finite, "the weights are no longer finite, so they were not saved; lower --model.lr")
        checkpoint[CHECKPOINT_KEY] = self.averaged_weights().metadata()
        checkpoint[SECONDS_KEY] = self._seconds

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["state_dict"].get("defaults.table")
        same = saved is None if self.defaults is None else getattr(saved, "shape", None) == self.defaults.table.shape
        require(same, "a run keeps its loss and its sweeps; to change them, start a new one with --model.weights")
        self._seconds = checkpoint.get(SECONDS_KEY, 0.0)

    def _step_is_logged(self, step: int) -> bool:
        trainer: Any = self.trainer
        return step % max(1, trainer.log_every_n_steps) == 0

    def _require_finite_steps(self) -> None:
        require(
            self._skipped.item() < _MOST_SKIPPED_STEPS,
            f"the loss was not finite for {_MOST_SKIPPED_STEPS} steps in a row; lower --model.lr",
        )

    def _rate(self) -> float:
        """It never depends on `max_steps`, so a run can be extended. With both ends given, it follows the nearer."""
        warmup, steps, minutes = (self.hparams[name] for name in ("warmup_steps", "decay_steps", "minutes"))
        spent = max(self.global_step / (steps or math.inf), self._seconds / 60 / (minutes or math.inf))
        rising = min(1.0, (self.global_step + 1) / max(warmup, 1))
        return self.hparams["lr"] * rising * max(0.02, 1 - spent)

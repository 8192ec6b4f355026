"""A restoration's curves and pictures in TensorBoard."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning import Callback, Trainer
from torch import Tensor

from bpp.batch.events import EventFile
from bpp.operators.kernels import Kernel
from bpp.restoration.engine import Observer
from bpp.restoration.memory import peak_bytes
from bpp.restoration.result import Result
from bpp.restoration.run import Run
from bpp.runtime.files import new_folder
from bpp.runtime.metrics import psnr, ssim
from bpp.runtime.storage import in_strips
from bpp.runtime.streams import warn
from bpp.runtime.tensors import within
from bpp.solver.progress import Step

_PREVIEW_SIDE = 768
_KERNEL_SIDE = 128
_MOST_SCORES = 30


class Dashboard(Callback, Observer):
    """One TensorBoard run for each picture, in a new folder below `root`. The step counts block updates.

    A stack gets one for each channel, which follows its first plane. If writing fails, it warns once and stops.
    """

    def __init__(self, root: Path) -> None:
        self.folder, self.failed = root, False
        self._writer: Any = None
        self._followed: dict[str, tuple[int, int]] = {}

    def make_folder(self) -> None:
        with self._writing():
            self.folder = new_folder(self.folder, "restore")

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if trainer.is_global_zero:
            self.make_folder()
        self.folder, self.failed = trainer.strategy.broadcast((self.folder, self.failed))

    def on_run_start(self, run: Run) -> None:
        self._writer = None
        if run.group.leads and not self.failed and self._followed.setdefault(run.name, run.place) == run.place:
            with self._writing():
                self._start(run)

    def on_run_step(self, run: Run, step: Step) -> None:
        if self._writer:
            with self._writing():
                self._step(run, step)

    def on_run_end(self, run: Run, result: Result[Tensor]) -> None:
        if self._writer:
            with self._writing():
                self._end(run, result)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._writer, self.failed = None, True
            warn(f"cannot write the TensorBoard log in {self.folder} ({error.strerror}); going on without it")

    def _start(self, run: Run) -> None:
        self._writer = EventFile(self.folder / re.sub(r"[^\w./-]|\.(?=\.)", "_", run.name))
        problem, degradation = run.problem, run.plan.degradation
        before = problem.operator.backproject(problem.measured) if degradation.operator else problem.measured
        self._writer.add_image("pictures/1 before", _preview(within(before, run.plan.region.covered)), 0)
        if degradation.blur.kernel.size > 1:
            self._writer.add_image("pictures/4 kernel", _kernel_picture(degradation.blur.kernel), 0)
        if run.method.first and not run.method.history:
            self._objective(run.method.first)
        self._scores("quality", run.iterate, run.reference, len(run.method.history))

    def _step(self, run: Run, step: Step) -> None:
        self._objective(step)
        self._writer.add_scalar("solver/steplength", step.steplength, step.iteration)
        self._writer.add_scalar("solver/backtracks", step.backtracks, step.iteration)
        self._writer.add_scalar("solver/peak_memory_MB", peak_bytes(run.network.device) / 1e6, step.iteration)
        if step.iteration % (len(run.method.blocks) * math.ceil(run.method.max_sweeps / _MOST_SCORES)) == 0:
            self._scores("quality", run.iterate, run.reference, step.iteration)

    def _end(self, run: Run, result: Result[Tensor]) -> None:
        units = run.plan.degradation.units  # on the scale of "before", where dark pictures show
        self._writer.add_image("pictures/2 after", _preview(units.inward(result.image)), result.iterations)
        if run.reference is not None:
            self._writer.add_image("pictures/3 reference", _preview(units.inward(run.reference)), result.iterations)
        self._scores("result", result.image, run.reference, result.iterations)

    def _objective(self, step: Step) -> None:
        for name, value in (("F", step.objective), ("data_term", step.data), ("prior_term", step.prior)):
            if value is not None:
                self._writer.add_scalar(f"objective/{name}", value, step.iteration)

    def _scores(self, group: str, picture: Tensor, reference: Tensor | None, iteration: int) -> None:
        if reference is None:
            return
        for name, value in (("psnr", psnr(picture, reference)), ("ssim", ssim(picture, reference))):
            if value is not None:
                self._writer.add_scalar(f"{group}/{name}", value, iteration)


def _kernel_picture(kernel: Kernel) -> Tensor:
    """Enlarged without smoothing, with white at its peak."""
    kernel = _from_above_and_aside(torch.from_numpy(kernel)[None])[0].numpy() if kernel.ndim == 3 else kernel
    zoom = math.ceil(_KERNEL_SIDE / max(kernel.shape))
    return torch.from_numpy(np.kron(kernel.clip(0) / kernel.max(), np.ones((zoom, zoom))))[None]


def _from_above_and_aside(volume: Tensor) -> Tensor:
    """The brightest values along Z, and below a white line those along Y."""
    above, aside = (in_strips(lambda part, dim=dim: part.nan_to_num().amax(dim), volume, axis=-1) for dim in (1, 2))
    return torch.cat([above, torch.full_like(above[:, :1], above.max().item()), aside], dim=1)


def _preview(picture: Tensor) -> Tensor:
    """Reduced. Of channels that are not colours, it shows the first."""
    picture = _from_above_and_aside(picture) if picture.ndim > 3 else picture
    picture = picture if len(picture) == 3 else picture[:1]
    factor = math.ceil(max(picture.shape[1:]) / _PREVIEW_SIDE)
    pooled = [F.avg_pool2d(strip, factor, ceil_mode=True).cpu() for strip in picture.split(16 * factor, dim=1)]
    return torch.cat(pooled, dim=1).nan_to_num().clamp(0, 1)

"""A restoration's curves and pictures in TensorBoard."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning import Callback, Trainer
from torch import Tensor

from bpp.batch.events import EventFile
from bpp.batch.report import Entry, means
from bpp.operators.kernels import Kernel, tiled
from bpp.restoration.engine import Observer
from bpp.restoration.memory import peak_bytes
from bpp.restoration.result import Result
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings
from bpp.runtime.files import new_folder
from bpp.runtime.metrics import psnr, ssim
from bpp.runtime.storage import in_strips
from bpp.runtime.streams import warn
from bpp.runtime.tensors import within
from bpp.solver.progress import Step

_PREVIEW_SIDE = 768
_KERNEL_SIDE = 128
_MOST_SCORES = 30
_RESIDUAL_RANGE = 4
"""The residual's picture is black and white at so many deviations of the noise."""
_LAYOUT = {
    "Against time in milliseconds": {"F": ["^by_time/F"], "PSNR": ["^by_time/psnr"]},
    "Against block updates": {
        "F and the merit function": ["^objective/(F|merit)"],
        "PSNR": ["^quality/psnr"],
        "The step's norm": ["^solver/step_norm"],
    },
}
_ALWAYS_SHOWN = ("task", "method", "strength")
_IN_LABEL = ("task", "method", "strength", "sigma", "rho", "blocks", "max_sweeps")


class Dashboard(Callback, Observer):
    """One TensorBoard run for each picture, in a new folder below `root`. The step counts block updates.

    A stack gets one for each channel, which follows its first plane. If writing fails, it warns once and stops.
    """

    def __init__(self, root: Path, settings: Settings) -> None:
        self.folder, self.failed = root, False
        self._given = {item.name: getattr(settings, item.name) for item in fields(settings) if _differs(settings, item)}
        self._writer: Any = None
        self._followed: dict[str, tuple[int, int]] = {}

    def make_folder(self) -> None:
        label = "-".join(f"{name}_{self._given[name]}" for name in _IN_LABEL if name in self._given)
        with self._writing():
            self.folder = new_folder(self.folder, "restore", re.sub(r"[^\w.-]+", "", label))

    def add_summary(self, entries: list[Entry]) -> None:
        """A run named `summary`, with the settings and the means over these restored pictures of the report."""
        if self.failed or not entries:
            return
        with self._writing():
            writer = EventFile(self.folder / "summary")
            used = {name: sorted({entry["settings"][name] for entry in entries}) for name in _ALWAYS_SHOWN}
            shown = {name: values[0] if len(values) == 1 else "several" for name, values in used.items()}
            given = {name: "array" if isinstance(value, np.ndarray) else value for name, value in self._given.items()}
            writer.add_settings(given | shown)
            for name, value in means(entries).items():
                writer.add_scalar(f"mean/{name}", value, 0)

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if trainer.is_global_zero:
            self.make_folder()
        self.folder, self.failed = trainer.strategy.broadcast((self.folder, self.failed))

    def wait(self) -> None:
        """Until the pictures so far are in the log."""
        if self._writer:
            with self._writing():
                self._writer.wait()

    def on_predict_end(self, trainer: Trainer, module: Any) -> None:
        self.wait()

    def on_run_start(self, run: Run) -> None:
        self.wait()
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
        self._writer.add_layout(_LAYOUT)
        problem, degradation = run.problem, run.plan.degradation
        before = problem.operator.backproject(problem.measured) if degradation.operator else problem.measured
        self._writer.add_image("pictures/1 before", _preview(within(before, run.plan.region.covered)), 0)
        if degradation.blur.kernel.size > 1:
            self._writer.add_image("pictures/4 kernel", _kernel_picture(tiled(degradation.blur.kernel)), 0)
        if run.method.first and not run.method.history:
            self._objective(run, run.method.first)
        self._scores("quality", run.iterate, run, len(run.method.history))

    def _step(self, run: Run, step: Step) -> None:
        self._objective(run, step)
        for name in ("steplength", "backtracks", *(("inertia", "step_norm") if step.objective is not None else ())):
            self._writer.add_scalar(f"solver/{name}", getattr(step, name), step.iteration)
        self._writer.add_scalar("solver/peak_memory_MB", peak_bytes(run.network.device) / 1e6, step.iteration)
        if step.iteration % (len(run.method.blocks) * math.ceil(run.method.max_sweeps / _MOST_SCORES)) == 0:
            self._scores("quality", run.iterate, run, step.iteration)

    def _end(self, run: Run, result: Result[Tensor]) -> None:
        units = run.plan.degradation.units  # on the scale of "before", where dark pictures show
        self._writer.add_image("pictures/2 after", _preview(units.inward(result.image)), result.iterations)
        if run.reference is not None:
            self._writer.add_image("pictures/3 reference", _preview(units.inward(run.reference)), result.iterations)
        self._writer.add_image("pictures/5 residual", _residual_picture(run), result.iterations)
        self._scores("result", result.image, run, result.iterations)
        if result.settings["warnings"]:
            self._writer.add_lines("warnings", result.settings["warnings"])

    def _objective(self, run: Run, step: Step) -> None:
        if step.objective is None:
            return
        values = {"F": step.objective, "data_term": step.data, "prior_term": step.prior, "merit": step.merit}
        for name, value in values.items():
            self._writer.add_scalar(f"objective/{name}", value, step.iteration)
        self._writer.add_scalar("by_time/F", step.objective, round(1000 * run.seconds))

    def _scores(self, group: str, picture: Tensor, run: Run, iteration: int) -> None:
        if run.reference is None:
            return
        scores = {"psnr": psnr(picture, run.reference), "ssim": ssim(picture, run.reference)}
        for name, value in scores.items():
            if value is not None:
                self._writer.add_scalar(f"{group}/{name}", value, iteration)
        self._writer.add_scalar("by_time/psnr", scores["psnr"], round(1000 * run.seconds))


def _differs(settings: Settings, item: Field[Any]) -> bool:
    """Whether the user chose this setting. The command line always chooses a precision."""
    value = getattr(settings, item.name)
    return settings.is_given(item.name) and not (item.name == "precision" and value == "auto")


def _residual_picture(run: Run) -> Tensor:
    """b − A x for the last iterate, around grey. A user's operator takes it back to the image's grid."""
    problem = run.problem
    residual = problem.operator.apply(run.method.x).neg_().add_(problem.measured)
    residual = residual if problem.operator.seen is None else residual.mul_(problem.operator.seen)
    residual = problem.operator.adjoint(residual) if run.plan.degradation.operator else residual
    residual.div_(2 * _RESIDUAL_RANGE * problem.noise.deviation).add_(0.5)
    return _preview(within(residual, run.plan.region.covered))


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

"""The restoration module for files: each batch is a job, and each prediction its outcome."""

import os
from pathlib import Path

import torch
from torch import Tensor

from bpp._errors import InputError, first_line
from bpp._interrupt import Interrupt
from bpp.batch import report
from bpp.batch.jobs import FileOptions, Job
from bpp.batch.resume import Resumer
from bpp.images.matrices import write_matrix
from bpp.images.picture import Picture
from bpp.images.read import read_picture, read_shape
from bpp.images.sources import locate
from bpp.images.write import require_fit, write_picture
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.module import RestorationModule
from bpp.restoration.observation import Request
from bpp.restoration.result import Result
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings


class FileRestorationModule(RestorationModule):
    """A picture that fails becomes a failed outcome, and the rest go on."""

    def __init__(self, settings: Settings, options: FileOptions, interrupt: Interrupt) -> None:
        super().__init__(settings)
        self._options, self._interrupt = options, interrupt

    def load_networks(self, jobs: list[Job], device: torch.device) -> None:
        """Load them for the first readable picture, so that bad weights are one error and not one for each job."""
        for job in jobs:
            try:
                channels = read_shape(locate(job.source), self._options.max_megapixels)[0]
            except InputError:
                continue
            self._engine.networks(channels, device)
            return

    def on_predict_start(self) -> None:
        self._interrupt.listen()  # after Lightning has set its own handler for SIGTERM

    def predict_step(
        self, batch: list[Job | None], batch_idx: int = 0, dataloader_idx: int = 0
    ) -> report.Outcome | bool:
        (job,) = batch
        if job is None:
            return False  # Lightning warns of None
        if self._interrupt.requested:
            return report.failed(job.source, f"{job.source}: not started before the interruption")
        try:
            return self._restore_file(job)
        except InputError as error:
            cause = str(error)
        except Exception as error:
            if os.environ.get("BPP_DEBUG"):
                raise
            cause = f"{type(error).__name__}: {first_line(error)} (BPP_DEBUG=1 shows where)"
        return report.failed(job.source, cause if cause.startswith(job.source) else f"{job.source}: {cause}")

    def _restore_file(self, job: Job) -> report.Outcome:
        options, settings, path = self._options, self._engine.settings, locate(job.source)
        self._engine.require_memory(read_shape(path, options.max_megapixels))
        picture = read_picture(path, options.max_megapixels)
        require_fit(job.output, picture, 1 if settings.simulate else settings.factor)
        white = options.data_range or picture.data_range()
        if picture.is_float and white != 1:
            print(f"{job.source}: white is taken to be --data-range {white:.6g}")
        reference = None
        if options.reference:
            clean = read_picture(locate(options.reference), options.max_megapixels)
            reference = torch.from_numpy(clean.reference_floats(picture, white))

        resumer = Resumer(job.saved_state, options.resume, self._interrupt)
        saver = _Saver(job, picture, white, options.save_kernel)
        resumed = resumer.settings_for(settings)
        engine = self._engine if resumed is settings else Engine(resumed)
        self._restore(engine, Request.of(picture, white, reference, job.name), resumer, saver)
        return saver.outcome


class _Saver(Observer):
    """Writes a job's pictures. The scores of its `outcome` include the rounding and compression of the file."""

    outcome: report.Outcome

    def __init__(self, job: Job, original: Picture, white: float, kernel_file: str | None) -> None:
        self._job, self._original, self._white, self._kernel_file = job, original, white, kernel_file

    def on_run_end(self, run: Run, result: Result[Tensor]) -> None:
        job = self._job
        if result.degraded is not None:
            write_picture(job.degraded, result.degraded.cpu().numpy(), self._original, self._white)
        white = write_picture(job.output, result.image.cpu().numpy(), self._original, self._white)
        if self._kernel_file:
            blur = run.plan.degradation.blur
            write_matrix(Path(self._kernel_file), blur.kernel, blur.error)
        job.saved_state.unlink(missing_ok=True)
        if run.reference is not None:
            saved = torch.from_numpy(read_picture(job.output, float("inf")).floats(white))
            result = result.scoring(saved[: len(result.image)], run.reference)
        self.outcome = report.restored(job.source, job.output, run.plan, result)

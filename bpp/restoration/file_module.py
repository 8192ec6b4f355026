"""The restoration module for files: each batch is a job, and each prediction an entry of the report."""

import os
from dataclasses import replace

import torch
from torch import Tensor

from bpp._errors import InputError, first_line
from bpp._interrupt import Interrupt
from bpp.images.picture import Picture
from bpp.images.read import read_picture, read_shape
from bpp.images.sources import locate
from bpp.images.write import require_fit, write_picture
from bpp.restoration import report
from bpp.restoration.assembly import Request
from bpp.restoration.jobs import FileOptions, Job
from bpp.restoration.module import RestorationModule
from bpp.restoration.result import Result
from bpp.restoration.resume import Resumer
from bpp.restoration.settings import Settings


class FileRestorationModule(RestorationModule):
    """A picture that fails becomes a failed entry, and the rest go on."""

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

    def predict_step(self, batch: list[Job | None], batch_idx: int = 0, dataloader_idx: int = 0) -> report.Entry:
        (job,) = batch
        if job is None:
            return {}
        if self._interrupt.requested:
            return report.failed(job.source, f"{job.source}: not started before the interruption")
        try:
            return report.restored(job.source, job.output, self._restore_file(job))
        except InputError as error:
            cause = str(error)
        except Exception as error:
            if os.environ.get("BPP_DEBUG"):
                raise
            cause = f"{type(error).__name__}: {first_line(error)} (BPP_DEBUG=1 shows where)"
        return report.failed(job.source, cause if cause.startswith(job.source) else f"{job.source}: {cause}")

    def _restore_file(self, job: Job) -> Result[Tensor]:
        options, settings, path = self._options, self._engine.settings, locate(job.source)
        self._engine.require_memory(read_shape(path, options.max_megapixels))
        picture = read_picture(path, options.max_megapixels)
        require_fit(job.output, picture, 1 if settings.simulate else settings._factor)
        white = options.data_range or picture.data_range()
        if picture.is_float and white != 1:
            print(f"{job.source}: white is taken to be --data-range {white:.6g}")
        reference = None
        if options.reference:
            clean = read_picture(locate(options.reference), options.max_megapixels)
            reference = torch.from_numpy(clean.reference_floats(picture, white))

        resumer = Resumer(job.saved_state, options.resume, self._interrupt)
        result = self._restore(Request.of(picture, white, reference, job.name), resumer)
        return self._save(job, replace(result, settings={**result.settings, "data_range": white}), picture)

    def _save(self, job: Job, result: Result[Tensor], original: Picture) -> Result[Tensor]:
        """Returns the result as saved: its scores include the rounding and compression of the file."""
        white = result.settings["data_range"]
        if result.degraded is not None:
            write_picture(job.degraded, result.degraded.cpu().numpy(), original, white)
        white = write_picture(job.output, result.image.cpu().numpy(), original, white)
        job.saved_state.unlink(missing_ok=True)
        if result._scored is None:
            return result
        saved = torch.from_numpy(read_picture(job.output, float("inf")).floats(white))
        return replace(result, _scored=(saved[: len(result.image)], result._scored[1]))

"""The restoration module for files: each batch is a job, and each prediction its outcome."""

import math
import os
import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from bpp.batch import report
from bpp.batch.jobs import FileOptions, Job
from bpp.batch.memory_limit import HostMemoryLimit
from bpp.batch.origin import Origin, file_checksums
from bpp.batch.page.sources import shown_of
from bpp.batch.read_ahead import ReadAhead
from bpp.batch.resume import Resumer
from bpp.images.losses import require_fit
from bpp.images.matrices import write_matrix, write_psfs
from bpp.images.read import read_cost, read_shape, read_stack
from bpp.images.sources import locate
from bpp.images.write import depth_for, read_back, write_picture
from bpp.operators.kernels import MICROSCOPES, is_named
from bpp.restoration import volumes
from bpp.restoration.engine import Engine
from bpp.restoration.module import RestorationModule
from bpp.restoration.output import Output
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Stack
from bpp.runtime.errors import InputError, first_line, require
from bpp.runtime.interrupt import Interrupt
from bpp.runtime.processes import ProcessGroup
from bpp.runtime.streams import warn
from bpp.runtime.writing import WriteError, discard_scratch, name_taken


class FileRestorationModule(RestorationModule):
    """A picture that fails becomes a failed outcome, and the rest go on.

    If `shared`, all processes get the same jobs and work on each together, and only the first writes and reports.
    `page_bytes` is each source's share of the comparison page.
    """

    def __init__(
        self,
        settings: Settings,
        options: FileOptions,
        reader: ReadAhead,
        interrupt: Interrupt,
        shared: bool,
        page_bytes: dict[str, int],
    ) -> None:
        super().__init__(settings)
        self._reader, self._page_bytes = reader, page_bytes
        self._shared, self._bound = shared, HostMemoryLimit(options.host_limit)
        self._options, self._interrupt, self._files = options, interrupt, file_checksums(settings)

    def load_networks(self, jobs: list[Job], device: torch.device) -> None:
        """Load them for the first readable picture, so that bad weights are one error and not one for each job."""
        for job in jobs:
            try:
                channels = read_shape(locate(job.source), self._options.max_megapixels)[0]
            except InputError:
                continue
            self._engine.networks(1 if self._engine.settings.restores_volumes else channels, device)
            return

    def on_predict_start(self) -> None:
        self._interrupt.followers = getattr(self.trainer.strategy.launcher, "procs", [])
        self._interrupt.follows = os.environ.get("LOCAL_RANK", "0") != "0"
        self._processes = ProcessGroup.of_all() if self._shared else ProcessGroup()
        self._interrupt.listen()  # after Lightning has set its own handler for SIGTERM

    def on_predict_end(self) -> None:
        self._processes.leave()

    def predict_step(
        self, batch: list[Job | None], batch_idx: int = 0, dataloader_idx: int = 0
    ) -> report.Outcome | bool:
        (job,) = batch
        if job is None:
            return False  # Lightning warns of None
        try:
            with self._processes.together():
                require(not self._interrupt.requested, "not started before the interruption")
                with self._bounded(job):
                    return self._restore_file(job)
        except (InputError, WriteError) as error:
            cause = str(error)
        except Exception as error:
            if os.environ.get("BPP_DEBUG"):
                raise
            cause = f"{type(error).__name__}: {first_line(error)} (BPP_DEBUG=1 shows where)"
        if not self._processes.leads:
            return False
        return report.failed(job.source, cause if cause.startswith(job.source) else f"{job.source}: {cause}")

    def _bounded(self, job: Job) -> AbstractContextManager[None]:
        path = locate(job.source)
        shape, (values, decoding) = read_shape(path, self._options.max_megapixels), read_cost(path)
        others = (values - math.prod(shape)) * 4 * (1 + self._engine.settings.factor**2)  # planes, in and out
        return self._bound.job(self._engine.state_bytes(shape) + others, decoding, job.output)

    def _bounded_volumes(self, job: Job, stack: Stack) -> AbstractContextManager[None]:
        """A volume's state has a margin as wide as its PSF, which is only known once the file has been read."""
        if stack.depth_axis is None:
            return nullcontext()
        shape = stack.picture.planes[stack.depth_axis], *stack.picture.pixels.shape[-3:-1]
        return self._bound.more(max(volumes.state_bytes(shape, blur.kernel) for blur in stack.blurs), job.output)

    def _restore_file(self, job: Job) -> report.Outcome | bool:
        options, settings, path = self._options, self._engine.settings, locate(job.source)
        if job.output.exists() and not options.overwrite:  # writing checks again, but the work would be in vain
            raise name_taken(job.output)
        origin = Origin.of(path, settings, options.data_range, self._files)
        resumer = Resumer(job.saved_state, options.resume, self._interrupt, self._files, options.overwrite)
        picture, resumed = resumer.inputs_for(self._reader.picture(job), settings)
        clean = read_stack(locate(job.reference), options.max_megapixels) if job.reference else None
        if self.trainer.world_size == 1:  # otherwise the next job may be another process's
            self._reader.start_after(job)
        stack = Stack(picture, resumed, options.data_range, clean, job.name, resumer.as_before)
        picture, scale = stack.picture, 1 if settings.simulate else settings.factor
        dtype, white = depth_for(job.output, picture, stack.white, wide=settings.restores_volumes)
        losses = [*picture.remarks, *require_fit(job.output, picture, dtype, scale, options.data_range)]
        if options.save_kernel and stack.channels > 1:
            require(settings.restores_volumes, "--save-kernel writes one kernel, and it has channels")
            is_tiff = options.save_kernel.lower().endswith((".tif", ".tiff"))
            require(is_tiff, "--save-kernel must end in .tif for several channels")
        files, group = {"degraded": job.degraded} if settings.simulate else {}, self._processes
        files["image"] = job.output
        if group.leads:
            if picture.is_counts and stack.white != 1:
                print(f"{job.source}: white is taken to be --data-range {stack.white:.6g}")
            for line in losses:
                warn(f"{job.source}: {line}")
            for file in (job.saved_state, *files.values()) if options.resume or job.saved_state.exists() else ():
                discard_scratch(file)

        stack.outputs = {name: Output(stack.shown, dtype, white) for name in files}
        resumer.attach(stack)
        engine = self._engine if resumed.weights == settings.weights else Engine(resumed)
        with self._bounded_volumes(job, stack):
            stack.restore(
                lambda part, own: self._restore(engine, replace(part, group=group), resumer, stack, settings=own)
            )
        if not group.leads:
            return False

        lines = stack.outputs["image"].warnings()
        for name, file in files.items():
            history = _history(name, stack.finished[0].settings)
            marked = replace(stack.outputs[name].picture, origin=origin.mark, history=history)
            lines += write_picture(file, marked, options.overwrite)
        if options.save_kernel and settings.restores_volumes:
            psfs = [blur.kernel for blur in stack.used_blurs()]
            write_psfs(Path(options.save_kernel), psfs, stack.blurs[0].voxel, options.overwrite)
        elif options.save_kernel:
            target = Path(options.save_kernel)
            if stack.blur.kernel.ndim == 4 and target.suffix.lower() != ".npy":
                target = target.with_suffix(".npy")
                lines.append(f"its blur varies over the frame, which a table cannot hold, so it is saved as {target}")
            write_matrix(target, stack.blur.kernel, stack.blur.error, options.overwrite, stack.blur.amount)
        resumer.discard()
        saved = stack.outputs["image"].picture
        if stack.is_one_plane and (clean or settings.simulate):  # the scores include the file's compression
            saved = read_back(job.output, picture)
        for line in lines:
            losses.append(line)
            warn(f"{job.source}: {line}")
        outcome = report.restored(job.source, job.output, stack.result(saved, white), losses)
        outputs = {name: output.picture for name, output in stack.outputs.items()}
        if options.compare:
            return outcome._replace(shown=shown_of(stack, outputs, white, self._page_bytes[job.source]))
        return outcome


def _history(output: str, used: dict[str, Any]) -> str:
    """What was done to the `image` or the `degraded` picture, in plain ASCII and without the names of files."""
    kernel = used["kernel"]
    is_file = not (is_named(kernel) or kernel.startswith("shake:") or kernel in (*MICROSCOPES, "stars"))
    kernel = "from a file" if is_file else kernel
    parts = [f"task {used['task']}", f"kernel {kernel}", f"noise {used['noise']}"]
    parts += [f"scale {used['scale']}"] if used["scale"] > 1 else []
    parts += ["crop {},{},{},{}".format(*used["crop"])] if used["crop"] else []
    line = f"bpp: {'restored with a learned prior' if output == 'image' else 'degraded'}; {', '.join(parts)}"
    return re.sub(r"[^ -~]", "?", line)

"""Running the jobs of `restore.py` in Lightning's predict loop, on one device or many."""

import os
import shlex
import sys
import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader

from bpp.batch.console import Console
from bpp.batch.dashboard import Dashboard
from bpp.batch.jobs import Batch, FileOptions, Job, listed
from bpp.batch.module import FileRestorationModule
from bpp.batch.page.sources import page_shares, write_comparison
from bpp.batch.read_ahead import ReadAhead
from bpp.batch.report import Outcome, means, write_report
from bpp.cli.common import quieten_libraries
from bpp.cli.hardware import trainer_arguments
from bpp.restoration.settings import BASELINES, Settings
from bpp.runtime.devices import load_libraries
from bpp.runtime.errors import InputError, first_line
from bpp.runtime.interrupt import Interrupt
from bpp.runtime.processes import hang_up
from bpp.runtime.streams import warn


def predict(settings: Settings, options: FileOptions, batch: Batch, reader: ReadAhead, command: str) -> int:
    jobs, finished, passed_over = batch
    lone = [job.source for job in jobs if options.reference and not job.reference]
    quieten_libraries()
    dashboard = Dashboard(options.logs, settings) if options.logs else None
    trainer = _trainer(options, [Console(), *([dashboard] if dashboard else [])])
    if lone and trainer.is_global_zero:
        warn(f"{len(lone)} have no partner in {options.reference}, and are not scored: {', '.join(lone)}")
    os.environ.setdefault("LOCAL_WORLD_SIZE", str(trainer.num_devices))  # the processes that share this host's memory
    load_libraries(trainer.strategy.root_device)  # before the module measures what the process holds
    with Interrupt() as interrupt:
        shared = len(jobs) == 1 < trainer.world_size and settings.method not in BASELINES
        shares = page_shares([*finished, *jobs], settings) if options.compare else {}
        module = FileRestorationModule(settings, options, reader, interrupt, shared, shares)
        module.load_networks(jobs, trainer.strategy.root_device)
        # Lightning's sampler needs something for each process.
        spare = [jobs[0] if shared else None] * (trainer.world_size - len(jobs))
        loader: DataLoader[Any] = DataLoader(jobs + spare, collate_fn=list)  # type: ignore[arg-type]
        own: list[Any] = trainer.predict(module, loader) or []
        outcomes = list(filter(None, own)) if shared else _gather(trainer, own, jobs)
        hang_up()

    failures = [outcome for outcome in outcomes if outcome.error]
    status = 128 + interrupt.signal if interrupt.requested and failures else int(bool(failures))
    if not trainer.is_global_zero:
        return 0  # Lightning would kill the first process, before its report, if another one failed
    if options.report:
        entries, skipped = [outcome.entry for outcome in outcomes], [job.output for job in finished]
        write_report(Path(options.report), entries, skipped, options.overwrite)
    if len(jobs) + len(finished) + len(passed_over) > 1:
        print(f"{len(outcomes) - len(failures)} restored, {len(finished)} skipped, {len(failures)} failed.")
        if passed_over:
            print(f"{len(passed_over)} passed over, as not pictures in a format that bpp reads: {listed(passed_over)}")
        for outcome in failures:
            print(f"  {outcome.error}", file=sys.stderr)
    restored = [outcome.entry for outcome in outcomes if not outcome.error]
    if (scored := sum(entry["psnr"] is not None for entry in restored)) > 1:
        mean = means(restored)
        similarity = f", SSIM {mean['ssim']:.3f}" if "ssim" in mean else ""
        print(f"Mean of the {scored} that were scored: PSNR {mean['psnr']:.2f} dB{similarity}")
    if dashboard:
        dashboard.add_summary(restored)
    if settings.simulate and len(jobs) == 1 and not failures:
        print(f"Degraded picture: {jobs[0].degraded}")
    if options.compare and (finished or len(failures) < len(outcomes)):
        write_comparison(settings, options, outcomes, finished, shares, command)
    if dashboard and not dashboard.failed and len(failures) < len(outcomes):
        print(f"Dashboard: tensorboard --logdir {shlex.quote(str(dashboard.folder))}")
    return status


def _trainer(options: FileOptions, callbacks: list[Callback]) -> Trainer:
    try:
        return Trainer(
            **trainer_arguments(options.accelerator, options.devices, options.num_nodes, exchanges_gradients=False),
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            inference_mode=False,
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--accelerator {options.accelerator} --devices {options.devices}: {first_line(error)}"
        ) from error


def _gather(trainer: Trainer, own: list[Any], jobs: list[Job]) -> list[Outcome]:
    """The outcomes of all processes, in the order of the jobs."""
    shares = [own] * trainer.world_size
    if trainer.world_size > 1:
        meeting: Any = torch.distributed.barrier(async_op=True)
        while not meeting.is_completed():  # a blocking call would not hear a signal, which the others must be told of
            time.sleep(0.05)
        torch.distributed.all_gather_object(shares, own)
    outcomes = {outcome.source: outcome for share in shares for outcome in share if outcome}
    return [outcomes[job.source] for job in jobs]

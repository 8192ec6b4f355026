"""Saving an interrupted restoration, and going on from it."""

import json
import zlib
from dataclasses import astuple
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from bpp._errors import InputError, first_line, require
from bpp._files import atomic
from bpp._interrupt import Interrupt
from bpp.restoration.engine import Observer
from bpp.restoration.run import Run
from bpp.solver.progress import Step

FORMAT_VERSION = 1

_FREE_TO_CHANGE = ("max_sweeps", "tol", "stop", "final_denoise", "max_memory", "device", "precision", "estimated")


class Resumer(Observer):
    """Loads the state in `path` when a run starts, if `resume`, and saves it there when interrupted."""

    def __init__(self, path: Path, resume: bool, interrupt: Interrupt) -> None:
        self._path, self._resume, self._interrupt = path, resume, interrupt

    def on_run_start(self, run: Run) -> None:
        if not (self._resume and self._path.exists()):
            return
        again = "; use --overwrite without --resume to start again"
        try:
            with safe_open(self._path, "pt") as file:
                metadata = file.metadata() or {}
                version = metadata["format_version"]
                require(
                    version == str(FORMAT_VERSION), f"{self._path} has format version {version}; upgrade block-phila"
                )
                saved, now = json.loads(metadata["identity"]), _identity(run)
                changed = [f"{key} (was {value})" for key, value in saved.items() if now.get(key) != value]
                require(not changed, f"{self._path} was made with another {', '.join(changed)}{again}")
                history = [Step(*values) for values in json.loads(metadata["history"])]
                run.method._resume({key: file.get_tensor(key) for key in file.keys()}, history)  # noqa: SIM118
        except (SafetensorError, KeyError) as error:
            raise InputError(f"{self._path} is damaged ({first_line(error)}){again}") from error
        run.seconds = float(metadata["seconds"])

    def on_run_step(self, run: Run, step: Step) -> None:
        if not self._interrupt.requested:
            return
        metadata = {
            "format_version": str(FORMAT_VERSION),
            "identity": json.dumps(_identity(run)),
            "history": json.dumps([astuple(step) for step in run.method.history]),
            "seconds": str(run.seconds),
        }
        with atomic(self._path) as scratch:
            save_file(
                {key: value.cpu().contiguous() for key, value in run.method._snapshot().items()}, scratch, metadata
            )
        raise InputError(f"interrupted after {step.iteration} block updates; run the same command with --resume")


def _identity(run: Run) -> dict[str, Any]:
    checksum = zlib.crc32(run.problem.measured.cpu().contiguous().numpy().data)
    return {"picture": checksum, **{key: value for key, value in run.values.items() if key not in _FREE_TO_CHANGE}}

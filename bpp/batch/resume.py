"""Saving an interrupted restoration, and going on from it."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from bpp._errors import InputError, first_line, require
from bpp._files import atomic
from bpp._interrupt import Interrupt
from bpp.problem.kernels import Blur
from bpp.restoration.engine import Observer
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings
from bpp.solver.progress import Step

FORMAT_VERSION = 3

_AGAIN = "; use --overwrite without --resume to start again"


class Resumer(Observer):
    """Loads the state in `path` when a run starts, if `resume`, and saves it there when interrupted."""

    def __init__(self, path: Path, resume: bool, interrupt: Interrupt) -> None:
        self._path, self._resume, self._interrupt = path, resume and path.exists(), interrupt

    def settings_for(self, settings: Settings) -> Settings:
        """With the saved weights and estimates in place of today's, which may have changed since."""
        if not self._resume:
            return settings
        with self._opened() as (file, identity):
            weights, level, kernel = identity["weights"], identity["noise_level"], identity["kernel"]
            if file.metadata()["format_version"] == "3":
                kernel = Blur(kernel, file.get_tensor("kernel").numpy(), float(file.metadata()["kernel_error"]))
            elif settings.noise == "auto":  # hot pixels and overlays were part of the picture
                settings = replace(settings, noise="gaussian")
        if settings.estimates_blur:
            settings = replace(settings, kernel=kernel)
        if (settings.weights, weights) == ("bundled", "bundled-v1"):
            settings = replace(settings, weights=weights)
        if not (settings.simulate or isinstance(settings.noise_level, float)):
            settings = replace(settings, noise_level=level)
        return settings

    def on_run_start(self, run: Run) -> None:
        if not self._resume:
            return
        with self._opened() as (file, saved):
            now, metadata = _identity(run), file.metadata()
            changed = [f"{key} (was {value})" for key, value in saved.items() if now.get(key) != value]
            require(not changed, f"{self._path} was made with another {', '.join(changed)}{_AGAIN}")
            history = [Step(*values) for values in json.loads(metadata["history"])]
            run.method.resume({key: file.get_tensor(key) for key in set(file.keys()) - {"kernel"}}, history)
            run.seconds = float(metadata["seconds"])

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """The file, and its identity as the current version would have written it."""
        try:
            with safe_open(self._path, "pt") as file:
                metadata = file.metadata() or {}
                version = metadata["format_version"]
                require(version in ("1", "2", "3"), f"{self._path} has format version {version}; upgrade block-phila")
                identity = json.loads(metadata["identity"])
                if version == "1" and identity["weights"] == "bundled":
                    identity["weights"] = "bundled-v1"
                yield file, identity
        except (SafetensorError, KeyError) as error:
            raise InputError(f"{self._path} is damaged ({first_line(error)}){_AGAIN}") from error

    def on_run_step(self, run: Run, step: Step) -> None:
        if not self._interrupt.requested:
            return
        blur = run.plan.degradation.blur
        tensors = {**run.method.snapshot(), "kernel": torch.from_numpy(blur.kernel)}
        metadata = {
            "format_version": str(FORMAT_VERSION),
            "identity": json.dumps(_identity(run)),
            "history": json.dumps([astuple(step) for step in run.method.history]),
            "seconds": str(run.seconds),
            "kernel_error": str(blur.error),
        }
        with atomic(self._path) as scratch:
            save_file({key: value.cpu().contiguous() for key, value in tensors.items()}, scratch, metadata)
        raise InputError(f"interrupted after {step.iteration} block updates; run the same command with --resume")


def _identity(run: Run) -> dict[str, Any]:
    checksum = zlib.crc32(run.problem.measured.cpu().contiguous().numpy().data)
    return {"picture": checksum, **run.plan.identity()}

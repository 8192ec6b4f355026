"""Saving an interrupted restoration, and going on from it."""

import json
import math
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, astuple, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from bpp.images.picture import Picture
from bpp.operators.kernels import Blur, is_named
from bpp.problem.noise.poisson import Counts
from bpp.problem.units import Units
from bpp.restoration.engine import Observer
from bpp.restoration.result import Result
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Finished, Shared, Stack
from bpp.runtime.devices import is_out_of_memory
from bpp.runtime.errors import InputError, first_line, require
from bpp.runtime.interrupt import Interrupt
from bpp.runtime.storage import joined, strips
from bpp.runtime.streams import warn
from bpp.runtime.writing import scratch_for
from bpp.solver.progress import Step

FORMAT_VERSION = 6
_BUNDLED_THEN = {"1": "bundled-v1", **dict.fromkeys("2345", "bundled-v2"), "6": "bundled"}
"""For each version, today's name for the weights that were `bundled` when it was written."""

PERIOD = 120.0
"""The seconds of work between two saves, unless saving would then take over a twentieth of the time."""

_AGAIN = "; use --overwrite without --resume to start again"


class Resumer(Observer):
    """Loads the state in `path` when a run starts, if `resume`, and saves it there now and then, and when interrupted.

    `files` are the `file_checksums` of the settings. Without `overwrite`, it replaces only a state that is its own.
    """

    def __init__(
        self, path: Path, resume: bool, interrupt: Interrupt, files: dict[str, int], overwrite: bool = False
    ) -> None:
        self._path, self._resume, self._interrupt, self._files = path, resume and path.exists(), interrupt, files
        self._due, self._warned = time.monotonic() + PERIOD, False
        self._owns_path = self._resume or overwrite
        self.as_before = False
        """For the `Request`. `inputs_for` reads it from the saved state."""

    def discard(self) -> None:
        """Remove the saved state, once the output is written."""
        if self._owns_path:
            self._path.unlink(missing_ok=True)

    def inputs_for(self, picture: Picture, settings: Settings) -> tuple[Picture, Settings]:
        """As the release that saved the state understood them."""
        if not self._resume:
            return picture, settings
        with self._opened() as (file, identity):
            metadata = file.metadata()
            weights, blocks, version = identity["weights"], identity["blocks"], int(metadata["format_version"])
            self.as_before = version < 5 or "as_before" in metadata
            if version > 3 or "seal" in metadata:
                seal, tensors = metadata.pop("seal"), _Saved(self._path, file.keys()).items()
                require(seal == _seal(metadata, tensors), f"{self._path} is damaged (its checksum is wrong){_AGAIN}")
        if settings.weights == "bundled" and weights in _BUNDLED_THEN.values():
            settings = replace(settings, weights=weights)
        if settings.blocks == "auto":  # which may choose otherwise with other memory or devices
            settings = replace(settings, blocks=blocks)
        if version < 3 and settings.noise == "auto":  # hot pixels and overlays were part of the picture
            settings = replace(settings, noise="gaussian")
        if version < 4:  # a second or fourth band was alpha, and nothing was missing
            picture = picture.with_axes(picture.axes) if "S" in picture.axes else picture
            picture, settings = replace(picture, no_data=None, alpha_hides=False), replace(settings, nonnegative=False)
        return picture, settings

    def attach(self, stack: Stack) -> None:
        """Give it the finished planes, and the saved estimates in place of today's, which may have changed since."""
        self._stack = stack
        if not self._resume:
            return
        with self._opened() as (file, identity):
            metadata, name = file.metadata(), identity["kernel"]
            blur = Blur.named(name) if is_named(name) else None
            if "kernel_error" in metadata:
                kernel, error = file.get_tensor("kernel").numpy().copy(), float(metadata["kernel_error"])
                blur = Blur(name, kernel, error, amount=identity["amount"])
            units = json.loads(metadata.get("units", "{}"))
            counts = Counts(**units["counts"]) if units.get("counts") else None
            # A state that does not say is from a release which looked for linear light only in compressed photos.
            linear_light = identity.get("linear_light", None if stack.picture.compression_noise else False)
            stack.shared = Shared(Units(**{**units, "counts": counts}), blur, identity["noise_level"], linear_light)
            stack.finished = [
                Finished(**{**values, "history": [Step(**step) for step in values["history"]]})
                for values in json.loads(metadata.get("finished", "[]"))
            ]
            for plane in stack.finished:
                plane.settings = {"crop": None, "linear_light": False, "amount": 1.0, **plane.settings}
            for name, checksum in json.loads(metadata.get("checksums", "{}")).items():
                require(self._checksums.get(name) == checksum, f"{self._path} was made with another {name}{_AGAIN}")
            for name, output in stack.outputs.items():
                keys = (key for key in file.keys() if key.startswith(f"{name}/"))  # noqa: SIM118
                output.earlier = {
                    key.partition("/")[2]: value.numpy() for key, value in _Saved(self._path, keys).items()
                }
                output.cut_off = int(metadata.get(f"{name}/cut_off", 0))
                output.rounded_away = float(metadata.get(f"{name}/rounded_away", 0))

    def on_run_planned(self, run: Run) -> None:
        if not self._resume:
            return
        with self._opened() as (file, saved):
            now = run.plan.identity()
            if "picture" in saved:  # up to version 3
                now["picture"] = zlib.crc32(run.problem.measured.cpu().contiguous().numpy().data)
            changed = [f"{key} (was {value})" for key, value in saved.items() if not _is_same(now.get(key), value)]
            require(not changed, f"{self._path} was made with another {', '.join(changed)}{_AGAIN}")
            if "first" in file.metadata():  # or else only the start can tell what F was there
                run.start = _Saved(self._path, ["x"])["x"].to(run.problem.measured.device)

    def on_run_start(self, run: Run) -> None:
        if self._resume:
            self._load(run)
        if not run.method.max_sweeps and run.place[0]:  # a stack whose planes take no steps is saved between them
            self._save_if_due(run)

    def _load(self, run: Run) -> None:
        with self._opened() as (file, _):
            metadata, keys = file.metadata(), [key for key in set(file.keys()) - {"kernel"} if "/" not in key]
            history = [Step(*values) for values in json.loads(metadata["history"])]
            pending, first = (json.loads(metadata.get(key, "null")) for key in ("pending", "first"))
            run.method.resume(_Saved(self._path, keys), history, pending)
            run.method.first, run.seconds = Step(*first) if first else run.method.first, float(metadata["seconds"])

    def on_run_end(self, run: Run, result: Result[Tensor]) -> None:
        self._resume = False  # the later planes start afresh

    @cached_property
    def _checksums(self) -> dict[str, int]:
        return {"picture": _checksum(self._stack), **self._files}

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """The file, and its identity as the current version would have written it."""
        try:
            with safe_open(self._path, "pt") as file:
                metadata = file.metadata() or {}
                version = metadata["format_version"]
                require(version in _BUNDLED_THEN, f"{self._path} has format version {version}; upgrade block-phila")
                identity = {"crop": None, "amount": 1.0, **json.loads(metadata["identity"])}
                if identity["weights"] == "bundled":
                    identity["weights"] = _BUNDLED_THEN[version]
                yield file, identity
        except InputError:
            raise
        except (SafetensorError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and is_out_of_memory(error):
                raise
            raise InputError(f"{self._path} is damaged ({first_line(error)}){_AGAIN}") from error

    def on_run_step(self, run: Run, step: Step) -> None:
        if step is run.method.history[-1]:  # several processes may have made their steps at once
            self._save_if_due(run)

    def _save_if_due(self, run: Run) -> None:
        began = time.monotonic()
        said = run.group.gather((self._interrupt.requested, run.group.leads and began >= self._due))
        stopping, due = map(any, zip(*said, strict=True))
        if not (stopping or due):
            return
        tensors, stack = run.method.snapshot(), self._stack
        try:
            if run.group.leads:
                self._save(run, tensors)
        except (OSError, SafetensorError) as error:
            reason = getattr(error, "strerror", None) or first_line(error)
            cause = f"cannot save the work so far in {self._path} ({reason})"
            require(not stopping, f"interrupted, and {cause}")
            if not self._warned:
                warn(f"{cause}; going on without that")
            self._warned = True
        self._due = time.monotonic() + max(PERIOD, 20 * (time.monotonic() - began))
        kind = "planes" if stack.depth_axis is None else "volumes"
        planes = f"{len(stack.finished)} of {len(stack.parts)} {kind} and " * (len(stack.parts) > 1)
        done = f"{planes}{len(run.method.history)} block updates"
        require(not stopping, f"interrupted after {done}; run the same command with --resume")

    def _save(self, run: Run, tensors: dict[str, Tensor]) -> None:
        blur, stack, first = run.plan.degradation.blur, self._stack, run.method.first
        tensors["kernel"] = torch.from_numpy(blur.kernel.copy())
        metadata = {
            "format_version": str(FORMAT_VERSION),
            "identity": json.dumps(run.plan.identity()),
            "checksums": json.dumps(self._checksums),
            "history": json.dumps([astuple(step) for step in run.method.history]),
            "first": json.dumps(first and astuple(first)),
            "pending": json.dumps(run.method.pending),
            "seconds": str(run.seconds),
            "kernel_error": str(blur.error),
            "units": json.dumps(asdict(run.plan.degradation.units)),
        }
        metadata |= {"as_before": "1"} if self.as_before else {}
        if stack.finished:
            metadata["finished"] = json.dumps([asdict(plane) for plane in stack.finished])
            for name, output in stack.outputs.items():
                tensors |= {f"{name}/{key}": torch.from_numpy(array) for key, array in output.filled().items()}
                metadata[f"{name}/cut_off"] = str(output.cut_off)
                metadata[f"{name}/rounded_away"] = str(output.rounded_away)
        tensors = {key: value.cpu().contiguous() for key, value in tensors.items()}
        with scratch_for(self._path, self._owns_path) as scratch:
            save_file(tensors, scratch, {**metadata, "seal": _seal(metadata, tensors.items())})
        self._owns_path = True


class _Saved(Mapping[str, Tensor]):
    """Tensors of a file, read on demand. An open file keeps all that was read, so each strip opens it anew.

    They are copies: a view would keep the file mapped, and Windows cannot replace or remove a mapped file.
    """

    def __init__(self, path: Path, names: Iterable[str]) -> None:
        self._path, self._names = path, list(names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, name: str) -> Tensor:
        def strip(rows: slice) -> Tensor:
            with safe_open(self._path, "pt") as file:
                return file.get_tensor(name).narrow(axis, rows.start, rows.stop - rows.start).clone()

        with safe_open(self._path, "pt") as file:
            shape = file.get_slice(name).get_shape()
        axis = shape.index(max(shape[:-1])) - len(shape)
        return joined(strip, shape, axis)


def _seal(metadata: dict[str, str], tensors: Iterable[tuple[str, Tensor]]) -> str:
    """A checksum of all that the file holds."""
    parts = {key: [str(value.dtype), *value.shape, zlib.crc32(value.numpy().data)] for key, value in tensors}
    return str(zlib.crc32(json.dumps([metadata, parts], sort_keys=True).encode()))


def _checksum(stack: Stack) -> int:
    """Of all its planes, their order, and the type that they are written in."""
    checksum = zlib.crc32(f"{stack.parts} {stack.outputs['image'].dtype}".encode())
    for part in stack.planes():
        pixels = stack.picture.plane(part.place, part.bands).pixels
        for rows in strips(pixels.shape, 0):
            checksum = zlib.crc32(pixels[rows].tobytes(), checksum)
    return checksum


def _is_same(now: Any, saved: Any) -> bool:
    """A number that follows from the image's mean differs by float32's rounding from one device to the next."""
    if isinstance(now, float) and isinstance(saved, float):
        return math.isclose(now, saved, rel_tol=1e-5)
    return bool(now == saved)

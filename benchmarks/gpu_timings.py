"""The timed parts of `benchmarks.gpu`. Each prints a Markdown table, a row as soon as it is measured."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import chdir, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
import yaml
from PIL import Image
from scipy import ndimage
from torch.profiler import ProfilerActivity, profile

import bpp
from benchmarks.common import as_file, centre, load, restore, table
from benchmarks.memory import gradient_memory
from benchmarks.scale import whole_process
from benchmarks.scores import psnr
from benchmarks.speed import NOISE, best_of, deepinv_gs_pnp
from bpp.cli.common import quieten_libraries
from bpp.cli.restore import main as restore_command
from bpp.prior.architecture import Architecture
from bpp.prior.weights import load_weights
from bpp.restoration.arrays import choose_device
from bpp.restoration.memory import peak_bytes
from bpp.runtime.devices import wait_for
from bpp.runtime.files import shipped
from bpp.training.initial import near_identity

Rows = Iterator[list[Any]]
"""The header, and then each row."""

_FIXED_ITERATIONS = 10


def _weights(rehearse: bool) -> dict[str, str]:
    """The bundled network, and one of the paper's size. That has random weights, which cost the same."""
    widths = (8, 8, 16, 16) if rehearse else (64, 128, 256, 512)
    near_identity(Architecture(3, widths, 2), seed=0).save(Path("full.safetensors"))
    return {"bundled": "bundled", "full size": "full.safetensors"}


def speed(device: torch.device, rehearse: bool) -> Rows:
    """The paper's deblurring. Random weights converge to nothing, so with those both sides take ten iterations."""
    yield ["weights", "side", "method", "PSNR", "seconds", "times faster"]
    scene = np.pad(load(["sample:astronaut"])["astronaut"], ((0, 0), (256, 256), (256, 256)), mode="symmetric")
    for name, source in _weights(rehearse).items():
        network, trained = load_weights(source).network().eval().to(device), name == "bundled"
        length: dict[str, Any] = {} if trained else {"max_sweeps": _FIXED_ITERATIONS, "tol": 0}
        border: dict[str, Any] = {"boundary": "circular", "halo": 0}  # the prior ends at the edges, as deepinv's does
        settings = bpp.Settings(weights=source, kernel="gaussian:1.6", noise_level=NOISE, **border, **length)
        for side in (32,) if rehearse else (256, 1024):
            clean = centre(scene, side)
            seen: Any = restore(clean, None, settings, simulate=True, max_sweeps=0).degraded
            methods: dict[str, Callable[[], Any]] = {
                "deepinv GS-PnP": partial(deepinv_gs_pnp, network, seen.to(device), length.get("max_sweeps")),
                "bpp, float32": partial(_restored, seen, settings, "32"),
                "bpp, bfloat16": partial(_restored, seen, settings, "bf16"),
            }
            times = []
            for method, work in methods.items():
                seconds, _, image = best_of(2, work)  # the first run loads the kernels
                times.append(seconds)
                yield [
                    name,
                    side,
                    method,
                    psnr(image, clean) if trained else None,
                    f"{seconds:.3f}",
                    times[0] / seconds,
                ]


def _restored(seen: torch.Tensor, settings: bpp.Settings, precision: str) -> Any:
    return restore(seen.cpu().numpy(), None, settings, precision=precision).image.cpu().numpy()


def memory(device: torch.device, rehearse: bool) -> Rows:
    """The paper's table: the peak memory of one gradient, in MB, by the number of blocks."""
    counts = (1, 2, 4, 8, 16)
    yield ["weights", "side", *(f"N = {count}" for count in counts)]
    for name, source in _weights(rehearse).items():
        for side in (64,) if rehearse else (256, 512, 1024, 2048):
            yield [name, side, *(gradient_memory(source, side, count) / 1e6 for count in counts)]


def photo(device: torch.device, rehearse: bool) -> Rows:
    """The whole command on a soft photo. A second run, under the profiler, adds up the time of the device's kernels."""
    width, height = (96, 64) if rehearse else (6000, 4000)
    yield [f"`restore.py` on {width}×{height}", "measured"]
    tile = as_file(ndimage.gaussian_filter(load(["sample:coffee"])["coffee"], (0, 1.6, 1.6)), 0.01).pixels
    soft = np.pad(tile, ((0, height), (0, width), (0, 0)), mode="symmetric")[:height, :width]
    Image.fromarray(soft).save("in.png", compress_level=1)
    flags = ["--image", "in.png", "--overwrite", "--accelerator", device.type]
    began = time.perf_counter()
    entry, host_peak = whole_process(".", "bundled", flags)
    seconds = time.perf_counter() - began
    yield ["whole process, s", seconds]
    yield ["restoring, s", entry["seconds"]]
    yield ["host memory, GB", host_peak / 1e9]
    yield ["choices", "{kernel}, blocks {blocks}, precision {precision}".format(**entry["settings"])]
    activity = ProfilerActivity.CPU if rehearse else ProfilerActivity.CUDA
    with profile(activities=[activity]) as profiler, redirect_stdout(StringIO()):
        status = restore_command(flags)
    events = profiler.key_averages()
    busy = sum(event.self_cpu_time_total if rehearse else event.self_device_time_total for event in events) / 1e6
    if status or not busy:
        raise SystemExit("the profiled run failed, or recorded no kernel")
    yield ["device busy, s", busy]
    yield ["share on the host", 1 - busy / seconds]
    yield ["device memory, GB", peak_bytes(device) / 1e9]


class _StepClock(lightning.Callback):
    """The time of the steps after the first few, which choose the kernels."""

    def __init__(self, warm_up: int) -> None:
        self._warm_up, self._began = warm_up, 0.0

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *args: Any) -> None:
        if trainer.global_step in (self._warm_up, trainer.max_steps):
            wait_for(module.device)
            now = time.perf_counter()
            self._began = now if trainer.global_step == self._warm_up else self._began
            self.seconds = (now - self._began) / (trainer.max_steps - self._warm_up)


def training(device: torch.device, rehearse: bool) -> Rows:
    """A step of each GPU recipe. It is not compiled, which would take minutes, so a real run is faster."""
    yield ["recipe", "weights, M", "ms for a step", "megapixels a second", "peak GB so far"]
    for name in ("train_gpu", "train_gpu_large"):
        recipe = yaml.safe_load((shipped("configs") / f"{name}.yaml").read_text(encoding="utf-8"))
        data = recipe["data"] | ({"crop_size": 16, "batch_size": 2} if rehearse else {})
        module, clock = bpp.GSDenoiserModule(**recipe["model"] | {"compile": False}), _StepClock(1 if rehearse else 5)
        quiet: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        lightning.Trainer(
            accelerator=device.type,
            devices=1,
            max_steps=2 if rehearse else 45,
            limit_val_batches=0,
            callbacks=[clock],
            enable_model_summary=False,
            **quiet | recipe["trainer"],
        ).fit(module, bpp.CropDataModule(**data))
        weights = sum(weight.numel() for weight in module.network.parameters())
        pixels = data["batch_size"] * data["crop_size"] ** 2
        yield [name, weights / 1e6, 1e3 * clock.seconds, pixels / clock.seconds / 1e6, peak_bytes(device) / 1e9]


def main() -> None:
    parts = {part.__name__: part for part in (speed, memory, photo, training)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("part", choices=list(parts))
    options.add_argument("--rehearse", action="store_true")
    args = options.parse_args()
    quieten_libraries()
    device = choose_device(None, None)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"a rehearsal on the {device.type}"
    print(f"{parts[args.part].__doc__}\n\nDevice: {name}. PyTorch {torch.__version__}.\n")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        rows = parts[args.part](device, args.rehearse)
        header = next(rows)
        print(table(header, []), end="", flush=True)
        for row in rows:
            print(table(header, [row]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()

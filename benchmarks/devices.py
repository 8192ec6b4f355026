"""One soft photo restored by one process and by several, of one thread each."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from scipy import ndimage

from benchmarks.common import Array, as_file, load, parser, table
from benchmarks.scores import psnr
from bpp.prior.potential import Potential
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Request
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings
from bpp.runtime.allocator import keep_freed_memory
from bpp.runtime.processes import ProcessGroup
from bpp.runtime.tensors import whole


class TimedGroup(ProcessGroup):
    """Each exchange opens with `gather`, so that is where a process waits for the others."""

    waited = 0.0

    def gather(self, value: Any) -> list[Any]:
        began = time.perf_counter()
        values = super().gather(value)
        self.waited += time.perf_counter() - began
        return values


class SweepClock(Observer):
    def __init__(self, group: TimedGroup) -> None:
        self._processes = group

    def on_run_start(self, run: Run) -> None:
        self._before, self._processes.waited = run.seconds, 0.0

    def on_run_step(self, run: Run, step: Any) -> None:
        self.seconds, self.waited = run.seconds - self._before, self._processes.waited


def ceiling(group: ProcessGroup, potential: Potential) -> float:
    """The speed-up of gradients that need no exchange. One and all take turns, since a machine's speed drifts."""

    def seconds(busy: bool) -> float:
        patch = torch.rand(3, 512, 512)  # new each time, since the potential keeps its last pass
        group.gather(None)
        began = time.perf_counter()
        if busy:
            potential.denoise(patch, [whole(patch)])
        return time.perf_counter() - began

    alone, together = np.median([(seconds(group.leads), seconds(True)) for _ in range(5)], axis=0)
    return float(group.size * alone / together)


def work(rank: int, processes: int, clean: Array, weights: str, folder: Path) -> None:
    keep_freed_memory()
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=processes)
    group = TimedGroup(dist.group.WORLD)
    clock = SweepClock(group)
    request = Request.of(as_file(ndimage.gaussian_filter(clean, (0, 1.6, 1.6)), 0.01), None)
    settings = Settings(weights=weights, tol=1e-4)  # the default, but given, so that no block rests
    engine, cpu = Engine(settings), torch.device("cpu")
    result = engine.restore(replace(request, group=group), cpu, [clock])
    swapped = sum(group.gather(group.bytes_swapped)) / result.sweeps
    waiting = fmean(group.gather(clock.waited / clock.seconds))
    most = ceiling(group, Potential(engine.networks(3, cpu)[0], 0.05)) if processes > 1 else None
    if group.leads:
        blocks, score = "{}x{}".format(*result.settings["blocks"]), psnr(result.image.numpy(), clean)
        row = [processes, blocks, clock.seconds / result.sweeps, result.seconds, f"{score:.3f}"]
        torch.save([*row, round(swapped), waiting, most], folder / "row")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--processes", type=int, default=2)
    options.add_argument("--repeats", type=int, default=3)
    args = options.parse_args()
    tile, rows = next(iter(load(args.data).values())), []
    clean = np.pad(tile, ((0, 0), (0, 1264), (0, 1900)), mode="symmetric")[:, :1264, :1900]
    for processes in (1, args.processes) * args.repeats:
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(work, (processes, clean, args.weights, Path(folder)), processes)
            rows.append(torch.load(Path(folder, "row")))
    one, several = (np.median([row[2:4] for row in rows[first::2]], axis=0) for first in (0, 1))
    rows.append(["times faster, by the medians", None, *(one / several), *[None] * 4])
    header = ["processes", "blocks", "a sweep, s", "restoring, s", "PSNR", "bytes swapped in a sweep", "share waiting"]
    print(table([*header, "speed-up that the machine allows"], rows))


if __name__ == "__main__":
    main()

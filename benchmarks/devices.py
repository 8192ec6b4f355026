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

from benchmarks.common import Array, as_file, load, parser, psnr, table
from bpp._allocator import keep_freed_memory
from bpp._team import Team
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Request
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings


class TimedTeam(Team):
    """Each exchange opens with `gather`, so that is where a process waits for the others."""

    waited = 0.0

    def gather(self, value: Any) -> list[Any]:
        began = time.perf_counter()
        values = super().gather(value)
        self.waited += time.perf_counter() - began
        return values


class SweepClock(Observer):
    def __init__(self, team: TimedTeam) -> None:
        self._team = team

    def on_run_start(self, run: Run) -> None:
        self._before, self._team.waited = run.seconds, 0.0

    def on_run_step(self, run: Run, step: Any) -> None:
        self.seconds, self.waited = run.seconds - self._before, self._team.waited


def work(rank: int, processes: int, clean: Array, weights: str, folder: Path) -> None:
    keep_freed_memory()
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=processes)
    team = TimedTeam(dist.group.WORLD)
    clock = SweepClock(team)
    request = Request.of(as_file(ndimage.gaussian_filter(clean, (0, 1.6, 1.6)), 0.01), None)
    settings = Settings(weights=weights, tol=1e-4)  # the default, but given, so that no block rests
    result = Engine(settings).restore(replace(request, team=team), torch.device("cpu"), [clock])
    swapped = sum(team.gather(team.bytes_swapped)) / result.sweeps
    waiting = fmean(team.gather(clock.waited / clock.seconds))
    if team.leads:
        blocks, score = "{}x{}".format(*result.settings["blocks"]), psnr(result.image.numpy(), clean)
        row = [
            processes,
            blocks,
            clock.seconds / result.sweeps,
            result.seconds,
            f"{score:.3f}",
            round(swapped),
            waiting,
        ]
        torch.save(row, folder / "row")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--processes", type=int, default=2)
    args = options.parse_args()
    tile, rows = next(iter(load(args.data).values())), []
    clean = np.pad(tile, ((0, 0), (0, 1264), (0, 1900)), mode="symmetric")[:, :1264, :1900]
    for processes in (1, args.processes):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(work, (processes, clean, args.weights, Path(folder)), processes)
            rows.append(torch.load(Path(folder, "row")))
    rows.append(["times faster", None, rows[0][2] / rows[1][2], rows[0][3] / rows[1][3], None, None, None])
    header = ["processes", "blocks", "a sweep, s", "restoring, s", "PSNR", "bytes swapped in a sweep", "share waiting"]
    print(table(header, rows))


if __name__ == "__main__":
    main()

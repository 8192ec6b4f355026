"""Three real processes restore each case together. The first then repeats it alone, and saves both."""

import sys
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from bpp import InputError, Settings
from bpp.prior import tuning
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Request
from bpp.runtime.processes import ProcessGroup
from bpp.runtime.tensors import whole
from tests.helpers import photo

SIZE = 3
COMMON = {"simulate": True, "max_sweeps": 2, "tol": 0, "blocks": (3, 3), "halo": 8}
CASES = {
    "open": ((72, 96), {"kernel": "motion:19,30", "method": "fb-bb-i"}),
    # On a torus, each of 3×3 blocks touches all the others.
    "circular": ((72, 96), {"kernel": "motion:19,30", "boundary": "circular", "blocks": (2, 4)}),
    "sr": ((72, 96), {"task": "sr", "method": "gd-bb"}),
    "photons": ((72, 96), {"kernel": "gaussian:1", "noise": "poisson"}),
    "fewer blocks than processes": ((16, 16), {"task": "denoise", "blocks": 2}),
    "resting": ((72, 96), {"kernel": "gaussian:1.6", "max_sweeps": 4, "tol": None}),
    "exact": ((16, 480), {"kernel": "gaussian:1", "method": "fb-c", "blocks": (1, 6), "halo": "exact"}),
}


class Recorder(Observer):
    """Keeps the order of the blocks, F on the whole picture after each round, and the state after the second."""

    def on_run_start(self, run):
        self.order, self.true = [], []

    def on_run_step(self, run, step):
        method = run.method
        if step is not method.history[-1]:
            return
        self.order.append([done.block for done in method.history[sum(map(len, self.order)) :]])
        if len(self.order) == 2:
            tensors = {key: value.clone() for key, value in method.snapshot().items()}
            self.saved = tensors, list(method.history), list(method.pending)
        if run.plan.settings.halo == "exact":
            x = method.x.clone()
            run.group.complete(x, method.blocks)
            self.true.append(run.problem.data_term().start(x, []) + run._potential.start(x, [whole(x)]))


class Replay(Observer):
    """Takes the blocks in that order, perhaps from a saved state."""

    def __init__(self, rounds, saved=None):
        self._order, self._saved = [index for blocks in rounds for index in blocks], saved
        self._saves_after, self.state = sum(map(len, rounds[:2])), None

    def on_run_start(self, run):
        if self._saved:
            run.method.resume(*self._saved)
        self.on_run_step(run, None)

    def on_run_step(self, run, step):
        if len(run.method.history) == self._saves_after:
            self.state = {key: value.clone() for key, value in run.method.snapshot().items()}
        run.method.pending = run.method.pending or self._order[len(run.method.history) :][: len(run.method.blocks)]


class Failing(Observer):
    def on_run_step(self, run, step):
        if run.group.rank == 1:
            raise InputError("the second has failed")


def work(rank, folder):
    torch.set_num_threads(1)
    tuning.LARGE = 0
    dist.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=SIZE)
    group, engine, cpu, outcomes = ProcessGroup.of_all(), Engine(Settings()), torch.device("cpu"), {}
    for name, (shape, options) in CASES.items():
        picture = torch.from_numpy(photo(*shape, "camera", 200, 0)[None] / np.float32(255))
        settings, seen = Settings(**COMMON | options), Recorder()
        with group.together():
            shared = engine.restore(Request(picture, group=group), cpu, [seen], settings)
        if group.leads:
            outcomes[name] = {"shared": shared, "rounds": seen.order, "true": seen.true}
            replays = {"alone": Replay(seen.order), "resumed": Replay(seen.order, seen.saved)}
            for key, replay in replays.items():
                outcomes[name][key] = engine.restore(Request(picture), cpu, [replay], settings)
            outcomes[name]["states"] = seen.saved[0], replays["alone"].state
    try:
        with group.together():
            engine.restore(Request(picture, group=group), cpu, [Failing()], settings)
    except InputError as error:
        outcomes["failures"] = group.gather(str(error))
    if group.leads:
        torch.save(outcomes, folder / "outcomes")


if __name__ == "__main__":
    torch.multiprocessing.spawn(work, (Path(sys.argv[1]),), SIZE)

"""Which devices and processes a command runs on, as the arguments of Lightning's `Trainer`."""

import os
from typing import Any

import torch
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from bpp.cli.launchers import ignore_idle_allocation, launched_tasks
from bpp.runtime.devices import why_cuda_fails
from bpp.runtime.errors import require
from bpp.runtime.processes import PATIENCE
from bpp.runtime.streams import warn


class _LaunchedTask(TorchElasticEnvironment):
    """Presents each task of `srun` or `torchrun` to Lightning as a machine with one device.

    Lightning would otherwise need the same number of tasks on every machine, and every task to see all of its GPUs.
    """

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.global_rank()


def trainer_arguments(accelerator: str, devices: str, nodes: int, exchanges_gradients: bool) -> dict[str, Any]:
    """The `accelerator`, `devices`, `num_nodes`, `strategy` and `plugins` for what the user asked.

    `devices` is a count, a list such as `0,2`, or `auto`. Under a launcher, its tasks are the processes. Gradients
    travel by NCCL where there is that. All else goes through the hosts' memory, by gloo, which works everywhere.
    """
    tasks = launched_tasks()
    ignore_idle_allocation()
    listed = [int(index) for index in devices.split(",") if index.strip()] if "," in devices else []
    gpus = listed or list(range(torch.cuda.device_count()))
    own_gpu = gpus[int(os.environ.get("LOCAL_RANK", 0)) % len(gpus)] if gpus else 0
    several = (tasks or 0) > 1 or nodes > 1 or len(listed) > 1 or (devices.isdecimal() and int(devices) > 1)
    kind = _usable_accelerator(accelerator, own_gpu, several)

    chosen: Any
    if tasks:
        chosen, nodes = [own_gpu] if kind == "cuda" else 1, tasks
    elif devices in ("auto", "-1"):  # only CUDA has several devices to find
        chosen = len(gpus) if kind == "cuda" else 1
    elif listed:
        chosen = len(listed) if (accelerator, kind) == ("auto", "cpu") else listed
    else:
        chosen = int(devices)
    alone = nodes == 1 and (len(chosen) if isinstance(chosen, list) else chosen) == 1
    nccl = exchanges_gradients and kind == "cuda" and torch.distributed.is_nccl_available()
    return {
        "accelerator": kind,
        "devices": chosen,
        "num_nodes": nodes,
        "strategy": "auto"
        if alone
        else DDPStrategy(timeout=PATIENCE, process_group_backend="nccl" if nccl else "gloo"),
        "plugins": [_LaunchedTask()] if tasks else [],
    }


def _usable_accelerator(asked: str, gpu: int, several: bool) -> str:
    """`auto` falls back to the CPU with a warning, where an accelerator that was named is an error."""
    if asked in ("auto", "gpu", "cuda") and (count := torch.cuda.device_count()):
        require(gpu < count, f"there is no GPU {gpu}; they are numbered from 0 to {count - 1}")
        if (reason := why_cuda_fails(gpu)) is None:
            return "cuda"
        require(asked == "auto", f"the GPU cannot be used ({reason}); choose the accelerator cpu")
        return _cpu_instead(f"the GPU cannot be used ({reason})")
    if asked == "auto" and MPSAccelerator.is_available():
        return _cpu_instead("a Mac's GPU cannot be shared by several processes") if several else "mps"
    return "cpu" if asked == "auto" else asked


def _cpu_instead(reason: str) -> str:
    if os.environ.get("LOCAL_RANK", "0") == "0":  # once for each machine
        warn(f"{reason}; going on with the CPU")
    return "cpu"

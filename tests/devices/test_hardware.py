"""Which devices and processes the commands choose, on machines that are described to them."""

import os
import subprocess
import sys
from pathlib import Path

import lightning
import lightning_utilities.core.rank_zero
import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.utilities import rank_zero_only

import bpp
from bpp.cli import hardware, train
from bpp.cli.hardware import trainer_arguments
from tests.helpers import ROOT, photo, save


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    for own in (rank_zero_only, lightning_utilities.core.rank_zero.rank_zero_only):  # a trainer sets these for good
        monkeypatch.setattr(own, "rank", 0, raising=False)

    def install(count, fault=None):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: count > 0))
        for module in (hardware.__name__, "bpp.restoration.arrays"):
            monkeypatch.setattr(f"{module}.why_cuda_fails", lambda index=None: fault)

    return install


def test_a_listed_gpu_that_cannot_compute_is_left_for_the_cpu_with_a_warning(gpus, cli, monkeypatch, capsys):
    gpus(1, "the driver is too old")
    quick = ("--image", save(Path("a.png"), photo(16, 16)), "--task", "denoise", "--overwrite")
    result = cli(*quick)
    assert (result.status, result.err.count("too old); going on with the CPU")) == (0, 1)
    result = cli(*quick, "--accelerator", "cuda")
    assert (result.status, "too old" in result.err) == (2, True)
    with pytest.warns(bpp.RestorationWarning, match="too old"):
        bpp.restore(photo(16, 16), task="denoise")
    devices = []
    monkeypatch.setattr(lightning.Trainer, "fit", lambda self, *_, **__: devices.append(self.strategy.root_device))
    monkeypatch.setattr(sys, "argv", ["train.py"])
    assert (train.main(), devices, "too old" in capsys.readouterr().err) == (0, [torch.device("cpu")], True)


@pytest.mark.parametrize(
    ("visible", "devices", "layout", "place", "expected"),
    [
        (2, "1", "2", (1, 0, 1), ("cuda:1", 2, 2)),
        (1, "1", "2", (1, 0, 1), ("cuda:0", 2, 2)),
        (1, "0,", "2", (1, 0, 1), ("cuda:0", 2, 2)),
        (4, "2,3", "2", (1, 0, 1), ("cuda:3", 2, 2)),
        (0, "1", "3,1", (2, 0, 2), ("cpu", 4, 3)),
        (4, "auto", "2(x3),1", (6, 3, 0), ("cuda:0", 7, 1)),
    ],
)
def test_each_task_of_srun_gets_its_own_device_and_share(gpus, visible, devices, layout, place, expected):
    gpus(visible)
    step = {"STEP_ID": 0, "STEP_NUM_TASKS": expected[1], "STEP_NUM_NODES": place[1] + 1, "STEP_TASKS_PER_NODE": layout}
    step |= dict(zip(("PROCID", "NODEID", "LOCALID"), place, strict=True)) | {"STEP_NODELIST": "localhost"}
    os.environ.update({f"SLURM_{name}": str(value) for name, value in step.items()})
    strategy = lightning.Trainer(**trainer_arguments("auto", devices, 1, False), logger=False).strategy
    assert (str(strategy.root_device), strategy.world_size, int(os.environ["LOCAL_WORLD_SIZE"])) == expected
    assert strategy.distributed_sampler_kwargs == {"num_replicas": expected[1], "rank": place[0]}


@pytest.mark.parametrize(
    ("nccl", "training", "backend"), [(True, True, "nccl"), (False, True, "gloo"), (True, False, "gloo")]
)
def test_several_gpus_talk_by_gloo_where_there_is_no_nccl(gpus, monkeypatch, nccl, training, backend):
    gpus(2)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: nccl)
    chosen = trainer_arguments("auto", "auto", 1, training)
    assert (chosen["devices"], chosen["strategy"].process_group_backend) == (2, backend)


def test_two_processes_on_a_mac_take_the_cpu_with_a_warning(gpus, monkeypatch, capsys):
    gpus(0)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert (trainer_arguments("auto", "1", 1, False)["accelerator"], capsys.readouterr().err) == ("mps", "")
    assert trainer_arguments("auto", "2", 1, False)["accelerator"] == "cpu"
    assert "going on with the CPU" in capsys.readouterr().err


@pytest.mark.slow
def test_the_network_is_built_beside_a_gpu_that_cannot_answer():
    """deepinv asks the GPUs when it is first imported, so this takes a new process."""
    program = """
import torch
def fail(*_): raise RuntimeError("the driver is too old")
torch.cuda.is_available, torch.cuda.device_count = lambda: True, lambda: 1
torch.cuda._lazy_init = torch.cuda.mem_get_info = fail
from bpp.prior.architecture import Architecture
print(type(Architecture(1, (2, 2, 2, 2), 1).build()).__name__)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.strip() == "GSPnP", done.stderr

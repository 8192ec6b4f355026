import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

import bpp
from bpp.batch.jobs import FileOptions
from bpp.cli import predict
from bpp.prior.network import FrozenNetwork
from bpp.runtime.host_memory import cgroup_limits
from tests.helpers import ROOT, photo, save


@pytest.mark.slow
def test_restoring_and_training_on_a_pretend_gpu(tmp_path):
    subprocess.run([sys.executable, "-m", "tests.devices.pretend_gpu", tmp_path / "out"], cwd=ROOT, check=True)
    outcomes = json.loads(Path("out").read_text())
    reads = outcomes.pop("reads")
    assert [count > 0 for count in reads] == [False, False, False, True] * 2, "the device is read at log lines alone"
    assert max(reads) <= 2
    assert "mixes devices" in outcomes.pop("mixing")["error"]
    assert "no float64" in outcomes.pop("float64")["error"]
    assert [f"{name}: {outcome['error']}" for name, outcome in outcomes.items() if "error" in outcome] == []
    for name, outcome in outcomes.items():
        assert outcome["convolutions"] and outcome["waits"], name
        assert outcome["value"] > (0 if name.startswith("train") else 50), name


def test_tf32_is_off_while_the_solver_works_and_comes_back(monkeypatch):
    seen, residual = set(), FrozenNetwork.residual
    monkeypatch.setattr(
        FrozenNetwork, "residual", lambda *a: (seen.add(torch.backends.cudnn.allow_tf32), residual(*a))[1]
    )
    bpp.restore(photo(16, 16), simulate=True, max_sweeps=1)
    assert (seen, torch.backends.cudnn.allow_tf32) == ({False}, True)


def test_running_out_of_memory_as_mps_says_it_brings_smaller_blocks(monkeypatch):
    residual = FrozenNetwork.residual

    def limited(network, patch, sigma):
        if patch[0].numel() > 80 * 80:
            raise RuntimeError("MPS backend out of memory (MPS allocated: 9.03 GB, max allowed: 9.07 GB).")
        return residual(network, patch, sigma)

    monkeypatch.setattr(FrozenNetwork, "residual", limited)
    assert bpp.restore(photo(96, 96), task="denoise", max_sweeps=0).settings["blocks"] != [1, 1]


@pytest.mark.parametrize("accelerator", ["auto", "mps"])
def test_devices_auto_asks_for_no_ddp_where_there_is_one_device(monkeypatch, accelerator):
    monkeypatch.setattr(predict, "Trainer", dict)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    asked = predict._trainer(FileOptions(image=[], accelerator=accelerator, devices="auto"), [])
    assert (asked["strategy"], asked["devices"]) == ("auto", 1)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "2000", "other/memory.max": "5"}),
        ("0::/docker/unseen", {"memory.max": "2000"}),
        (
            "5:cpu:/x\n4:memory:/job",
            {"memory/job/memory.limit_in_bytes": "2000", "memory/x/memory.limit_in_bytes": "5"},
        ),
    ],
)
def test_the_memory_limit_of_the_processs_own_cgroup_is_found(tmp_path, own, files):
    for name, text in {"proc/self/cgroup": own, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    assert min(cgroup_limits(tmp_path)) == 2000


@pytest.mark.parametrize(
    "name", ["cuFFT error: CUFFT_INTERNAL_ERROR", "CUFFT_ALLOC_FAILED", "CUBLAS_STATUS_ALLOC_FAILED"]
)
def test_a_full_gpu_as_nvidias_libraries_report_it_is_retried(monkeypatch, name):
    errors, rfft2 = [RuntimeError(name)], torch.fft.rfft2

    def failing_once(*args, **options):
        if errors:
            raise errors.pop()
        return rfft2(*args, **options)

    monkeypatch.setattr(torch.fft, "rfft2", failing_once)
    assert bpp.restore(photo(128, 128), kernel="gaussian:1", max_sweeps=0).settings["blocks"] != [1, 1]
    errors.append(RuntimeError("cuFFT error: CUFFT_INVALID_SIZE"))
    with pytest.raises(RuntimeError, match="INVALID_SIZE"):
        bpp.restore(photo(16, 16), kernel="gaussian:1", max_sweeps=0)


def test_the_host_memory_that_a_gpus_libraries_take_counts_against_the_bound(cli, monkeypatch):
    held = SimpleNamespace(rss=10**9, vms=10**9)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: held)
    monkeypatch.setattr(predict, "load_libraries", lambda device: setattr(held, "rss", 3 * 10**9))
    result = cli("--image", save(Path("a.png"), photo(16, 16)), "--max-host-memory", "2GB")
    assert (result.status, "at least 3.4GB" in result.err) == (2, True)

"""What only a real GPU can show. With `--rehearse` the CPU stands in for it, which keeps these tests working."""

import sys
from pathlib import Path

import deepinv
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bpp
from bpp.cli import train
from bpp.prior.architecture import Architecture
from bpp.prior.network import FrozenNetwork
from bpp.training.denoiser import denoise
from bpp.training.device_crops import DeviceCrops
from bpp.training.initial import near_identity
from tests.devices.cases import agreement, restorations
from tests.helpers import photo, save

pytestmark = pytest.mark.gpu

CASES = restorations()


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_cpus(gpu, name):
    options = {**CASES[name], "max_sweeps": 2}
    expected = bpp.restore(**options, device="cpu").image
    scores = {
        kind: agreement(bpp.restore(**options, device=gpu, precision=kind).image, expected) for kind in ("32", "bf16")
    }
    assert scores["32"] > 50 and scores["bf16"] > 40, scores


def test_a_deepinv_operator_is_inverted_where_it_lives(gpu):
    clean = torch.from_numpy(photo(48, 48) / np.float32(255)).permute(2, 0, 1)[None]
    noise = 0.01 * torch.randn(1, 3, 24, 24, generator=torch.Generator().manual_seed(0))

    def restored(device):
        noise_model = deepinv.physics.GaussianNoise(0.01)
        physics = deepinv.physics.Downsampling(clean.shape[1:], "bicubic", 2, device=device, noise_model=noise_model)
        return bpp.BlockPHILAReconstructor(max_sweeps=2)(physics.A(clean.to(device)) + noise.to(device), physics)

    there = restored(gpu)
    assert there.device.type == gpu.type
    assert agreement(there.cpu().numpy(), restored(torch.device("cpu")).numpy()) > 50


def test_the_crops_are_the_cpus(gpu):
    pictures = [torch.from_numpy(photo(70, 90) / np.float32(255)).permute(2, 0, 1)]
    here, there = (DeviceCrops(pictures, (16, 3, 32), True, 0.5, (0, 0), 0, one) for one in (torch.device("cpu"), gpu))
    clean, noise, _ = there.batch(3)
    assert clean.device.type == gpu.type
    torch.testing.assert_close(clean.cpu(), here.batch(3)[0], rtol=0, atol=5e-3)
    assert torch.equal(noise, there.batch(3)[1]) and noise.std().item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "recipe",
    [
        "--config train_gpu --model.compile false --model.nc [8,8,8,8] --model.warmup_steps 0",
        "--model.loss restoration --model.sweeps [2,2]",
        "--model.loss restoration --model.sweeps [2,2] --model.batched true",
    ],
    ids=["denoising", "restoration", "batched"],
)
def test_training_resumes_and_logs_the_devices_memory(gpu, recipe, monkeypatch):
    for index in range(3):
        save(Path(f"in/{index}.png"), photo(48, 48, top=50 * index))
    small = "--data.train_dir in --data.crop_size 24 --data.batch_size 4 --data.val_size 32 --model.kernels box:3"

    def weights_after(arguments, output):
        words = f"{arguments} --output {output} --trainer.accelerator {gpu.type} --trainer.log_every_n_steps 1".split()
        monkeypatch.setattr(sys, "argv", ["train.py", *words])
        assert train.main() == 0
        state = torch.load(f"{output}/last.ckpt", "cpu", weights_only=True)["state_dict"]
        return torch.cat([value.flatten() for key, value in state.items() if key.startswith("network.")])

    straight = weights_after(f"{recipe} {small} --trainer.max_steps 4", "straight")
    halfway = weights_after(f"{recipe} {small} --trainer.max_steps 2", "parts")
    resumed = weights_after("--resume --trainer.max_steps 4", "parts")
    # A GPU's sums have no fixed order, so the two runs agree closely and not to the bit.
    assert (resumed - straight).norm() < 0.25 * (halfway - straight).norm()
    assert EventAccumulator("parts").Reload().Scalars("train/peak_memory_MB")[-1].value > 0


def test_a_grey_step_compiles(gpu):
    unet = near_identity(Architecture(1, (8, 8, 8, 8), 1), seed=0).network().student_grad.model
    unet.to(gpu, memory_format=torch.channels_last)
    noisy, sigma = torch.rand(2, 1, 16, 16, device=gpu), torch.full((2, 1, 1, 1), 0.1, device=gpu)
    compiled = torch.compile(denoise, backend="inductor" if gpu.type == "cuda" else "aot_eager")
    losses = (step(unet, noisy, sigma, torch.float32).square().sum() for step in (denoise, compiled))
    plain, quick = (torch.autograd.grad(loss, unet.m_tail.weight)[0] for loss in losses)
    assert (quick - plain).norm() < 0.01 * plain.norm()


def test_running_out_of_memory_is_survived(gpu, monkeypatch):
    picture = np.tile(photo(512, 512, top=0, left=0), (4, 4, 1)) if gpu.type == "cuda" else photo(96, 96)
    options = {"image": picture, "kernel": "gaussian:1.6", "noise_level": 0.02, "max_sweeps": 1, "device": gpu}
    roomy = bpp.restore(**options, max_memory="40GB")
    if gpu.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.set_per_process_memory_fraction(2e9 / torch.cuda.mem_get_info()[1])
    else:
        residual = FrozenNetwork.residual

        def limited(network, patch, sigma):
            if patch[0].numel() > 90 * 90:
                raise torch.OutOfMemoryError
            return residual(network, patch, sigma)

        monkeypatch.setattr(FrozenNetwork, "residual", limited)
    try:
        tight = bpp.restore(**options, max_memory="40GB")
    finally:
        if gpu.type == "cuda":
            torch.cuda.set_per_process_memory_fraction(1.0)
    assert np.prod(tight.settings["blocks"]) > np.prod(roomy.settings["blocks"])
    assert agreement(tight.image, roomy.image) > 35


def test_the_dashboard_gets_the_devices_peak_memory(gpu, cli):
    save(Path("a.png"), photo(64, 64))
    assert cli("--image", "a.png", "--simulate", "--max-sweeps", 1, "--accelerator", gpu.type).status == 0
    (run,) = Path("runs").glob("*/a.png")
    logged = 1e6 * EventAccumulator(str(run)).Reload().Scalars("solver/peak_memory_MB")[-1].value
    assert logged > 1e6
    assert gpu.type == "cpu" or logged == pytest.approx(torch.cuda.max_memory_allocated(), rel=0.5)

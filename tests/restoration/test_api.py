import gc

import lightning
import numpy as np
import pytest
import torch
from deepinv.models import DRUNet
from skimage.metrics import peak_signal_noise_ratio
from torch.utils.data import DataLoader
from torchmetrics.functional.image import structural_similarity_index_measure

import bpp
from bpp.restoration import memory
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Request
from bpp.runtime.metrics import psnr, ssim
from tests.helpers import photo, random


@pytest.fixture
def quick(tiny_file):
    return bpp.Settings(weights=tiny_file, kernel="gaussian:1.6", noise_level=0.03, max_sweeps=2)


@pytest.fixture
def passes(monkeypatch):
    """The shape of each input of the network, and whether gradients were on."""
    seen, forward = [], DRUNet.forward_unet
    monkeypatch.setattr(
        DRUNet, "forward_unet", lambda self, x: seen.append((x.shape[2:], torch.is_grad_enabled())) or forward(self, x)
    )
    return seen


def test_every_public_name_exists():
    assert all(getattr(bpp, name).__name__ == name for name in bpp.__all__)


@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (33, 70), (97, 131)])
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "auto", "noise_level": "auto"},
        {"blocks": 50},
        {"boundary": "circular", "blocks": "3x2"},
        {"task": "sr", "scale": 3},
    ],
)
def test_any_size(quick, shape, options):
    scale = options.get("scale", 1)
    assert bpp.restore(photo(*shape), quick, max_sweeps=1, **options).image.shape == (
        shape[0] * scale,
        shape[1] * scale,
        3,
    )


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((9, 8)),
        np.ones((9, 8, 1), np.uint16),
        np.ones((9, 8, 4), np.uint8),
        torch.ones(9, 8),
        torch.ones(3, 9, 8).double(),
        torch.ones(1, 1, 9, 8).byte(),
    ],
)
def test_the_result_is_of_the_inputs_kind(quick, image):
    result = bpp.restore(image, quick).image
    assert (type(result), result.shape, result.dtype) == (type(image), image.shape, image.dtype)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_callers_state_is_left_alone(quick, mode):
    image = random(3, 16, 16).float().sigmoid().requires_grad_()
    copy, state = image.detach().clone(), torch.get_rng_state()
    expected = bpp.restore(copy, quick, simulate=True).image
    with mode():
        before = torch.is_grad_enabled()
        assert torch.equal(bpp.restore(image, quick, simulate=True).image, expected)
        assert torch.is_grad_enabled() == before
    assert torch.equal(image, copy) and image.grad is None and torch.equal(torch.get_rng_state(), state)


def test_the_seed_chooses_the_noise(quick):
    first, again, other = (bpp.restore(photo(16, 16), quick, simulate=True, seed=seed).degraded for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_a_default_trainer_predicts_the_same(quick):
    batch = random(2, 3, 16, 16).float().sigmoid()
    loader = DataLoader(list(zip(batch, batch, strict=True)), batch_size=2)
    (results,) = lightning.Trainer().predict(bpp.RestorationModule(quick), loader)
    for picture, result in zip(batch, results, strict=True):
        assert torch.equal(result.image, bpp.restore(picture, quick).image)
        assert result.psnr == pytest.approx(psnr(result.image, picture))


def test_the_network_sees_only_padded_blocks(cli, passes, tiny_file):
    np.save("in.npy", photo(128, 128) / 255)
    assert (
        cli(
            "--image",
            "in.npy",
            "--simulate",
            "--boundary",
            "circular",
            "--blocks",
            4,
            "--weights",
            tiny_file,
            "--max-sweeps",
            2,
        ).status
        == 0
    )
    assert {tuple(shape) for shape, _ in passes} == {(96, 96)}, "64 px, and a halo on all sides of a circular picture"
    assert sum(grad for _, grad in passes) == 4 * (2 + 1), "one gradient for each update, and the final denoising"


def test_memory_is_flat_over_sweeps(quick):
    counts = []

    class Counter(Observer):
        def on_run_step(self, run, step):
            if step.iteration in (12, 40):
                gc.collect()
                counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    settings = bpp.Settings(weights=quick.weights, simulate=True, blocks=4, max_sweeps=10, tol=0, method="fb-bb-i-vm")
    Engine(settings).restore(Request(random(3, 32, 32).float().sigmoid()), torch.device("cpu"), [Counter()])
    assert counts[1] <= counts[0]


def test_auto_blocks_keep_to_the_budget(quick, passes):
    assert bpp.restore(photo(200, 150), quick).settings["blocks"] == [1, 1]
    passes.clear()
    assert np.prod(bpp.restore(photo(200, 150), quick, max_memory="5MB").settings["blocks"]) > 1
    cost = Engine(quick).networks(3, torch.device("cpu"))[0].bytes_per_pixel(3)
    assert 2.5e6 < max(shape.numel() for shape, _ in passes) * cost <= 5e6
    with pytest.raises(bpp.InputError, match="raise max_memory"):
        bpp.restore(photo(200, 150), quick, max_memory="1MB", halo="exact")


def test_running_out_of_device_memory_leads_to_smaller_blocks(quick, monkeypatch):
    forward = DRUNet.forward_unet

    def limited(self, x):
        if x.shape[2:].numel() > 90 * 90:
            raise torch.OutOfMemoryError
        return forward(self, x)

    monkeypatch.setattr(DRUNet, "forward_unet", limited)
    assert np.prod(bpp.restore(photo(150, 150), quick).settings["blocks"]) >= 4
    with pytest.raises(bpp.InputError, match="use more blocks"):
        bpp.restore(photo(150, 150), quick, blocks=1)


def test_a_job_too_large_for_the_host_is_refused_with_its_size(quick, monkeypatch, passes):
    monkeypatch.setattr(memory, "host_available", lambda: 10**9)
    with pytest.raises(bpp.InputError, match=r"needs about 4\.6 GB"):
        bpp.restore(np.zeros((1000, 1000, 3), np.uint8), quick, task="sr", scale=8)
    assert not passes


def test_state_stays_on_the_host_when_the_accelerator_is_small(monkeypatch):
    monkeypatch.setattr(memory, "device_available", lambda device: 4 * 10**9)
    gpu = torch.device("cuda")
    assert [memory.state_device(gpu, state, 10**9).type for state in (10**9, 3 * 10**9)] == ["cuda", "cpu"]


def test_tiled_metrics_equal_whole_ones():
    clean = random(3, 700, 300).float().sigmoid()
    picture = clean + 0.2 * random(3, 700, 300, seed=1).float()
    clipped = picture.clamp(0, 1)
    assert psnr(picture, clean) == pytest.approx(
        peak_signal_noise_ratio(clean.numpy(), clipped.numpy(), data_range=1), abs=1e-4
    )
    assert ssim(picture, clean) == pytest.approx(
        structural_similarity_index_measure(clipped[None], clean[None], data_range=1.0).item(), abs=1e-5
    )


def test_the_reported_blocks_repeat_a_picture_under_another_memory_budget(quick):
    tight, roomy = (bpp.restore(photo(96, 96), quick, max_memory=budget) for budget in ("3MB", "40GB"))
    again = bpp.restore(photo(96, 96), quick, max_memory="40GB", blocks=tight.settings["blocks"])
    assert not np.array_equal(roomy.image, tight.image) and np.array_equal(again.image, tight.image)

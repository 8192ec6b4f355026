import numpy as np
import pytest
import torch
from scipy import ndimage

import bpp
from bpp.estimates.camera import camera_noise
from bpp.problem.kernels import named_kernel
from tests.helpers import photo, psnr, random


def tensor(pixels):
    return torch.from_numpy(np.atleast_3d(pixels) / 255).permute(2, 0, 1).float()


def test_a_cameras_noise_is_removed_at_its_real_strength():
    clean = ndimage.convolve(photo(128, 128) / 255, named_kernel("gaussian:0.6")[..., None])
    noise = ndimage.gaussian_filter((random(128, 128, 1) + 0.4 * random(128, 128, 3, seed=1)).numpy(), (0.8, 0.8, 0))
    noisy = (clean + 0.025 * noise / noise.std()).astype(np.float32)
    auto, white = (bpp.restore(noisy, task="denoise", noise=name, max_sweeps=0) for name in ("auto", "gaussian"))
    assert 0.025 < auto.settings["noise_level"] < 0.15 and "not white" in auto.settings["remarks"][0]
    assert psnr(auto.image, clean) > psnr(white.image, clean) + 1


@pytest.mark.parametrize("level", [0.005, 0.02, 0.08])
@pytest.mark.parametrize("name", ["astronaut", "coffee", "camera"])
def test_white_noise_is_not_a_cameras(name, level):
    picture = tensor(photo(200, 200, name))
    assert camera_noise(picture + level * random(*picture.shape).float()) == 0

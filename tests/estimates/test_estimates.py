from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import bpp
from bpp.estimates.blur import Spectrum
from bpp.estimates.crop import Crop
from bpp.estimates.noise import read_noise
from bpp.operators.kernels import named_kernel
from bpp.problem.noise.cauchy import Cauchy
from bpp.problem.noise.gaussian import Gaussian
from tests.helpers import camera, found, photo, random, save


def estimate_noise(picture, model, seen=None):
    return read_noise(picture.float(), model, seen).level


def proposed(picture):
    return Spectrum(Crop.of(picture.mean(0).float().numpy()), 0.01 / 3**0.5).gaussians(1)


def blurred(spec, noise):
    pixels, _ = camera(photo(320, 320, top=20, left=60), named_kernel(spec), noise)
    return torch.from_numpy(pixels / 255).permute(2, 0, 1)


@pytest.mark.xfail(strict=True, reason="the noise network takes grey speckle for grain, and overlooks a narrow strip")
def test_fine_colour_texture_over_most_of_a_sharp_picture_is_not_noise():
    picture = 0.5 + 0.004 * random(3, 200, 200) + 0.03 * random(1, 200, 200, seed=2)
    picture[:, 30:] += 0.03 * random(3, 170, 200, seed=1)
    assert estimate_noise(picture, Gaussian) == pytest.approx(0.004, rel=0.15)


def test_grain_that_is_the_same_in_all_colours_is_noise():
    assert estimate_noise(blurred("gaussian:0", 0.004) + 0.03 * random(1, 288, 288, seed=2), Gaussian) > 0.02


def test_softness_is_hardly_overrated_on_a_scene_that_is_no_crisper_than_usual():
    pixels, _ = camera(photo(332, 332, "coffee", 34, 134), named_kernel("gaussian:2"), 0.01)
    kind, _, std = found(pixels).settings["kernel"].partition(":")
    assert kind == "gaussian" and 1.8 < float(std) < 2.1


@pytest.mark.parametrize("level", [0.003, 0.01, 0.05])
def test_gaussian_noise(level):
    assert estimate_noise(blurred("gaussian:1.5", level), Gaussian) == pytest.approx(level, rel=0.15)


def test_clipped_areas_and_holes_do_not_mislead():
    picture = blurred("gaussian:1.5", 0.02)
    picture[:, :150] = 1
    assert estimate_noise(picture, Gaussian) == pytest.approx(0.02, rel=0.15)
    picture = blurred("gaussian:1.5", 0.02)
    seen = random(1, *picture.shape[1:]) > 0
    assert estimate_noise(picture * seen, Gaussian, seen=seen) == pytest.approx(0.02, rel=0.15)


def test_noise_that_is_not_white_is_not_missed():
    picture = blurred("gaussian:2", 0)
    noise = 0.02 * ndimage.gaussian_filter(random(1, *picture.shape[1:]).numpy(), (0, 0.6, 0.6))
    assert estimate_noise(picture + torch.from_numpy(noise), Gaussian) > noise.std()


def test_a_jpeg_saved_again_as_png_is_recognised():
    pixels = np.array(Image.open(save(Path("a.jpg"), camera(photo(200, 200), named_kernel("gaussian:1.5"), 0.01)[0])))
    assert estimate_noise(torch.from_numpy(pixels[3:, 5:] / 255).permute(2, 0, 1), Gaussian) > 0.01


def test_the_detail_of_a_reduced_picture_is_not_taken_for_noise():
    """Its spectrum happens to look like that of a blur, above a floor of strong noise."""
    for name in ("chelsea", "motorcycle"):
        small = Image.fromarray(photo(256, 256, name, 40, 100)).resize((64, 64), Image.Resampling.BICUBIC)
        used = bpp.restore(np.array(small), task="sr", scale=4, max_sweeps=0, final_denoise=False).settings
        assert used["noise_level"] < 0.01


def test_cauchy_noise():
    picture = blurred("gaussian:1.5", 0)
    noisy = (picture + 0.01 * torch.from_numpy(np.random.default_rng(0).standard_cauchy(picture.shape))).clamp(0, 1)
    assert estimate_noise(noisy, Cauchy) == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("std", [1, 2, 3])
def test_round_blur(std):
    widths = proposed(blurred(f"gaussian:{std}", 0.01))[0].removeprefix("gaussian:").split(",")[:2]
    assert np.mean([float(width) for width in widths]) == pytest.approx(std, rel=0.15)


def test_slanted_blur():
    estimate = proposed(blurred("gaussian:2.5,1,30", 0.01))[-1].removeprefix("gaussian:").split(",")
    assert [float(part) for part in estimate] == pytest.approx([2.5, 1, 30], rel=0.2)


def test_sharp_flat_and_tiny_pictures_have_no_blur():
    rows, columns = np.indices((128, 128))
    shapes = torch.from_numpy(0.2 + 0.6 * (np.hypot(rows - 50, columns - 70) < 30))[None]
    ramp = torch.from_numpy(columns / 128)[None]
    for picture in (blurred("gaussian:0", 0), shapes, ramp, torch.ones(1, 64, 64), random(1, 64, 64), random(3, 9, 9)):
        assert found(picture.float()).settings["kernel"] == "gaussian:0"

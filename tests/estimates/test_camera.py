"""With no options, a camera's noise is removed at its real strength, and texture is not taken for it."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import bpp
from bpp.operators.kernels import named_kernel
from tests.helpers import camera, found, photo, psnr, random

SHARP = np.ones((1, 1))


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
    picture = photo(200, 200, name) / 255
    used = found((picture + level * random(*picture.shape).numpy()).astype(np.float32), task="denoise").settings
    assert not any("not white" in line for line in used["remarks"])


def test_a_noisy_photo_with_no_blur_comes_out_as_from_denoising():
    noisy, clean = camera(photo(160, 160), SHARP, 0.05)
    plain, denoised = (bpp.restore(noisy, **options).image for options in ({}, {"task": "denoise"}))
    assert np.array_equal(plain, denoised) and psnr(plain, clean / 255) > psnr(noisy, clean / 255) + 5


@pytest.mark.parametrize("ending", ["png", "jpg"])
def test_small_sharp_text_is_left(cli, ending):
    page = Image.new("RGB", (600, 600), "white")
    lines = "\n".join(["Sphinx of black quartz, judge 42 vows now"] * 17)
    ImageDraw.Draw(page).multiline_text((5, 0), lines, "black", ImageFont.load_default(31))
    page.resize((200, 200), Image.Resampling.LANCZOS).save(f"a.{ending}", quality=90)
    cli("--image", f"a.{ending}", "--output", "b.png")
    assert psnr(Image.open("b.png"), np.array(Image.open(f"a.{ending}")) / 255) > 42


@pytest.mark.parametrize(("name", "top", "left"), [("chelsea", 20, 100), ("grass", 0, 0), ("gravel", 100, 100)])
def test_fur_and_other_fine_texture_is_left(name, top, left):
    picture = photo(256, 256, name, top, left)
    assert psnr(bpp.restore(picture).image, picture / 255) > 42


@pytest.mark.parametrize("options", [{"task": "denoise"}, {"kernel": "gaussian:1"}, {"task": "sr"}])
def test_a_grey_photo_stored_as_rgb_comes_out_as_the_grey_one_does(options):
    grey = camera(photo(80, 80, "camera"), named_kernel("gaussian:1"), 0.04)[0]
    one, three = (bpp.restore(picture, max_sweeps=1, **options).image for picture in (grey, np.dstack([grey] * 3)))
    assert np.array_equal(three, np.dstack([one] * 3))


@pytest.mark.parametrize("rows", [1, 2, 5, 7, 8, 20])
@pytest.mark.parametrize("upright", [False, True])
def test_a_thin_picture_has_its_noise_measured(rows, upright):
    strip = camera(photo(60, 332, "camera", 150, 100), named_kernel("gaussian:1.5"), 0.02)[0][:rows]
    level = found(strip.T if upright else strip, kernel="gaussian:1.5").settings["noise_level"]
    assert level == pytest.approx(0.02, rel=0.3)


def test_too_few_pixels_for_an_estimate_ask_for_the_level():
    tiny = found(photo(3, 4, "camera"), kernel="gaussian:1")
    masked = found(photo(48, 48), task="inpaint", mask=np.indices((48, 48)).sum(axis=0) % 2 == 0)
    assert all("give --noise-level" in result.settings["warnings"][0] for result in (tiny, masked))
    assert tiny.settings["noise_level"] > 0

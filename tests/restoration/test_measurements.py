"""Photon counts, units, stars and missing data."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import bpp
from tests.helpers import found, photo, psnr

SCENE = (photo(48, 48, "camera", 100, 220) / 255) ** 2
KNOWN = {"gain": 1, "offset": 0, "read_noise": 0}
KERNEL = bpp.Settings(kernel="gaussian:1.5").blur.kernel


def counted(scene, kernel=KERNEL):
    return np.random.default_rng(0).poisson(ndimage.convolve(scene, kernel)).astype(np.float64)


@pytest.mark.parametrize("task", ["deblur", "sr", "denoise", "inpaint"])
def test_simulated_photon_counts_are_restored_in_every_task(task):
    holes = {"mask": np.random.default_rng(0).random(SCENE.shape) < 0.3} if task == "inpaint" else {}
    result = bpp.restore(SCENE, task=task, noise="poisson", gain=0.02, simulate=True, **holes)
    assert np.allclose(result.degraded / 0.02, np.rint(result.degraded / 0.02), atol=1e-4)
    assert result.psnr > psnr(np.kron(result.degraded, np.ones((2, 2) if task == "sr" else (1, 1))), SCENE) + 2
    assert result.image.min() >= 0


@pytest.mark.parametrize("method", ["fb-c", "fb-bb", "gd-bb"])
def test_f_never_rises_under_photon_noise(method):
    options = {"kernel": KERNEL, "method": method, "blocks": 4, "halo": "exact", "max_sweeps": 3, "tol": 0}
    result = bpp.restore(counted(40 * SCENE[:32, :32]), **options, **KNOWN)
    values = [result.objective[0], *(step.objective for step in result.history)]
    assert all(after <= before for before, after in pairwise(values))
    assert values[-1] < 0.99 * values[0]


def test_one_block_and_four_agree_under_photon_noise():
    options = {"kernel": KERNEL, "max_sweeps": 25, "tol": 0, **KNOWN}
    one, four = (bpp.restore(counted(100 * SCENE), blocks=blocks, **options) for blocks in (1, 4))
    assert four.objective[-1] == pytest.approx(one.objective[-1], rel=1e-3)
    assert psnr(four.image / 100, one.image.clip(0, 100) / 100) > 45


def test_nonnegative_holds_for_gaussian_noise_too():
    noisy = ndimage.convolve(SCENE.clip(0.1) - 0.1, KERNEL) + 0.03 * np.random.default_rng(0).standard_normal((48, 48))
    free, held = (bpp.restore(noisy, kernel=KERNEL, nonnegative=held, max_sweeps=2).image for held in (False, True))
    assert free.min() < 0 == held.min()


@settings(max_examples=3)
@given(st.floats(-3, 4), st.floats(-2, 50))
@example(-3, 0)
@example(4, 0)
@example(0, 30)
@pytest.mark.parametrize("case", ["gaussian", "photons", "photons under a blur"])
def test_the_result_does_not_depend_on_the_units(case, exponent, shift):
    scene, a = (photo(64, 64, "camera", 100, 200) / 255) ** 2, 10.0**exponent
    y, options = {
        "gaussian": (ndimage.convolve(scene, KERNEL) + np.random.default_rng(0).normal(0, 0.02, scene.shape), {}),
        "photons": (counted(50 * scene, np.ones((1, 1))) / 50, {"task": "denoise", "kernel": None}),
        "photons under a blur": (counted(50 * scene) / 50, {"noise": "poisson"}),
    }[case]
    options = {"kernel": KERNEL, "max_sweeps": 2, **options}
    x, moved = (bpp.restore(values, **options).image for values in (y, a * (y + shift)))
    assert -10 * np.log10(np.mean((moved / a - shift - x) ** 2) + 1e-20) >= 40


def test_twelve_bits_in_sixteen_gain_what_the_full_range_gains():
    blurred = ndimage.convolve(SCENE, KERNEL) + np.random.default_rng(0).normal(0, 0.01, SCENE.shape)
    dark, full = (
        psnr(bpp.restore(np.rint(white * blurred.clip(0, 1)).astype(np.uint16), kernel=KERNEL).image / white, SCENE)
        for white in (4095, 65535)
    )
    assert dark > full - 0.3 > psnr(blurred, SCENE) + 2


@pytest.mark.parametrize("sky", [0, 20])
def test_stars_keep_their_flux_with_no_dark_ring(sky):
    scene, places = np.full((96, 96), float(sky)), [(24, 24), (24, 70), (70, 25), (71, 71)]
    for place, flux in zip(places, (1e4, 3e4, 1e5, 1e6), strict=True):
        scene[place] += flux
    photons = counted(scene)
    restored = bpp.restore(photons, kernel=KERNEL).image
    assert restored.min() >= 0
    for place in places:
        distance = np.hypot(*(np.indices(scene.shape).T - place).T)
        assert (restored - sky)[distance <= 8].sum() == pytest.approx(scene[place] - sky, rel=0.03)
        assert restored[place] > 2 * photons[place]
        assert min(restored[np.rint(distance) == radius].mean() for radius in range(1, 14)) >= 0.9 * sky


@pytest.mark.parametrize("task", ["deblur", "sr", "denoise", "inpaint"])
def test_nan_stays_out_of_the_fit_and_stays_marked_unless_inpainted(task):
    whole = SCENE + np.random.default_rng(0).normal(0, 0.02, SCENE.shape)
    holed = whole.copy()
    holed[20:23, 20:23] = np.nan
    options = {"task": task, "max_sweeps": 2} | ({"kernel": "gaussian:0.8"} if task == "deblur" else {})
    result = bpp.restore(holed, **options)
    marked = np.kron(np.isnan(holed), np.ones((2, 2) if task == "sr" else (1, 1))) * (task != "inpaint")
    assert np.array_equal(np.isnan(result.image), marked)
    expected = bpp.restore(whole, **options | ({"mask": np.isnan(holed)} if task == "inpaint" else {})).image
    assert np.nanstd(result.image - expected) < 0.01


def test_colour_under_transparent_pixels_changes_nothing_that_shows():
    picture = np.dstack([photo(40, 40), np.full((40, 40), 255, np.uint8)])
    picture[:, :12, 3] = 0
    other = picture.copy()
    other[:, :12, :3] = (0, 255, 0)
    first, second = (bpp.restore(image, kernel=KERNEL, max_sweeps=1).image for image in (picture, other))
    assert np.array_equal(first[:, 12:], second[:, 12:])
    assert np.array_equal(second[:, :12], other[:, :12])


@pytest.mark.parametrize(
    ("fault", "remark"),
    [(lambda psf: 3000 * psf / psf.max() + 100, "offset"), (np.fft.ifftshift, "corner"), (lambda psf: psf, None)],
)
def test_a_measured_psf_is_mended_with_a_line(fault, remark):
    psf = np.pad(KERNEL, 5)
    result = found(SCENE, kernel=fault(psf))
    assert np.allclose(result.kernel, psf, atol=1e-6)
    lines = [line for line in result.settings["remarks"] if "the result rings" not in line]  # the scene is sharp
    assert [remark in line for line in lines if "kernel" in line] == [True] * bool(remark)


def test_a_3d_psf_is_refused_for_a_single_plane():
    np.save(Path("psf.npy"), np.stack([KERNEL] * 9))
    with pytest.raises(bpp.InputError, match="single plane"):
        bpp.restore(SCENE, kernel="psf.npy")


def test_the_noise_of_a_few_bright_pixels_is_not_taken_for_a_wide_blur():
    scene = (photo(64, 64, "camera", 100, 200) / 255) ** 2  # itself a little soft
    photons = counted(30 * scene, np.ones((1, 1)))
    assert psnr(bpp.restore(photons, **KNOWN).image / 30, scene) > psnr(photons / 30, scene) + 3


@pytest.mark.parametrize("corner", [(100, 200), (130, 270)])
def test_counts_in_which_no_blur_is_found_are_denoised_as_task_denoise_would(corner):
    scene = (photo(64, 64, "camera", *corner) / 255) ** 2
    photons = counted(30 * scene, np.ones((1, 1)))
    unasked, asked = (bpp.restore(photons, task=task, **KNOWN) for task in ("deblur", "denoise"))
    assert unasked.kernel.size == 1
    assert psnr(unasked.image / 30, scene) > psnr(asked.image / 30, scene) - 0.1


@pytest.mark.parametrize("planes", [(), (2,)])
def test_what_a_mask_hides_decides_neither_the_range_nor_the_noise(planes):
    holes, scene = np.random.default_rng(0).random(SCENE.shape) < 0.3, np.broadcast_to(SCENE, (*planes, 48, 48))
    black, bright = (
        bpp.restore(np.where(holes, fill, scene), task="inpaint", mask=holes, max_sweeps=1) for fill in (0, 1.9)
    )
    assert np.array_equal(black.image, bright.image)
    assert black.settings["noise"] == "gaussian"


@pytest.mark.parametrize("width", [0, 1, 16])
def test_a_picture_of_which_little_or_nothing_shows_is_restored_with_no_options(width):
    picture = np.dstack([photo(40, 40), np.zeros((40, 40), np.uint8)])
    picture[:, :width, 3] = 255
    restored = bpp.restore(picture, max_sweeps=1).image
    assert np.array_equal(restored[:, width:], picture[:, width:])
    assert psnr(restored, picture) > 35

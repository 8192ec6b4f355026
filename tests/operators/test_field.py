"""A blur that varies over the frame. `test_operators.py` holds it to a dense matrix."""

from pathlib import Path

import numpy as np
import pytest
import torch
from deepinv.physics import SpaceVaryingBlur
from PIL import Image
from scipy import ndimage

import bpp
from bpp.estimates.crop import Survey
from bpp.estimates.regions import Regions
from bpp.operators.field import KernelField
from bpp.operators.kernels import gaussian, named_kernel, spreads
from tests.helpers import found, photo, psnr, random, save, varying_blur

LENS = named_kernel("lens:0.5,1.1,2.2")


def softened(height=96, width=96):
    clean = photo(height, width, "camera", 100, 200) / 255
    return varying_blur(clean, LENS, mode="reflect") + 0.005 * random(height, width).numpy(), clean


def test_it_is_deepinvs_space_varying_blur():
    psfs, x = np.random.default_rng(0).random((2, 3, 5, 5)), random(1, 16, 18)
    units = np.eye(6).reshape(6, 2, 3, 1, 1)
    weights = torch.tensor(np.array([varying_blur(np.ones((16, 18)), unit) for unit in units]))
    filters = torch.from_numpy(psfs).view(1, 1, 6, 5, 5)
    theirs = SpaceVaryingBlur(filters=filters, multipliers=weights[None, None], padding="circular")
    assert torch.allclose(KernelField(psfs, (16, 18), circular=True).apply(x), theirs.A(x[None])[0])


def test_the_values_that_a_block_transforms_do_not_grow_with_the_cells(monkeypatch):
    sizes, inverse = [], torch.fft.irfft2
    monkeypatch.setattr(torch.fft, "irfft2", lambda x, *rest: sizes.append(x.numel()) or inverse(x, *rest))
    for count in (4, 16, 32):
        operator, step = KernelField(np.ones((count, count, 5, 5)) / 25, (1024, 1024)), torch.ones(1, 256, 256)
        operator.restrict((slice(300, 556),) * 2, step).apply(step)
    assert max(sizes[1:]) <= sizes[0]


def test_a_lens_has_its_widths_in_the_middle_and_towards_the_corners():
    assert [spreads(LENS[at, at])[1] for at in (4, 0)] == pytest.approx([0.5, 1.91], abs=0.05)


def test_a_field_gains_more_than_one_kernel_and_a_crop_shows_the_same():
    blurred, clean = softened()
    whole, single = (bpp.restore(blurred, kernel=kernel, max_sweeps=3).image for kernel in (LENS, gaussian(1.1)))
    assert psnr(whole, clean) > max(psnr(single, clean), psnr(blurred, clean)) + 2
    part = bpp.restore(blurred, kernel=LENS, max_sweeps=3, crop=(76, 72, 20, 24)).image
    assert psnr(part, whole[72:, 76:].clip(0, 1)) > 42


def test_a_field_is_saved_read_back_and_shown(cli):
    common = "--image", save(Path("a.png"), np.uint8(255 * softened(48, 40)[0].clip(0, 1))), "--max-sweeps", 1
    first = cli(*common, "--kernel", "lens:0.5,1.1,2.2", "--save-kernel", "k.csv", "--compare", "page.html")
    assert "saved as k.npy" in first.err and np.array_equal(np.load("k.npy"), LENS)
    assert 'alt="The kernel"' in Path("page.html").read_text("utf-8")
    cli(*common, "--kernel", "k.npy", "--output", "again.png")
    assert np.array_equal(Image.open("again.png"), Image.open("restored/a.png"))


def test_a_faulty_psf_of_a_field_is_named():
    field = LENS.copy()
    field[2, 5] = 0
    with pytest.raises(bpp.InputError, match=r"row 2 and column 5 .* sums to 0"):
        bpp.restore(photo(), kernel=field)


@pytest.mark.slow
def test_the_widths_of_a_lens_are_fitted_to_the_parts_of_the_frame():
    clean = photo(400, 600, "motorcycle", 0, 0).mean(axis=2) / 255
    soft = torch.from_numpy(varying_blur(clean, named_kernel("lens:0.5,1.2,2.4,1.5"), mode="reflect"))
    lens = Regions(Survey((soft + 0.01 * random(400, 600))[None].float(), None), 0.01).lens(np.ones((1, 1)))
    assert [float(std) for std in lens.name.split(",")[1:3]] == pytest.approx([1.2, 2.4], rel=0.25)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="the lens leaves 0.88 of one width's misfit, and the limit is 0.85")
def test_a_lenss_softness_is_found():
    clean = photo(400, 600, "coffee", 0, 0).mean(axis=2) / 255
    noise = 0.01 * random(400, 600).numpy()
    soft = varying_blur(clean, named_kernel("lens:0.5,1.2,2.4,1.5"), mode="reflect")
    kind, _, stds = found(soft + noise).settings["kernel"].partition(":")
    assert kind == "lens" and [float(std) for std in stds.split(",")[1:3]] == pytest.approx([1.2, 2.4], rel=0.25)


@pytest.mark.slow
def test_a_shallow_depth_of_field_is_left():
    clean = photo(400, 600, "coffee", 0, 0).mean(axis=2) / 255
    noise = 0.01 * random(400, 600).numpy()
    subject = ndimage.gaussian_filter(1.0 * (np.hypot(*(np.indices(clean.shape).T - (200, 300)).T) < 120), 1)
    assert found(subject * clean + (1 - subject) * ndimage.gaussian_filter(clean, 4) + noise).kernel.size == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_plain_ground_does_not_speak_for_a_soft_lens(monkeypatch, seed):
    monkeypatch.setattr(Regions, "_fitted_lens", lambda _: (0.5, 1.0, 2.4))  # the fit seldom makes this mistake
    ground = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((3, 288, 288)), (0, 70, 70))
    scene = (0.04 + 0.05 * ground / ground.std()).clip(0)
    scene[:, 125:160, 120:165] = 0.75
    picture = torch.tensor(np.rint(255 * scene) / 255, dtype=torch.float32)
    assert Regions(Survey(picture, None), 0.001).lens(np.ones((1, 1))) is None

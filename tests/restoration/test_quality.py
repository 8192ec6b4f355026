"""The bundled models on small problems made with SciPy and Pillow."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import bpp
from bpp.operators.kernels import named_kernel
from bpp.prior.weights import load_weights
from tests.helpers import ROOT, camera, photo, psnr

pytestmark = pytest.mark.slow

L_SHAPE = np.zeros((6, 8))
L_SHAPE[:, 0] = L_SHAPE[-1] = 1 / 13


@pytest.mark.parametrize("kernel", [named_kernel("gaussian:1.6"), L_SHAPE], ids=["gaussian", "even L"])
@pytest.mark.parametrize(
    "options", [{}, {"blocks": 4, "method": "fb-bb-i-vm", "max_sweeps": 8}, {"method": "gd-bb", "max_sweeps": 15}]
)
def test_a_real_border_is_restored(kernel, options):
    blurred, clean = camera(photo(96, 96), kernel, 0.01)
    assert psnr(bpp.restore(blurred, kernel=kernel, **options).image, clean) > psnr(blurred, clean) + 2


@pytest.mark.parametrize("level", [0.01, 0.012, None])
def test_long_runs_do_not_drift(level):
    blurred, clean = camera(photo(96, 96), L_SHAPE, 0.01)
    short, long = (
        psnr(bpp.restore(blurred, kernel=L_SHAPE, noise_level=level, **options).image, clean)
        for options in ({}, {"max_sweeps": 100, "tol": 0})
    )
    assert long > short - 0.5


def test_clipped_highlights_do_not_ring():
    scene = np.full((96, 96), 70.0)
    scene[44:50, 44:50] = 255 * 4
    blurred, _ = camera(scene, L_SHAPE, 0.003)
    away = ndimage.maximum_filter(scene, 5)[16:-16, 16:-16] == 70
    errors = [
        np.abs(bpp.restore(blurred, kernel=L_SHAPE, clipped=clipped).image[away] - 70.0).mean()
        for clipped in (None, False)
    ]
    assert errors[0] < errors[1] / 2


def test_with_no_options_a_soft_picture_gains_and_a_sharp_one_stays():
    blurred, clean = camera(photo(160, 160, top=40), named_kernel("gaussian:1.5"), 0.01)
    assert psnr(bpp.restore(blurred).image, clean) > psnr(blurred, clean) + 1.5
    assert psnr(bpp.restore(clean).image, clean) > 35


@pytest.mark.parametrize("level", [0, 77, 255])
@pytest.mark.parametrize("options", [{}, {"kernel": "gaussian:1.6"}, {"task": "sr"}])
@pytest.mark.parametrize("shape", [(21, 30, 3), (21, 30)])
def test_constant_pictures_come_back(level, options, shape):
    for picture, white in ((np.full(shape, level, np.uint8), 255), (np.full(shape, level / 255), 1)):
        assert np.abs(bpp.restore(picture, **options).image / white - level / 255).max() <= 2.01 / 255


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_super_resolution_keeps_a_dot_in_place(scale):
    rows, columns = np.indices((48, 48))
    dot = (0.2 + 0.7 * np.exp(-((rows - 22.3) ** 2 + (columns - 25.6) ** 2) / 18)).astype(np.float32)
    small = np.array(Image.fromarray(dot).resize((48 // scale,) * 2, Image.Resampling.BICUBIC))
    restored = bpp.restore(small, task="sr", scale=scale).image
    near = np.hypot(rows - 22.3, columns - 25.6) < 12  # four standard deviations
    assert abs(restored[~near].mean() - 0.2) < 1e-3
    # The measurements fix the dot's flux and centre. Its outline is the prior's guess, so a contour may move.
    assert (restored - 0.2)[near].sum() == pytest.approx((dot - 0.2)[near].sum(), rel=0.01)
    assert ndimage.center_of_mass((restored - 0.2) * near) == pytest.approx((22.3, 25.6), abs=0.05)


def test_super_resolution_beats_lanczos():
    small = Image.fromarray(photo()).resize((32, 32), Image.Resampling.BICUBIC)
    lanczos = small.resize((64, 64), Image.Resampling.LANCZOS)
    assert psnr(bpp.restore(np.array(small), task="sr").image, photo()) > psnr(lanczos, photo()) + 0.7


def test_inpainting_ignores_what_is_under_the_mask():
    missing = np.random.default_rng(0).random((64, 64)) < 0.5
    black, white = (
        bpp.restore(np.where(missing[..., None], fill, photo()), task="inpaint", mask=missing).image
        for fill in (0, 255)
    )
    assert np.array_equal(black, white)
    assert psnr(black, photo()) > 29


def test_cauchy_noise():
    result = bpp.restore(photo(), simulate=True, noise="cauchy", max_sweeps=20)
    assert result.settings["method"].startswith("gd")
    assert result.psnr > psnr(result.degraded, photo()) + 6


def test_either_model_denoises_either_kind_of_picture_and_grey_is_best_on_grey():
    def score(picture, kind):
        weights = ROOT / "checkpoints" / f"gsdrunet-compact-{kind}.safetensors"
        return bpp.restore(picture, task="denoise", simulate=True, noise_level="25/255", weights=weights).psnr

    grey = photo(128, 128, "camera")
    assert score(grey, "gray") > score(grey, "color") > 26
    assert score(photo(), "color") > score(photo(), "gray") > 26


@pytest.mark.parametrize(
    ("crop", "weights", "layouts"),
    [
        ((96, 120), "bundled-v1", (1, 4)),  # four blocks linger on a plateau here, 2e-3 above the minimum at 25 sweeps
        ((48, 72, "coffee"), "bundled", (1, 4, "2x3")),
        ((56, 56, "chelsea"), "bundled", (1, 4)),
    ],
)
def test_converged_layouts_agree_in_whole_picture_f_and_the_report_is_close(crop, weights, layouts):
    """Runs stop when a sweep gains under 1e-6 of F. Even at a rate of 0.99 a sweep, that leaves 1e-4 to each."""
    clean = torch.from_numpy(photo(*crop) / 255).permute(2, 0, 1).float()
    network, values = load_weights(weights).network(), []
    for blocks in layouts:
        options = {"simulate": True, "boundary": "circular", "final_denoise": False, "max_backtracks": 2}
        result = bpp.restore(clean, blocks=blocks, weights=weights, max_sweeps=200, tol=1e-6, **options)
        residual = (
            ndimage.convolve(result.image, named_kernel("gaussian:1.6")[None], mode="wrap") - result.degraded.numpy()
        )
        margin = 0 if weights == "bundled-v1" else 56  # only its prior ends at the edges; the others' wraps round
        tiled = torch.from_numpy(np.pad(result.image, [(0, 0), (margin, margin), (margin, margin)], mode="wrap"))[None]
        removed = (tiled - network.student_grad(tiled, result.settings["sigma"]))[0, :, margin:, margin:]
        prior = 0.5 * removed[:, : crop[0], : crop[1]].square().sum().item()
        values.append(0.5 * (residual**2).sum() + result.settings["rho"] * prior)
        assert result.objective[-1] == pytest.approx(values[-1], rel=2e-3)
        assert result.status != "max_sweeps" and len(result.objective) == result.sweeps + 1
    assert values == pytest.approx([values[0]] * len(layouts), rel=2e-4)


@pytest.mark.parametrize("blocks", [1, 4])
def test_a_tileable_texture_has_no_seam_under_a_circular_border(blocks):
    """Wherever the tile's edge is put, the result is the same but for that shift."""
    random = np.random.default_rng(0)
    tile = ndimage.gaussian_filter(random.standard_normal((80, 80)), 3, mode="wrap") > 0
    noisy = 0.2 + 0.6 * tile + 0.1 * random.standard_normal(tile.shape)
    options = {"task": "denoise", "boundary": "circular", "noise_level": 0.1, "blocks": blocks, "max_sweeps": 0}
    plain, shifted = (bpp.restore(np.roll(noisy, by, (0, 1)), **options).image for by in (0, 40))
    assert np.abs(np.roll(plain, 40, (0, 1)) - shifted).max() < 0.01

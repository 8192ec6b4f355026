from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

import bpp
from bpp.prior.network import FrozenNetwork
from tests.helpers import photo, psnr

CLEAN = photo(48, 48, "camera", 90, 200) / 255
RADIUS = np.hypot(*np.meshgrid(*[np.fft.fftfreq(48)] * 2))
KEPT = (np.random.default_rng(0).random((48, 48)) < 0.25) | (RADIUS < 0.1)
FOURIER = (
    lambda x: np.fft.fft2(x, norm="ortho")[KEPT],
    lambda y: np.fft.ifft2(scattered(y), norm="ortho").real,
)


def scattered(y):
    spectrum = np.zeros(KEPT.shape, complex)
    spectrum[KEPT] = y
    return spectrum


def measured(image=CLEAN, level=0.005):
    return FOURIER[0](image) + level * np.random.default_rng(1).standard_normal((KEPT.sum(), 2)) @ [1, 1j]


def test_a_pair_of_functions_on_complex_measurements_beats_their_adjoint():
    result = bpp.restore(measured(), operator=FOURIER, noise_level=0.005, reference=CLEAN, max_sweeps=8, log_dir="logs")
    assert (result.image.shape, result.image.dtype, result.kernel) == (CLEAN.shape, np.float64, None)
    assert result.psnr == pytest.approx(psnr(result.image, CLEAN), abs=1e-3)
    assert result.psnr > psnr(FOURIER[1](measured()), CLEAN) + 5
    assert not result.settings["warnings"] and list(Path("logs").glob("*/picture/events.*"))


def test_the_units_of_the_image_and_of_the_operator_do_not_matter():
    def restored(gain, white):
        operator = lambda x: gain * FOURIER[0](x), lambda y: gain * FOURIER[1](y)
        options = {"operator": operator, "noise_level": 0.005 * gain * white, "max_sweeps": 3}
        return bpp.restore(gain * white * measured(), **options).image / white

    assert psnr(restored(1e-3, 0.01), restored(50, 4000)) > 55


def test_f_never_rises_in_four_blocks_and_the_network_sees_only_those(tiny_file, monkeypatch):
    sides, residual = [], FrozenNetwork.residual
    monkeypatch.setattr(FrozenNetwork, "residual", lambda *parts: sides.append(parts[1].shape[1:]) or residual(*parts))
    options = {"operator": FOURIER, "noise_level": 0.005, "weights": tiny_file, "blocks": 4, "max_sweeps": 4, "tol": 0}
    bpp.restore(measured(), halo=8, **options)
    assert set(sides) == {(32, 32)}
    history = bpp.restore(measured(), halo="exact", method="fb-c", **options).history
    values = [step.objective for step in history]
    assert len(values) == 16 and all(after <= before for before, after in pairwise(values)) and values[-1] < values[0]


def test_colour_arrays_and_complex_images_keep_their_layout():
    colour, turn = photo(24, 32) / 255, np.exp(0.5j)
    flip = lambda x: x[::-1]  # noqa: E731
    assert psnr(bpp.restore(flip(colour), operator=(flip, flip), noise_level=0.002, max_sweeps=1).image, colour) > 40
    x = torch.from_numpy(CLEAN * (1 + 0.5j))
    image = bpp.restore(x * turn, operator=(lambda x: x * turn, lambda y: y / turn), noise_level=0, max_sweeps=1).image
    assert image.dtype == x.dtype and (image - x).abs().mean() < 0.01


def blur(x):
    return ndimage.convolve(x, np.tri(3) / 6, mode="wrap")


@pytest.mark.parametrize(
    ("operator", "options", "cause"),
    [
        ((blur, blur), {}, "dot test"),
        ((lambda x: 2 * x, lambda y: y / 2), {}, "dot test"),
        ((lambda x: x + 1, lambda y: y), {}, "dot test"),
        ((lambda x: 0 * x, lambda y: 0 * y), {}, "only zeros"),
        ((lambda x: x[1:], lambda y: y), {}, "must have the shape"),
        ((np.ravel, np.ravel), {}, "must return an image"),
        (blur, {}, "pair of functions"),
        ((np.flipud, np.flipud), {"noise_level": None}, "give noise_level"),
        ((np.flipud, np.flipud), {"kernel": "disk:2"}, "leave kernel out"),
        ((np.flipud, np.flipud), {"noise": "cauchy"}, "must be gaussian"),
        ((np.flipud, np.flipud), {"reference": CLEAN[1:]}, "the reference must have the shape"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(operator, options, cause):
    with pytest.raises(bpp.InputError, match=cause):
        bpp.restore(CLEAN, operator=operator, **{"noise_level": 0.01, **options})

import numpy as np
import psfmodels
import pytest
from scipy import signal

from bpp.operators.optics import Microscope, point_spread_function


def independent(microscope, wavelength, depth, side, fine):
    """psfmodels' vectorial PSF with all indices alike, on pixels that are `fine` times smaller."""
    aperture, index, _, (thickness, width, _), *_ = microscope
    indices = dict.fromkeys(("ns", "ni", "ni0", "ng", "ng0"), index)
    lens = {"NA": aperture, "wvl": wavelength / 1e3, "oversample_factor": 1, **indices}
    return psfmodels.make_psf(depth, side * fine, dxy=width / fine, dz=thickness, **lens)


def binned(psf, fine):
    psf = psf.reshape(len(psf), -1, fine, psf.shape[2] // fine, fine).sum((2, 4))
    return psf / psf.sum()


@pytest.mark.parametrize(
    "microscope", [Microscope(1.45, 1.515, 461, (0.3, 0.13, 0.13)), Microscope(0.75, 1.0, 600, (0.8, 0.2, 0.2))]
)
def test_a_wide_field_agrees_with_psfmodels(microscope):
    ours = point_spread_function(microscope, (7, 13, 13))
    theirs = binned(independent(microscope, microscope.wavelength, 13, 25, 7), 7)
    assert ours.shape == theirs.shape and np.abs(ours - theirs).sum() < 0.02


def test_a_confocal_psf_is_the_beam_times_what_the_pinhole_collects():
    microscope = Microscope(1.2, 1.333, 535, (0.2, 0.08, 0.08), pinhole=1.0)
    ours = point_spread_function(microscope, (6, 7, 7))
    beam, emitted = (independent(microscope, wavelength, 11, 25, 5) for wavelength in (500, 535))
    pinhole = np.hypot(*np.mgrid[-20:21, -20:21]) * 0.016 <= microscope.airy_unit / 2
    theirs = binned((beam * signal.fftconvolve(emitted, pinhole[None], "same"))[:, 30:-30, 30:-30], 5)
    assert ours.shape == theirs.shape and np.abs(ours - theirs).sum() < 0.03


def test_far_from_focus_an_apodised_pupil_dims_each_ray_by_its_angle():
    ideal = Microscope(1.2, 1.333, 500, (4.0, 0.2, 0.2))
    plain, dimmed = (point_spread_function(one, (2, 41, 41))[0] for one in (ideal, ideal._replace(falloff=2.0)))
    radii = 0.2 * np.hypot(*np.mgrid[-40:41, -40:41])
    shares = np.exp(-2.0 * (np.sin(np.arctan(radii / 4.0)) * 1.333 / 1.2) ** 2)
    rings = [(radii >= inner) & (radii < inner + 1.5) for inner in (0.5, 2, 3.5)]
    ratios = [dimmed[ring].sum() / (plain * shares)[ring].sum() for ring in rings]
    assert ratios == pytest.approx([ratios[0]] * 3, rel=0.05)

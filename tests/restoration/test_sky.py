"""Star fields and colour mosaics."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import bpp
from benchmarks.sky import fitted_star, star_at
from bpp.operators.kernels import gaussian, normalised, spreads
from tests.helpers import found, photo, psnr

SKY = 100


def field(side=120, elongation=0.0, spacing=24):
    """Photons, with the places and fluxes of the stars. Those at the edge are longer by the share `elongation`."""
    random = np.random.default_rng(0)
    places = spacing * (np.indices((side // spacing,) * 2).reshape(2, -1).T + 0.5)
    places += random.uniform(-0.5, 0.5, places.shape)
    fluxes, light = 10 ** random.uniform(4, 5.5, len(places)), np.full((side, side), float(SKY))
    for place, flux in zip(places, fluxes, strict=True):
        along = 1.5 * (1 + elongation * (2 * place[1] / side - 1) ** 2)
        light += flux * star_at(light.shape, place, along, 1.5)
    return random.poisson(light).astype(np.float32), places, fluxes


def test_with_no_options_the_psf_is_that_of_the_stars_and_its_name_repeats_the_picture():
    photons, *_ = field()
    first = bpp.restore(photons, max_sweeps=1)
    truth = star_at(first.kernel.shape, np.array(first.kernel.shape) // 2, 1.5, 1.5)
    assert first.settings["kernel"] == "stars" and np.abs(first.kernel - truth).max() < 0.02 * truth.max()
    assert np.array_equal(bpp.restore(photons, max_sweeps=1, kernel="stars").image, first.image)


def test_galaxies_hot_pixels_and_a_saturated_star_stay_out_of_the_psf():
    photons, places, _ = field()
    for place in places[::3]:
        photons += 2e5 * star_at(photons.shape, place, 3, 2.2, 1)
    photons[[24, 48, 72], [48, 72, 24]] = 9000
    photons = (photons + 3e6 * star_at(photons.shape, places[7], 1.5, 1.5)).clip(max=3e4)
    result = found(photons, kernel="stars")
    assert spreads(result.kernel) == pytest.approx([1.5, 1.5], rel=0.06)
    assert any("saturated" in line for line in result.settings["warnings"])


def test_stars_that_change_over_the_frame_give_a_field():
    kernel = found(field(168, elongation=0.8)[0]).kernel
    assert kernel.ndim == 4
    assert [spreads(kernel[3, column])[1] for column in (0, 3)] == pytest.approx([1.5 * 1.59, 1.5], rel=0.1)


def test_a_picture_without_stars_is_said_to_have_none():
    with pytest.raises(bpp.InputError, match="found no bright star"):
        bpp.restore(np.random.default_rng(0).normal(0.5, 0.01, (64, 64)), kernel="stars")


@pytest.mark.parametrize("error", [0.97, 1.03])
def test_a_psf_that_is_slightly_wrong_makes_no_rings_and_keeps_the_flux(error):
    photons, places, fluxes = field(72)
    restored = bpp.restore(photons, kernel=gaussian(1.5 * error), max_sweeps=3).image
    peaks = (restored == ndimage.maximum_filter(restored, 3)) & (restored > SKY + 4 * SKY**0.5)
    assert restored.min() > SKY - 4 * SKY**0.5 and peaks.sum() == len(places)
    for place, flux in zip(places, fluxes, strict=True):
        assert (restored - SKY)[np.hypot(*(np.indices(photons.shape).T - place).T) < 8].sum() == pytest.approx(
            flux, rel=0.03
        )
        assert max(fitted_star(restored, place)) < 0.7 * 1.5


@pytest.mark.parametrize("flux", [5e3, 1e6])
def test_a_source_that_is_wider_than_the_psf_keeps_its_own_width(flux):
    light = field(72)[0] + np.random.default_rng(1).poisson(
        flux * star_at((72, 72), (24, 48), *[np.hypot(1.5, 1.4)] * 2)
    )
    restored = bpp.restore(light, kernel=gaussian(1.5), max_sweeps=3).image
    assert np.mean(fitted_star(restored, (24, 48))) == pytest.approx(1.4, rel=0.25)


def test_a_dust_lane_among_stars_comes_back_deeper_than_it_was_measured():
    lane = np.full((72, 72), 5000.0)
    lane[:, 23:26] = 2500
    light = field(72)[0] - SKY + np.random.default_rng(1).poisson(ndimage.gaussian_filter(lane, 1.5))
    result = bpp.restore(light, kernel=gaussian(1.5), gain=1, offset=0, read_noise=10)
    assert any("fitted as points" in line for line in result.settings["remarks"])
    assert abs(result.image[:, 24].mean() - 2500) < 0.5 * (light[:, 24].mean() - 2500)


def test_a_dead_column_and_a_cosmic_ray_are_filled_in_with_a_warning():
    photons, *_ = field(72)
    photons[:, 24], photons[47, 48] = 0.6 * photons[:, 24], 3000
    result = bpp.restore(photons, kernel=normalised(gaussian(1.5)), max_sweeps=3)
    assert any("no light explains" in line for line in result.settings["warnings"])
    assert abs(result.image[:, 24].mean() - SKY) < 5 and result.image[45:50, 46:51].max() < SKY + 40


def test_stars_keep_their_place_under_an_off_centre_psf_and_enlarging():
    photons, places, _ = field(48)
    psf = np.roll(np.pad(gaussian(3), 2), 2, axis=1)
    restored = bpp.restore(photons, task="sr", kernel=psf, max_sweeps=1).image
    assert ndimage.center_of_mass((restored[:48, :48] - SKY).clip(50) - 50) == pytest.approx(
        2 * places[0] - (0, 2), abs=0.2
    )


@pytest.mark.parametrize("crop", [None, (5, 7, 40, 33)])
def test_a_mosaic_restores_better_than_its_interpolation_does(cli, crop):
    clean = photo(64, 64) / 255
    sites = np.tile([[0, 1], [1, 2]], (32, 32))[..., None]
    mosaic = np.take_along_axis(clean, sites, 2)[..., 0] + np.random.default_rng(0).normal(0, 0.03, (64, 64))
    fits.writeto("a.fits", mosaic.astype(np.float32), fits.Header({"BAYERPAT": "RGGB"}))
    flags = "--task", "denoise", *(("--crop", ",".join(map(str, crop))) if crop else ())
    (entry,) = cli("--image", "a.fits", *flags).images
    cli("--image", "a.fits", "--task", "denoise", "--max-sweeps", 0, "--final-denoise", "false", "--output", "b.fits")
    cli("--image", "b.fits", *flags)
    clean = clean[7:40, 5:45] if crop else clean
    whole, twice = (psnr(np.moveaxis(fits.getdata(f"restored/{name}.fits"), 0, 2), clean) for name in "ab")
    assert entry["settings"]["noise_level"] == pytest.approx(0.03, rel=0.25) and whole > twice + 0.5

"""Extended objects among stars, whose truth is known: galaxies with dust lanes, and nebulae on a colour mosaic.

A real mosaic can be given too. Its colours are then compared with those of its own measured values.
"""

import argparse
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.random import Generator
from scipy import ndimage, signal

import bpp
from benchmarks.common import Array, table
from benchmarks.sky import new_dark_pixels, star_at
from bpp.cli.restore import main as restore_command

_SIDE = 256
_RGGB = np.array([[0, 1], [1, 2]])


def _moffat(width: float) -> Array:
    """A star under the atmosphere, which is this wide at half its height."""
    psf = (1 + (np.hypot(*np.mgrid[-12:13, -12:13]) / width) ** 2 * 4 * (2 ** (1 / 3) - 1)) ** -3
    return np.asarray(psf / psf.sum())


def _clouds(random: Generator, size: float) -> Array:
    values = ndimage.gaussian_filter(random.standard_normal((_SIDE, _SIDE)), size)
    return np.asarray(values / values.std())


def _stars(random: Generator, count: int) -> Array:
    """Of 1,000 to 200,000 photons. They are just wide enough to lie between the pixels."""
    places, fluxes = random.uniform(0, _SIDE, (count, 2)), 10 ** random.uniform(3, 5.3, count)
    return np.sum([flux * star_at((_SIDE,) * 2, at, 0.6, 0.6) for at, flux in zip(places, fluxes, strict=True)], axis=0)


def _galaxy(random: Generator) -> Array:
    """A spiral whose disc is 1 at the centre, with a nucleus, knots and winding lanes of dust."""
    down, right = np.indices((_SIDE, _SIDE)) - _SIDE / 2
    radius = np.hypot(down, right)
    arms = np.exp(0.7 * np.cos(2 * np.arctan2(down, right) - 4 * np.log(radius + 5)))
    light = np.exp(-radius / 45) * arms * np.exp(0.15 * _clouds(random, 1.5)) + 8 / (1 + (radius / 2.5) ** 2)
    return np.asarray(light * np.exp(-0.8 * np.exp(-((_clouds(random, 7) / 0.2) ** 2))))


def galaxies(seed: int) -> str:
    """The gain is measured on the pixels that are far from any star. The PSF is found, or is given 3% too wide.

    A dark pixel is false if it lies two deviations under the truth.
    """
    rows: list[list[Any]] = []
    for index, (disc, width, source) in enumerate(product((500, 5000), (2.5, 4.0), ("found", "given"))):
        random, sky = np.random.default_rng([seed, index]), 100
        scene, stars = sky + disc * _galaxy(random), _stars(random, 40)
        light = signal.fftconvolve(np.pad(scene + stars, 12, "reflect"), _moffat(width), "valid")
        photons, clear = random.poisson(light).astype(np.float32), ndimage.maximum_filter(stars, 9) < 10
        restored = bpp.restore(photons, kernel=_moffat(1.03 * width) if source == "given" else None).image
        before, after = (np.mean((picture - scene)[clear] ** 2 / scene[clear]) for picture in (photons, restored))
        dark, truly = (new_dark_pixels(photons, picture) for picture in (restored, scene + stars))
        false = dark & (restored < scene - 2 * np.sqrt(scene))
        rows.append([disc, width, source, 10 * np.log10(before / after), dark.sum(), false.sum(), truly.sum()])
    rows.append(["mean", "", "", *np.mean([row[3:] for row in rows], axis=0)])
    return table(
        ["disc, photons", "star width", "PSF", "gain, dB", "new dark pixels", "false ones", "the truth's"], rows
    )


def _colours(planes: Array, nebula: Array, around: Array, sky: Any = np.nanmean) -> Array:
    """Red and blue over green, of the nebula's mean light above the `sky`. Values that were not measured are NaN."""
    red, green, blue = (np.nanmean(plane[nebula]) - sky(plane[around]) for plane in planes)
    return np.array([red, blue]) / green


def _apertures(planes: Array, centre: Any, radius: float) -> tuple[Array, Array]:
    """A disc and a ring round it. Both leave out stars and hot pixels, which are found in the measured values."""
    distance = np.hypot(*(np.indices(planes.shape[1:]) - np.reshape(centre, (2, 1, 1))))
    light = ndimage.gaussian_filter(np.nansum(planes, axis=0), 1.5)
    excess = light - ndimage.median_filter(light, 21)
    clear = ~ndimage.maximum_filter(excess > 5 * 1.48 * np.median(np.abs(excess)), 9)
    return clear & (distance < radius), clear & (distance > 2 * radius) & (distance < 3 * radius)


def _measured(mosaic: Array) -> Array:
    sites = _RGGB[*np.indices(mosaic.shape) % 2]
    return np.stack([np.where(sites == colour, mosaic, np.nan) for colour in range(3)])


def _restored(path: Path) -> Array:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        restore_command(["--image", str(path), "--output", f"{folder}/out.fits", "--log-dir", "none"])
        return np.array(fits.getdata(f"{folder}/out.fits"), float)


def nebulae(seed: int) -> str:
    """A camera of 12 bits in a file of 16, under a sky that is dark in blue. Each error is that of the worse ratio."""
    rows: list[list[Any]] = []
    for index, (peak, sky) in enumerate(product((8, 25, 100), (15, 60))):
        random, radius = np.random.default_rng([seed, index]), 40
        distance = np.hypot(*(np.indices((_SIDE, _SIDE)) - _SIDE / 2)) / radius
        gas = [share * np.exp(0.2 * _clouds(random, 5) - distance**4) for share in random.uniform(0.4, 1, 3)]
        scene = peak * np.array(gas) + sky * np.reshape(random.uniform(0.9, 1.1, 3) * [1, 1, 0.4], (3, 1, 1))
        light = signal.fftconvolve(
            np.pad(scene + _stars(random, 20) / 5, [(0, 0), (12, 12), (12, 12)], "reflect"), _moffat(4)[None], "valid"
        )
        photons = random.poisson(np.choose(_RGGB[*np.indices((_SIDE, _SIDE)) % 2], light))
        mosaic = 16 * np.rint(photons + random.normal(0, 3, photons.shape)).clip(1, 4095)
        with tempfile.TemporaryDirectory() as folder:
            fits.writeto(f"{folder}/in.fits", mosaic.astype(np.uint16), fits.Header({"BAYERPAT": "RGGB"}))
            restored = _restored(Path(folder, "in.fits"))
        apertures = _apertures(measured := _measured(mosaic), (_SIDE / 2,) * 2, radius)
        found = (
            _colours(measured, *apertures, np.nanmedian),
            _colours(measured, *apertures),
            _colours(restored, *apertures),
        )
        rows.append([peak, sky, *(100 * np.abs(one / _colours(scene, *apertures) - 1).max() for one in found)])
    rows.append(["mean", "", *np.mean([row[2:] for row in rows], axis=0)])
    return table(["nebula, photons", "sky", "colour error %: input, median sky", "input, mean sky", "bpp"], rows)


def real_mosaic(path: Path, row: float, column: float, radius: float) -> str:
    """An RGGB frame, with its nebula's centre and radius in pixels.

    A linear filter on each colour keeps the true ratios, so any change that is shown for it is the measure's own fault.
    A median has one, as the median of coarse steps is one of those steps.
    """
    measured, restored, rows = _measured(np.array(fits.getdata(path), float)), _restored(path), []
    apertures, known = _apertures(measured, (row, column), radius), np.isfinite(measured)
    sums, weights = (ndimage.gaussian_filter(one, (0, 2, 2)) for one in (np.nan_to_num(measured), 1.0 * known))
    for name, sky in (("mean", np.nanmean), ("median", np.nanmedian)):
        before, *others = (_colours(planes, *apertures, sky) for planes in (measured, restored, sums / weights))
        rows.append([name, *before, *(100 * np.abs(after / before - 1).max() for after in others)])
    return table(["sky", "input: R/G", "B/G", "greater change %: bpp", "a Gaussian filter"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="*", choices=["galaxies", "nebulae"], default=["galaxies", "nebulae"])
    parser.add_argument("--seed", type=int, default=100, help="the defaults were chosen on 0")
    parser.add_argument("--mosaic", nargs=4, metavar=("FILE", "ROW", "COLUMN", "RADIUS"), help="a real RGGB frame")
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for name in args.sections:
            print({"galaxies": galaxies, "nebulae": nebulae}[name](args.seed), flush=True)
        if args.mosaic:
            print(real_mosaic(Path(args.mosaic[0]), *map(float, args.mosaic[1:])))


if __name__ == "__main__":
    main()

"""Stars: simulated fields under a PSF that is slightly wrong or that changes over the frame, and real FITS frames."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, optimize

import bpp
from benchmarks.common import Array, table
from bpp.operators.kernels import gaussian

_APERTURE, _SPACING, _STD = 8, 32, 1.5


def star_at(shape: tuple[int, ...], place: Any, along: float, across: float, angle: float = 0.0) -> Array:
    """A Gaussian with a sum of 1."""
    down, right = np.indices(shape) - np.reshape(place, (2, 1, 1))
    first, second = down * np.sin(angle) + right * np.cos(angle), down * np.cos(angle) - right * np.sin(angle)
    return np.exp(-0.5 * ((first / along) ** 2 + (second / across) ** 2)) / (2 * np.pi * along * across)


def _grid_of_stars(side: int, random: Generator, paired: bool) -> tuple[Array, Array]:
    """The light of `side`² stars or pairs, each in the middle of its own cell, and the flux in each cell."""
    fluxes, cells = random.permutation(np.resize([1e3, 1e4, 1e5], side**2)), []
    for flux in fluxes:
        centre, angle = _SPACING // 2 + random.uniform(-0.5, 0.5, 2), random.uniform(0, 2 * np.pi)
        apart = paired * random.uniform(1.5, 2.5) * np.array([np.sin(angle), np.cos(angle)])
        pair = (share * star_at((_SPACING,) * 2, centre + way * apart, _STD, _STD) for way, share in ((1, 2), (-1, 1)))
        cells.append(flux * sum(pair) / 3)
    return np.reshape(cells, (side, side, _SPACING, _SPACING)).swapaxes(1, 2).reshape(side * _SPACING, -1), fluxes


def flux(side: int = 9) -> str:
    """The PSF that is given is 3% too wide for half of the fields, and 3% too narrow for the others."""
    distance, rows = np.hypot(*(np.indices((_SPACING, _SPACING)) - _SPACING // 2)), []
    galaxy = np.exp(-np.hypot(*(np.indices((side * _SPACING,) * 2) - side * _SPACING / 2)) / 60)

    def cells(picture: Array) -> Array:
        return picture.reshape(side, _SPACING, side, _SPACING).swapaxes(1, 2).reshape(-1, _SPACING, _SPACING)

    for sky in (0, 100, 2000):
        for name, ground in (("alone", sky), ("on a galaxy", sky * (0.5 + 3 * galaxy)), ("in pairs", sky)):
            random, found = np.random.default_rng(sky), []
            light, fluxes = _grid_of_stars(side, random, name == "in pairs")
            if sky == 0 and name == "on a galaxy":
                continue
            photons = random.poisson(light + ground).astype(np.float32)
            for factor in (0.97, 1.03):
                found.append(cells(bpp.restore(photons, kernel=gaussian(factor * _STD)).image - ground))
            for own in np.unique(fluxes):
                before = cells(photons - ground)[fluxes == own][:, distance <= _APERTURE].sum(1) / own - 1
                after = np.array(found)[:, fluxes == own]
                errors = after[..., distance <= _APERTURE].sum(-1) / own - 1
                ring = min(after[..., np.rint(distance) == radius].mean() for radius in range(1, 15))
                shares = abs(before).max(), abs(errors).max(), errors.mean()
                rows.append([sky, name, f"{own:,.0f}", *(100 * float(share) for share in shares), float(ring)])
    return table(["sky", "stars", "flux", "input: worst %", "bpp: worst %", "mean %", "darkest ring − sky"], rows)


def fitted_star(picture: Array, place: Any, radius: int = 6) -> tuple[float, float]:
    """The standard deviations, long and short, of the Gaussian on a level ground that fits best near `place`."""
    top, left = np.rint(place).astype(int) - radius
    square = picture[top : top + 2 * radius + 1, left : left + 2 * radius + 1].astype(float)
    square = square / (square.sum() - square.size * np.median(square))

    def misfit(values: Array) -> Array:
        return (values[0] + values[1] * star_at(square.shape, values[2:4], *values[4:]) - square).ravel()

    start = [np.median(square), 1, radius, radius, 1.3, 1.0, 0.5]
    short, long = np.sort(np.abs(optimize.least_squares(misfit, start, max_nfev=40).x[4:6]))
    return float(long), float(short)


def corners(side: int = 480) -> str:
    """Stars that are round in the middle, and 1.8 times as long as wide in the corners, with no options."""
    random, light = np.random.default_rng(0), np.zeros((side, side))
    grid = np.indices((side // _SPACING,) * 2).reshape(2, -1).T * _SPACING + _SPACING // 2
    places = grid + random.uniform(-4, 4, grid.shape)
    distances = np.hypot(*(places - side / 2).T) / (side / 2**0.5)
    for place, distance in zip(places, distances, strict=True):
        along = _STD * (1 + 0.8 * min(1, distance / 0.9) ** 2)
        light += 10 ** random.uniform(3.7, 5) * star_at(light.shape, place, along, _STD, np.arctan2(*place - side / 2))
    photons = random.poisson(light + 100).astype(np.float32)
    result, rows = bpp.restore(photons), []
    for name, picture in (("input", photons), ("restored", result.image)):
        widths = np.array([fitted_star(picture, place) for place in places[distances > 0.8]])
        ratios = widths[:, 0] / widths[:, 1]
        rows.append([name, len(ratios), np.median(widths[:, 1]), np.median(ratios), ratios.max()])
    return table(["picture", "corner stars", "short axis, px", "median elongation", "greatest"], rows)


def _isolated_stars(frame: Array, noise: float, least: float = 40) -> Array:
    """The places of peaks with nothing else near, whose width is within a fifth of the narrow ones'."""
    excess = frame - ndimage.median_filter(frame, 15)
    peaks = np.argwhere((excess == ndimage.maximum_filter(excess, 17)) & (excess > least * noise))
    peaks = peaks[((peaks > 14) & (peaks < np.subtract(frame.shape, 15))).all(axis=1)]
    widths = np.array([np.mean(fitted_star(frame, place)) for place in peaks])
    return peaks[abs(widths / np.quantile(widths, 0.25) - 1) < 0.2]


def _noise_of(frame: Array) -> float:
    return 1.48 * float(np.median(np.abs(np.diff(frame)))) / 2**0.5


def new_dark_pixels(frame: Array, restored: Array) -> Array:
    """Those four deviations under the frame's local median, unless the frame is two under it there or beside them."""
    sky, detail = ndimage.median_filter(frame, 15), np.abs(frame - ndimage.median_filter(frame, 3))
    local = np.maximum(_noise_of(frame), 1.48 * ndimage.median_filter(detail, 15))  # the noise grows with the light
    return np.asarray((restored < sky - 4 * local) & ~ndimage.maximum_filter(frame < sky - 2 * local, 3))


def frames(paths: list[Path], pictures: Path | None) -> str:
    """Each with no options, and with NAME-psf.fits if there is one."""
    rows, offsets = [], np.hypot(*(np.indices((29, 29)) - 14))
    for path in paths:
        frame = fits.getdata(path).astype(np.float32)
        noise = _noise_of(frame)
        stars = _isolated_stars(frame, noise)

        def fluxes(picture: Array, stars: Array = stars) -> Array:
            squares = [picture[row - 14 : row + 15, column - 14 : column + 15] for row, column in stars]
            return np.array([(one - np.median(one[offsets > 10]))[offsets <= 7].sum() for one in squares])

        shown, psf = [frame], path.with_stem(f"{path.stem}-psf")
        for kernel in (None, psf) if psf.exists() else (None,):
            restored = bpp.restore(frame, kernel=kernel).image
            widths = [np.mean(fitted_star(restored, place)) / np.mean(fitted_star(frame, place)) for place in stars]
            ratios = np.median(widths), 100 * np.median(np.abs(fluxes(restored) / fluxes(frame) - 1))
            source = "given" if kernel else "found"
            rows.append([path.name, source, len(stars), *map(float, ratios), new_dark_pixels(frame, restored).sum()])
            shown.append(restored)
        if pictures:
            stretched = np.arcsinh((np.hstack(shown) - np.quantile(frame, 0.02)) / (10 * noise))
            stretched /= np.quantile(stretched, 0.9998)
            Image.fromarray(np.uint8(255 * stretched.clip(0, 1))).save(pictures / f"{path.stem}.png")
    return table(["frame", "PSF", "stars", "width over the input's", "median flux error %", "new dark pixels"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", nargs="*", type=Path, help="grey FITS files")
    parser.add_argument("--pictures", type=Path, help="a folder for each frame beside its results, stretched by asinh")
    parser.add_argument("--sections", nargs="+", default=["flux", "corners", "frames"])
    args = parser.parse_args()
    sections: dict[str, Any] = {"flux": flux, "corners": corners, "frames": lambda: frames(args.frames, args.pictures)}
    with warnings.catch_warnings(action="ignore"):
        for name in args.sections:
            print(sections[name](), flush=True)


if __name__ == "__main__":
    main()

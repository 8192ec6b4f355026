"""The PSF from a frame's own stars or beads.

Of all compact sources, stars are the narrowest, and all look alike. So the isolated ones near the least width are
centred and scaled, and each pixel of the PSF is fitted to them: as a constant, or as a quadratic in the place on the
frame if that predicts them clearly better (after Bertin, 2011). The numbers here were chosen on simulated fields.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bpp.estimates.sampling import Array, Mask, Plane
from bpp.estimates.stars import PSF_ERROR, SIGNIFICANT, Deviation, Stars, find_stars
from bpp.operators.kernels import Kernel

_MOST_STARS = 400
_SAME_WIDTH = 1.2
"""Sources up to so many times the least width count as stars."""
_CELLS = 7
"""A field has so many PSFs along each side."""
_STARS_FOR_A_TERM = 4
_CLEARLY_BETTER = 0.7
"""A field is taken if it leaves less than this share of one kernel's squared error, on stars that it has not seen."""


class StarPSF(NamedTuple):
    kernel: Kernel
    """A matrix, or a field of them."""
    stars: int
    """How many it is made of."""


class _Star(NamedTuple):
    place: Array
    stamp: Array
    """Centred, without its background, and with a sum of 1 in the window that it was centred with."""
    noise: float
    """The standard deviation in the stamp's outskirts."""
    width: float
    """Along its shortest axis."""


def psf_from_stars(plane: Plane, spoilt: Mask | None, deviation: Deviation) -> StarPSF | None:
    """None if the plane has no bright, isolated star that is clear of the `spoilt` pixels and of the edges."""
    width = 2.0
    for _ in range(2):  # the first round gives the width with which the second one looks
        if not (stars := _isolated(plane, spoilt, find_stars(plane, width, deviation, 3 * SIGNIFICANT))):
            return None
        weights = np.array([1 / math.hypot(star.noise / star.stamp.max(), PSF_ERROR**2) for star in stars])
        width = float(np.quantile([star.width for star in stars], 0.25, weights=weights, method="inverted_cdf"))
    stars = [star for star in stars if 1 / _SAME_WIDTH < star.width / width < _SAME_WIDTH**2]
    if len(stars) >= 6 * _STARS_FOR_A_TERM:
        (_, even_error, _), (terms, error, count) = (_fit(stars, plane.shape, varying) for varying in (False, True))
        if error < _CLEARLY_BETTER * even_error:
            centres = (np.indices((_CELLS, _CELLS)).reshape(2, -1).T + 0.5) / _CELLS
            psfs = [_cleaned(psf) for psf in np.tensordot(_monomials(centres), terms, 1)]
            return StarPSF(np.reshape(psfs, (_CELLS, _CELLS, *terms.shape[1:])), count)
    terms, _, count = _fit([star for star in stars if star.width < _SAME_WIDTH * width], plane.shape, varying=False)
    return StarPSF(_cleaned(terms[0]), count)


def _isolated(plane: Plane, spoilt: Mask | None, found: Stars) -> list[_Star]:
    """The brightest of those with no neighbour that would show in their stamp."""
    radius, pixels = found.radius, found.pixels
    heights = plane[*found.pixels.T] - np.median(plane[:: 1 + len(plane) // 500])
    tree, stars = KDTree(found.places), list[_Star]()
    for index in np.argsort(-heights, kind="stable"):
        place = pixels[index]
        square = tuple(slice(at - radius - 2, at + radius + 3) for at in place.tolist())
        if (place < radius + 2).any() or (place >= np.subtract(plane.shape, radius + 2)).any():
            continue
        is_crowded = np.sum(heights[tree.query_ball_point(place, radius + 2)] > PSF_ERROR * heights[index]) > 1
        if not (is_crowded or (spoilt is not None and spoilt[square].any())):
            stars += filter(None, [_measured(plane[square].astype(np.float64), place, found.width)])
        if len(stars) == _MOST_STARS:
            break
    return stars


def _measured(square: Array, place: Array, width: float) -> _Star | None:
    """By moments in a Gaussian window that adapts to the star. None for a lone hot pixel, or what is no peak at all."""
    radius = len(square) // 2
    offsets = np.indices(square.shape) - radius
    ring, design = np.hypot(*offsets) > radius - 2, np.stack([np.ones_like(square), *offsets], axis=-1)
    square = square - design @ np.linalg.lstsq(design[ring], square[ring])[0]
    square -= np.median(square[ring])
    # The window would close in on one pixel of an undersampled star, so it is shown a copy with 1 px² more variance.
    smooth, centre, covariance = ndimage.gaussian_filter(square, 1), np.zeros(2), (width**2 + 1) * np.eye(2)
    for _ in range(12):
        away = offsets.reshape(2, -1) - centre[:, None]
        light = smooth.ravel() * np.exp(-0.5 * (away * np.linalg.solve(covariance, away)).sum(axis=0))
        if light.sum() <= 0:
            return None
        centre, covariance = centre + away @ light / light.sum(), 2 * (away * light) @ away.T / light.sum()
        least, most = np.linalg.eigvalsh(covariance) - 1
        if least < PSF_ERROR or most > radius**2 / 4 or np.abs(centre).max() > 2:
            return None
    stamp = ndimage.shift(square, -centre, mode="nearest")[2:-2, 2:-2]
    flux = stamp[np.hypot(*offsets)[2:-2, 2:-2] <= 3 * (most + 1) ** 0.5].sum()
    return _Star(place + centre, stamp / flux, square[ring].std() / flux, least**0.5) if flux > 0 else None


def _fit(stars: list[_Star], shape: tuple[int, ...], varying: bool) -> tuple[Array, float, int]:
    """A stamp for each term of the polynomial; the mean error on a star that is left out; and how many stars count.

    Those that differ far more from the fit than the others, such as close pairs, are dropped.
    """
    stamps = np.array([star.stamp for star in stars])
    design = _monomials(np.array([star.place for star in stars]) / shape)[:, : None if varying else 1]
    weights = 1 / np.hypot([star.noise for star in stars], PSF_ERROR**2 / 2 * stamps.max(axis=(1, 2)))
    kept = np.ones(len(stars), bool)
    for _ in range(3):
        solver = np.linalg.pinv(design * (weights * kept)[:, None]) * weights * kept
        terms = np.tensordot(solver, stamps, 1)
        leverages = np.minimum(np.einsum("st,ts->s", design, solver), 1 - PSF_ERROR)
        errors = ((stamps - np.tensordot(design, terms, 1)) ** 2).mean(axis=(1, 2)) * (weights / (1 - leverages)) ** 2
        kept = errors <= SIGNIFICANT * np.median(errors)
    return terms, float(errors[kept].mean()), int(kept.sum())


def _monomials(places: Array) -> Array:
    """Up to the second degree, for N×2 places from 0 to 1 on the frame."""
    down, across = 2 * places.T - 1
    return np.stack([np.ones_like(down), down, across, down**2, down * across, across**2], axis=1)


def _cleaned(psf: Array) -> Kernel:
    """Without the noise in its outskirts, and with a sum of 1."""
    radius = len(psf) // 2
    distance = np.hypot(*(np.indices(psf.shape) - radius))
    noise = psf[distance > radius].std()
    psf = np.where(psf > SIGNIFICANT * noise, psf, ndimage.uniform_filter(np.minimum(psf, SIGNIFICANT * noise), 3))
    psf = psf.clip(0) * (distance <= radius)
    return psf / psf.sum()

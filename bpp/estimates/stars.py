"""Finding stars, beads and other compact sources, and the pixels among them that no light explains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from bpp.estimates.mosaic import Sites, lattices
from bpp.estimates.sampling import Array, Mask, Plane, mirrored
from bpp.operators.kernels import Kernel
from bpp.runtime.storage import copied, in_strips, new_like, thinned
from bpp.runtime.tensors import Region

Deviation = Callable[[Plane], Plane]
"""Gives the noise's standard deviation at each brightness."""

PSF_ERROR = 0.1
"""The share of a star's light by which a PSF may be wrong at any pixel, as one is whose width is 3% off."""
SIGNIFICANT = 5.0
"""In standard deviations. Noise alone reaches it at less than one pixel in a million."""
_DARK_SKY = 10
"""The brightest value of a star field lies so many times further above the median than the sky's values spread."""
_MOST_ELONGATED = 4
"""The ratio of a peak's two curvatures from which it is a ridge. That of a star twice as long as wide is less."""
_GEOMETRIC_MEAN = math.exp(-np.euler_gamma / 2) / math.sqrt(2)
"""Of the size of a standard Gaussian number."""
_LINE = 15
"""A faulty row or column is told from so many of its pixels together."""


@dataclass(frozen=True)
class Stars:
    """`places` is N×2, with the row and column of each peak. `width` is the PSF's standard deviation."""

    places: Array
    width: float

    def __len__(self) -> int:
        return len(self.places)

    @property
    def radius(self) -> int:
        """That of a disc which holds nearly all of a star's light."""
        return math.ceil(4 * self.width) + 2

    @property
    def pixels(self) -> NDArray[np.int64]:
        """N×2: those in which the peaks lie."""
        return np.rint(self.places).astype(np.int64)

    def within(self, region: Region) -> "Stars":
        """Those in the region, with their places counted from its corner."""
        starts, stops = np.transpose([(part.start, part.stop) for part in region])
        return replace(self, places=self.places[((self.pixels >= starts) & (self.pixels < stops)).all(axis=1)] - starts)


def has_dark_sky(picture: Tensor) -> bool:
    """Whether most of it is level, beside something far brighter."""
    low, middle, high = np.quantile(picture.flatten()[:: 1 + picture.numel() // 10**6].cpu(), [0.05, 0.5, 0.75])
    return bool(picture.max().item() - middle > _DARK_SKY * (high - low))


def spreads_light(kernel: Kernel) -> bool:
    """As a lens does. A resampling filter has negative lobes, under which a star cannot be fitted."""
    return bool(kernel.clip(max=0).sum() > -PSF_ERROR / 2)


def width_of(kernel: Kernel) -> float:
    """The standard deviation of the Gaussian that averages as many pixels, which faint wings hardly change."""
    return float((4 * np.pi * np.square(kernel).sum()) ** -0.5)


def middle_colour(picture: Tensor) -> Plane:
    """The median of its channels, in which a fault of one colour does not show."""
    return in_strips(lambda part: part.median(dim=0).values.float().cpu().numpy(), picture)


def find_stars(plane: Plane, width: float, deviation: Deviation, least: float = SIGNIFICANT) -> Stars:
    """The roundish peaks of `peak_filter` that stand `least` deviations over its noise."""
    reach = math.ceil(4 * width) + 2

    filtered = partial(peak_filter, width=width)
    passed = float(np.linalg.norm(filtered(np.pad(np.ones((1, 1), np.float32), reach))))

    def peaks(part: Plane) -> Mask:
        response, smooth = filtered(part), ndimage.gaussian_filter(part, width)
        # On a galaxy, the mottling counts as noise too. Its geometric mean is hardly raised by the stars themselves.
        noise = passed * deviation(ndimage.grey_opening(smooth, 2 * reach + 1))
        mottling = np.exp(ndimage.uniform_filter(np.log(np.maximum(np.abs(response), noise / 100)), 4 * reach + 1))
        noise = np.maximum(noise, mottling / _GEOMETRIC_MEAN)
        found = (response == ndimage.maximum_filter(response, 3)) & (response > least * noise)
        down, across, mixed = (ndimage.gaussian_filter(part, width, order)[found] for order in ((2, 0), (0, 2), (1, 1)))
        mean, half_difference = -(down + across) / 2, np.hypot((down - across) / 2, mixed)
        found[found] = mean + half_difference < _MOST_ELONGATED * (mean - half_difference)
        return np.asarray(found)

    pixels, smooth = np.argwhere(in_strips(peaks, plane, reach=4 * reach)), in_strips(filtered, plane, reach=reach)
    shifts = []
    for step in np.eye(2, dtype=int):  # to the top of a parabola through three values
        before, at, after = (mirrored(smooth, *(pixels + way * step).T) for way in (-1, 0, 1))
        shifts.append((after - before) / (2 * (2 * at - before - after)).clip(np.finfo(np.float32).tiny))
    return Stars(pixels + np.transpose(shifts).clip(-0.49, 0.49), width)


def peak_filter(values: NDArray[Any], width: float) -> NDArray[Any]:
    """A difference of Gaussians that suits stars of this width. It is blind to a sloping background."""
    return ndimage.gaussian_filter(values, width / 1.5) - ndimage.gaussian_filter(values, 1.5 * width)


def saturated_cores(picture: Tensor) -> Tensor | None:
    """The pixels at the brightest value, if three lie in a line, as they do in no star that was measured whole."""
    top, sky = picture.max().item(), thinned(picture).median().item()
    cores = in_strips(lambda part: part >= top - PSF_ERROR**2 / 2 * (top - sky), picture)
    flat = in_strips(lambda part: part[..., 2:] & part[..., 1:-1] & part[..., :-2], cores)
    return cores if flat.any() else None


def mend_bad_pixels(picture: Tensor, sites: Sites | None, width: float, deviation: Deviation) -> tuple[Tensor, Tensor]:
    """The picture with the median of their neighbours at pixels that no light through the PSF explains, and those.

    They are darker than their surroundings, as dead pixels and columns are, or sharper than a star, as cosmic rays are.
    """
    spacing = 1 if sites is None else 2
    # A star's peak is so many times as high as the median of the nine pixels round it.
    steepest = math.exp(min((spacing / width) ** 2, SIGNIFICANT))

    def mended(part: Plane, sky: float) -> Plane:
        near, around = (ndimage.median_filter(part, side, mode="mirror") for side in (3, 5))
        noise, light = deviation(around), (near - sky).clip(0)
        is_hot = part - near > steepest * (light + noise) + SIGNIFICANT * noise
        is_dead = around - part > SIGNIFICANT * noise + 2 * PSF_ERROR * (around - sky).clip(0)
        is_dead = ndimage.binary_dilation(is_dead, mask=part < around, iterations=2)  # a flaw has a dim rim
        for along in ((1, _LINE), (_LINE, 1)):  # a line of one pixel may be too faint to show at any one of them
            lacking = ndimage.median_filter(near - part, along, mode="mirror")
            is_dead |= lacking > 1.5 * SIGNIFICANT * noise / math.sqrt(_LINE) + PSF_ERROR**2 * light
        return np.where(is_hot | is_dead, around, part)

    result, bad = copied(picture), new_like(picture[:0].bool(), picture.shape)
    for index in lattices(len(picture), sites):
        plane = picture[index].cpu().numpy()
        sky = float(np.quantile(thinned(plane), 0.25))
        result[index] = torch.from_numpy(in_strips(lambda part, sky=sky: mended(part, sky), plane, reach=_LINE))
        bad[index] = in_strips(torch.ne, result[index], picture[index])
    return result, bad

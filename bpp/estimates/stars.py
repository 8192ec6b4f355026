"""Stars and beads: compact sources on a level background."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Array, Mask, Plane, mirrored
from bpp.operators.kernels import Kernel
from bpp.runtime.storage import in_strips, new_like, strips
from bpp.runtime.tensors import grow

RING = 3
"""The width of the ring in which the sky is measured."""
_LEAST_RADIUS, _MOST_RADIUS = 6, 24
_LEAST_PEAK = 2.0
"""Of the smoothed picture, in deviations of one pixel: seven of its own."""
_MOST_SLOPE = 0.03
"""The share of its peak by which the background round a star may vary."""
_SECTORS = 8
_POINT_PEAK, _POINT_SHARE = 7.0, 0.75
"""In deviations, and as a share of the peak that the kernel gives to that flux."""


@dataclass(frozen=True)
class Stars:
    """Faintest first. Each has a channel, a row and a column, a sky with its deviation, and a peak above that sky."""

    places: np.ndarray
    skies: Array
    deviations: Array
    peaks: Array
    radius: int

    def __len__(self) -> int:
        return len(self.places)

    def points(self, picture: Tensor, kernel: Kernel, scale: int) -> Mask:
        """Which of them stand well over the noise, and are nearly as narrow as the kernel."""
        fluxes = [
            (picture[square] - sky)[disc].sum().item()
            for (square, disc), sky in zip(self.discs(picture), self.skies, strict=True)
        ]
        sharpest = scale**2 * ndimage.gaussian_filter(kernel, scale, mode="constant").max()
        return (self.peaks > _POINT_PEAK * self.deviations) & (self.peaks > _POINT_SHARE * sharpest * np.array(fluxes))

    def only(self, kept: Mask) -> "Stars":
        return Stars(self.places[kept], self.skies[kept], self.deviations[kept], self.peaks[kept], self.radius)

    def discs(self, picture: Tensor, beyond: int = 0, scale: int = 1) -> Iterator[tuple[Any, Tensor]]:
        """For each star, the index of a square in `picture`, and within that a disc a little `beyond` the radius."""
        reach = scale * (self.radius + beyond)
        for channel, *place in self.places.tolist():
            rows, columns = (slice(scale * at, scale * (at + 1)) for at in place)
            region, inner = grow((rows, columns), reach, picture.shape)
            down, across = (
                torch.arange(part.stop - part.start, device=picture.device) - own.start - (scale - 1) / 2
                for part, own in zip(region, inner, strict=True)
            )
            yield (channel, *region), torch.hypot(down[:, None], across) <= reach

    def painted(self, like: Tensor, values: Array | float, beyond: int = 0) -> Tensor:
        """Each disc filled with its value, and 0 elsewhere."""
        picture = new_like(like)
        for (square, disc), value in zip(self.discs(like, beyond), np.broadcast_to(values, len(self)), strict=True):
            picture[square][disc] = float(value)
        return picture


def has_dark_sky(picture: Tensor) -> bool:
    """Whether most of it is level, beside something far brighter."""
    low, middle, high = np.quantile(picture.flatten()[:: 1 + picture.numel() // 10**6].cpu(), [0.05, 0.5, 0.75])
    return bool(picture.max().item() - middle > 10 * (high - low))


def spreads_light(kernel: Kernel) -> bool:
    """As a lens does. A resampling filter has negative lobes, under which a star cannot be fitted."""
    return bool(kernel.clip(max=0).sum() > -0.05)


def star_radius(kernel: Kernel, scale: int) -> int:
    """In the measurements: a little more than holds 99% of the kernel."""
    distances = np.hypot(*(np.indices(kernel.shape).T - np.array(kernel.shape) // 2).T).ravel()
    reach = np.quantile(distances, 0.99, weights=np.abs(kernel).ravel(), method="inverted_cdf")
    return int(np.clip(np.ceil(reach / scale) + 1, _LEAST_RADIUS, _MOST_RADIUS))


def find_stars(picture: Tensor, radius: int, deviation: Callable[[Plane], Plane]) -> Stars:
    """`deviation` gives the noise at a brightness."""
    outer = radius + RING
    down, across = np.mgrid[-outer : outer + 1, -outer : outer + 1]
    ring: Mask = (np.hypot(down, across) >= radius) & (np.hypot(down, across) <= outer)
    sectors = (np.arctan2(down, across)[ring] / (2 * np.pi) * _SECTORS % _SECTORS).astype(int)
    shares = (sectors[:, None] == np.arange(_SECTORS)) / np.bincount(sectors)

    def summits(part: Plane) -> Plane:
        """The smoothed values at them, and NaN elsewhere."""
        smooth, around = ndimage.gaussian_filter(part, 1), ndimage.uniform_filter(part, 2 * radius + 1)
        high = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth - around > deviation(around))
        return np.where(high, smooth, np.nan)

    found, planes = [], picture.cpu().numpy()
    heights = [in_strips(summits, plane, reach=outer) for plane in planes]
    for channel, strip in product(range(len(planes)), strips(planes.shape)):
        rows, columns = (np.argwhere(~np.isnan(heights[channel][strip])) + np.array([strip.start, 0])).T
        levels = mirrored(planes[channel], rows[:, None] + down[ring], columns[:, None] + across[ring]) @ shares
        darkest, middle = levels.min(axis=1), np.median(levels, axis=1)
        spread, peak = deviation(middle), heights[channel][rows, columns] - middle
        error = spread / np.sqrt(len(sectors) / _SECTORS)
        stars = (peak > _LEAST_PEAK * spread) & (middle - darkest < 3 * error + _MOST_SLOPE * peak)
        sky = np.minimum(middle, darkest + 1.4 * error)  # by that much the least of eight lies under their mean
        found.append(np.stack([np.full_like(rows, channel), rows, columns, sky, spread, peak], axis=1)[stars])
    table = np.concatenate(found)
    table = table[np.argsort(table[:, 5], kind="stable")]
    return Stars(table[:, :3].astype(int), table[:, 3], table[:, 4], table[:, 5], radius)

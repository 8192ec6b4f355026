"""How stars were handled when `.resume` files had version 4. It serves only to finish a run that such a file holds.

Such a run's iterate is that of a problem without its bright stars, so the same stars must be taken out again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Array, Mask, Plane, mirrored
from bpp.operators.kernels import Kernel
from bpp.problem.problem import Problem
from bpp.restoration.corrections import Correction
from bpp.runtime.storage import copied, in_strips, new_like, strips
from bpp.runtime.tensors import Region, grow, size

_RING = 3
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
class EarlierStars:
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

    def only(self, kept: Mask) -> "EarlierStars":
        return EarlierStars(self.places[kept], self.skies[kept], self.deviations[kept], self.peaks[kept], self.radius)

    def within(self, region: Region) -> "EarlierStars":
        moved = replace(self, places=self.places - np.array([0, *(part.start for part in region)]))
        return moved.only(np.all((moved.places[:, 1:] >= 0) & (moved.places[:, 1:] < size(region)), axis=1))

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


def _star_radius(kernel: Kernel, scale: int) -> int:
    """In the measurements: a little more than holds 99% of the kernel."""
    distances = np.hypot(*(np.indices(kernel.shape).T - np.array(kernel.shape) // 2).T).ravel()
    reach = np.quantile(distances, 0.99, weights=np.abs(kernel).ravel(), method="inverted_cdf")
    return int(np.clip(np.ceil(reach / scale) + 1, _LEAST_RADIUS, _MOST_RADIUS))


def earlier_stars(picture: Tensor, kernel: Kernel, scale: int, deviation: Callable[[Plane], Plane]) -> EarlierStars:
    """`deviation` gives the noise at a brightness."""
    radius = _star_radius(kernel, scale)
    outer = radius + _RING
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
    return EarlierStars(table[:, :3].astype(int), table[:, 3], table[:, 4], table[:, 5], radius)


_FAR_BEYOND_WHITE, _STEPS = 4.0, 40


class EarlierPointSources(Correction):
    """The problem gets a floor at each star's sky, and is solved without clear points and the brightest stars."""

    def __init__(self, stars: EarlierStars, kernel: Kernel, scale: int) -> None:
        self._stars, self._kernel, self._scale = stars, kernel, scale
        self._apart: Tensor | float = 0.0

    def before(self, problem: Problem) -> Problem:
        self._operator, self._measured = problem.operator, problem.measured
        stars, rest = self._stars, problem.measured
        if bright := stars.only(stars.points(rest, self._kernel, self._scale) | (stars.peaks > _FAR_BEYOND_WHITE)):
            self._apart, rest = self._separate(bright)
        return replace(problem, measured=rest, floor=self._raised(problem.floor))

    def after(self, x: Tensor) -> Tensor:
        """With all stars, each of whose cores has gained the light that b − Ax holds within its radius."""
        stars, operator, x = self._stars, self._operator, copied(x).add_(self._apart)
        residual, frame = operator.apply(x).neg_().add_(self._measured), operator.crop(x)
        if operator.seen is not None:
            residual *= operator.seen
        each = zip(stars.discs(residual), stars.discs(frame, scale=self._scale), stars.skies, strict=True)
        for (square, disc), (fine_square, fine_disc), sky in reversed(list(each)):
            lacking = residual[square][disc].sum() * self._scale**2
            residual[square][disc] = 0
            light = (frame[fine_square] - sky).clamp_(min=0) * fine_disc
            if light.max() > 0:
                share = (light / light.max()) ** 2
                frame[fine_square] += (lacking * share / share.sum()).maximum(-light)
        return x

    def _raised(self, floor: Tensor | None) -> Tensor:
        """A star only adds light, so the scene round it is no darker than its sky."""
        stars, operator = self._stars, self._operator
        lowest = new_like(self._measured, (len(self._measured), *operator.domain)).fill_(torch.inf)
        frame = operator.crop(lowest)
        for (square, disc), sky in zip(stars.discs(frame, 2, self._scale), stars.skies, strict=True):
            frame[square][disc] = frame[square][disc].clamp(max=sky)
        lowest.nan_to_num_(posinf=-torch.inf)
        return lowest if floor is None else lowest.clamp_(min=floor)

    def _separate(self, stars: EarlierStars) -> tuple[Tensor, Tensor]:
        """Their light on the canvas, by Richardson and Lucy's steps, and the measurements without it."""
        operator, measured = self._operator, self._measured
        sky, noise = (stars.painted(measured, values, _RING) for values in (stars.skies, stars.deviations))
        near = in_strips(lambda part: part > 0, noise)
        excess = in_strips(lambda part, level, kept: (part - level) * kept, measured, sky, near)
        noise = in_strips(lambda part, kept: part.where(kept, 1), noise, near)
        light = operator.adjoint(in_strips(lambda part, level: part * (part > 3 * level), excess, noise)).clamp_(min=0)
        light *= operator.adjoint(stars.painted(measured, 1.0)).gt_(0.3 / self._scale**2)
        for _ in range(_STEPS):
            seen = operator.apply(light).clamp_(min=0)
            weights = in_strips(lambda kept, part, level: kept / (part + 2 * level), near, seen, noise)
            light /= operator.adjoint(seen.mul_(weights)).clamp_(min=1e-3)
            light *= operator.adjoint(weights.mul_(excess)).clamp_(min=0)
        darkest = measured.amin()

        def rest(measured: Tensor, near: Tensor, sky: Tensor, excess: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
            """Where a star outshines the noise, what is left of it is the fit's error, and says nothing of the sky."""
            return measured.where(~near, (sky + (excess - seen) / (1 + (seen / noise) ** 2)).clamp_(min=darkest))

        return light, in_strips(rest, measured, near, sky, excess, operator.apply(light), noise)

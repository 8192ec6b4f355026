"""Stars and beads: compact sources on a level background.

The prior has seen nothing like them. It would set each in a dark ring, and change its flux.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp._tensors import Region, grow
from bpp.estimates.sampling import Array, Mask, Plane
from bpp.problem.kernels import Kernel
from bpp.problem.noise.model import Noise
from bpp.problem.operator import Operator
from bpp.problem.problem import Problem

_LEAST_RADIUS, _MOST_RADIUS = 6, 24
_LEAST_PEAK = 2.0
"""Of the smoothed picture, in deviations of one pixel: seven of its own."""
_MOST_SLOPE = 0.03
"""The share of its peak by which the background round a star may vary."""
_SECTORS = 8


@dataclass(frozen=True)
class Stars:
    """Brightest first. Each has a channel, a row and a column in the measurements, and the level of its sky."""

    places: np.ndarray
    skies: Array
    radius: int

    def __len__(self) -> int:
        return len(self.skies)

    def raise_floor(self, floor: Tensor, operator: Operator) -> None:
        """A star only adds light, so the scene round it is no darker than its sky. `floor` covers the canvas."""
        frame = operator.crop(floor)
        lowest = torch.full_like(frame, torch.inf)
        for (channel, *place), sky in zip(self.places, self.skies, strict=True):
            region, disc = self._aperture(place, self.radius + 2, operator.scale, frame)
            part = lowest[channel, *region]
            part[disc] = part[disc].clamp(max=sky)
        frame.clamp_(min=lowest.nan_to_num_(posinf=-torch.inf))

    def with_their_flux(self, x: Tensor, problem: Problem) -> Tensor:
        """A canvas on which each core has gained the light that the residual b − Ax holds within its radius."""
        operator, measured, x = problem.operator, problem.measured, x.clone()
        residual, frame = measured - operator(x), operator.crop(x)
        if operator.seen is not None:
            residual *= operator.seen
        for (channel, *place), sky in zip(self.places, self.skies, strict=True):
            region, disc = self._aperture(place, self.radius, 1, residual)
            lacking = residual[channel, *region][disc].sum() * operator.scale**2
            residual[channel, *region][disc] = 0
            region, disc = self._aperture(place, self.radius, operator.scale, frame)
            light = (frame[channel, *region] - sky).clamp_(min=0) * disc
            if light.max() > 0:
                share = (light / light.max()) ** 2
                frame[channel, *region] += (lacking * share / share.sum()).maximum(-light)
        return x

    @staticmethod
    def _aperture(place: list[int], radius: int, scale: int, picture: Tensor) -> tuple[Region, Tensor]:
        rows, columns = (slice(scale * int(at), scale * (int(at) + 1)) for at in place)
        region, inner = grow((rows, columns), scale * radius, picture.shape)
        down, across = (
            torch.arange(part.stop - part.start, device=picture.device) - own.start - (scale - 1) / 2
            for part, own in zip(region, inner, strict=True)
        )
        return region, torch.hypot(down[:, None], across) <= scale * radius


def has_dark_sky(picture: Tensor) -> bool:
    """Whether most of it is level, beside something far brighter."""
    low, middle, high = np.quantile(picture.flatten()[:: 1 + picture.numel() // 10**6].cpu(), [0.05, 0.5, 0.75])
    return bool(picture.max().item() - middle > 10 * (high - low))


def find_stars(picture: Tensor, kernel: Kernel, scale: int, noise: Noise) -> Stars:
    def deviation(brightness: Plane) -> Plane:
        return noise.level / np.sqrt(np.asarray(noise.weight(torch.from_numpy(brightness))))

    radius = int(np.clip(np.ceil(_reach(kernel) / scale) + 1, _LEAST_RADIUS, _MOST_RADIUS))
    down, across = np.mgrid[-radius - 3 : radius + 4, -radius - 3 : radius + 4]
    ring: Mask = np.abs(np.hypot(down, across) - radius - 1.5) <= 1.5
    sectors = (np.arctan2(down, across)[ring] / (2 * np.pi) * _SECTORS % _SECTORS).astype(int)
    shares = (sectors[:, None] == np.arange(_SECTORS)) / np.bincount(sectors)
    found = []
    for channel, plane in enumerate(picture.cpu().numpy()):
        smooth, around = ndimage.gaussian_filter(plane, 1), ndimage.uniform_filter(plane, 2 * radius + 1)
        rows, columns = np.nonzero(
            (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth - around > deviation(around))
        )
        padded = np.pad(plane, radius + 3, mode="reflect")
        levels = padded[rows[:, None] + down[ring] + radius + 3, columns[:, None] + across[ring] + radius + 3] @ shares
        darkest, middle = levels.min(axis=1), np.median(levels, axis=1)
        spread, peak = deviation(middle), smooth[rows, columns] - middle
        error = spread / np.sqrt(len(sectors) / _SECTORS)
        stars = (peak > _LEAST_PEAK * spread) & (middle - darkest < 3 * error + _MOST_SLOPE * peak)
        sky = np.minimum(middle, darkest + 1.4 * error)  # by that much the least of eight lies under their mean
        found.append(np.stack([np.full_like(rows, channel), rows, columns, sky, peak], axis=1)[stars])
    table = np.concatenate(found)
    table = table[np.argsort(-table[:, 4], kind="stable")]
    return Stars(table[:, :3].astype(int), table[:, 3], radius)


def _reach(kernel: Kernel) -> float:
    """The radius that holds 99% of it."""
    distances = np.hypot(*(np.indices(kernel.shape).T - np.array(kernel.shape) // 2).T).ravel()
    return float(np.quantile(distances, 0.99, weights=np.abs(kernel).ravel(), method="inverted_cdf"))

"""Averaging a plane with its neighbours in time or depth, wherever they show the same scene.

Where two planes differ by noise alone, their difference has a known power at every scale. A neighbour's weight falls
with any power beyond that, so what moves or changes is left out.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Plane
from bpp.problem.noise.gaussian import Gaussian
from bpp.runtime.storage import in_strips, new_like, thinned

_SCALES = ((0.0, 5.0, 1.12), (1.2, 6.0, 1.3), (3.5, 9.0, 1.7))
"""For each test: the smoothing of the difference and of its power in pixels, and how far chance raises that power."""
_TOLERANCE = 0.6
"""The further power at which a weight is 0. All were chosen on simulated drift and motion of training photos."""
_REACH = 50
_INDEPENDENT = 0.7
"""From this share of the power that independent noise would give, a neighbour's noise counts as wholly its own."""


def merged(plane: Tensor, neighbours: Iterable[Tensor], level: float) -> tuple[Tensor, Tensor]:
    """The weighted mean, and as 1×H×W the share of the noise's `level` that is left in it.

    All planes are C×H×W. A neighbour has NaN where it is missing.
    """
    own = plane.cpu().numpy()
    change, weights, shared, squares = new_like(own), *(new_like(own[:1]) for _ in range(3))
    finest = sorted(_fine_noise(own, axis) for axis in (1, 2))
    roughness = min(level, _fine_noise(own, 2))
    # A scanning detector correlates each pixel with the next in its line by ρ, which takes 4ρ/3 from the finest power
    # along that line, and adds 2ρ to the coarse power.
    colouring = 1 + 1.5 * min(1 - (finest[0] / finest[1]) ** 2, 0.5) if finest[1] else 1.0
    for neighbour in neighbours:
        difference = in_strips(np.subtract, neighbour.cpu().numpy(), own)
        # A repeated frame, or a pattern that the sensor adds to all of them, has noise that no mean removes.
        fresh = min(1.0, _fine_noise(difference, 2) ** 2 / (2 * _INDEPENDENT * roughness**2 + np.finfo(float).tiny))
        weight = in_strips(partial(_weight, level=level, colouring=colouring), difference, reach=_REACH)
        change += in_strips(lambda part, share: np.nan_to_num(part) * share, difference, weight)
        weights += weight
        shared += in_strips(partial(np.multiply, 1 - fresh), weight)
        squares += in_strips(lambda share, fresh=fresh: fresh * share**2, weight)
    mean = in_strips(lambda part, moved, total: part + moved / (1 + total), own, change, weights)
    left = in_strips(lambda total, same, new: np.sqrt((1 + same) ** 2 + new) / (1 + total), weights, shared, squares)
    return torch.from_numpy(mean).to(plane), torch.from_numpy(left).to(plane)


def _weight(difference: Plane, level: float, colouring: float) -> Plane:
    known = np.isfinite(difference).all(axis=0, keepdims=True)
    standard, excess = np.where(known, difference, 0) / np.float32(2**0.5 * level), np.float32(0)
    for smoothing, window, chance in _SCALES:
        smooth = ndimage.gaussian_filter(standard, smoothing, axes=(1, 2))
        power = ndimage.gaussian_filter((smooth**2).mean(axis=0, keepdims=True), window, axes=(1, 2))
        excess = np.maximum(excess, power * np.float32((4 * np.pi * smoothing**2 / colouring or 1) / chance) - 1)
    return known * (1 - excess / _TOLERANCE).clip(0) ** 2


def _fine_noise(planes: Plane, axis: int) -> float:
    """The level of the white noise that would give its finest differences along this axis."""
    cells = np.abs(np.diff(thinned(planes), 2, axis))
    cells = cells[np.isfinite(cells)]
    return float(np.median(cells)) / (Gaussian.cell_median * 1.5**0.5) if cells.size else 0.0

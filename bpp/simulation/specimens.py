"""Drawn fluorescent specimens in three dimensions, on which the restoration of volumes is tuned and scored.

Each function takes a depth, height and width, and returns a volume of that shape whose brightest voxel is 1.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage

Volume = NDArray[np.float32]

_VOXEL = np.array([2.0, 1.0, 1.0])
"""Planes lie twice as far apart as pixels."""


def nuclei(shape: tuple[int, ...], random: Generator) -> Volume:
    """Ellipsoids with mottled chromatin and a few bright foci."""
    inside = np.zeros(shape, bool)
    for _ in range(_count(shape, 50_000)):
        inside |= _distance(shape, random.uniform(12, 22), random) < 1
    chromatin = _smoothed(random.standard_normal(shape), random.uniform(1.5, 2.5))
    foci = _smoothed(inside * (random.random(shape) < 4e-4), 1.3)
    return _finished(inside * np.exp(0.35 * chromatin / chromatin.std()) + 3 * foci / max(foci.max(), 1e-9))


def filaments(shape: tuple[int, ...], random: Generator) -> Volume:
    """Curved fibres of uneven brightness, as of a cytoskeleton, among hollow vesicles."""
    light = np.zeros(shape)
    for _ in range(_count(shape, 8_000)):
        heading = random.standard_normal(3) * [0.4, 1, 1] + random.normal(0, 0.03, (400, 3)).cumsum(0)
        steps = 0.3 * heading / np.linalg.norm(heading, axis=1, keepdims=True) / _VOXEL
        path = random.uniform(0, shape) + (steps.cumsum(0) - steps[:200].sum(0))
        light += random.uniform(0.3, 1) * np.histogramdd(path, shape, [(0, side) for side in shape])[0]
    light = _smoothed(light, 0.8)
    for _ in range(_count(shape, 40_000)):
        radius = random.uniform(4, 12)
        light += random.uniform(0.1, 0.4) * np.exp(-((radius * (_distance(shape, radius, random) - 1)) ** 2))
    return _finished(light)


SPECIMENS: dict[str, Callable[[tuple[int, ...], Generator], Volume]] = {"nuclei": nuclei, "filaments": filaments}


def _count(shape: tuple[int, ...], voxels_for_each: int) -> int:
    return max(1, int(np.prod(shape)) // voxels_for_each)


def _distance(shape: tuple[int, ...], radius: float, random: Generator) -> NDArray[np.float64]:
    """From a random place, in units of the radii of an ellipsoid of about this size."""
    axes = zip(
        np.indices(shape, sparse=True), random.uniform(0, shape), _VOXEL / random.uniform(0.7, 1.3, 3), strict=True
    )
    return np.sqrt(sum(((places - centre) * step / radius) ** 2 for places, centre, step in axes))


def _smoothed(volume: NDArray[np.generic], std: float) -> NDArray[np.float64]:
    return ndimage.gaussian_filter(volume.astype(np.float64), std / _VOXEL)


def _finished(volume: NDArray[np.float64]) -> Volume:
    """No edge is sharper than a voxel."""
    volume = _smoothed(volume, 0.6)
    return (volume / volume.max()).astype(np.float32)

"""Clipped highlights, which no blur explains."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp._storage import in_strips
from bpp.estimates.sampling import Array, Mask, Plane, grey_of
from bpp.problem.kernels import Kernel

_STEEP, _LEAST_RIM = 1.2, 0.1
"""Gamma encoding and noise make rims somewhat steeper too."""
_NOISE_RIM = 5
"""In noise levels: the slope that strong noise alone gives to two neighbouring pixels."""


def unblemished(picture: Tensor, marks: Mask | None) -> tuple[Plane, Mask]:
    """In grey, without its frame, and with marks and clipped highlights filled in; and where nothing was filled."""
    grey, clipped = grey_of(picture), _clipped(picture)
    usable = in_strips(lambda part: ~ndimage.maximum_filter(2 * part.sum(axis=0) > len(part), 7), clipped, reach=3)
    if marks is not None:
        (inside,) = ndimage.find_objects(in_strips(np.logical_not, marks).view(np.uint8))
        grey, usable = grey[inside], in_strips(lambda part, marked: part & ~marked, usable, marks)[inside]
    if usable.all() or not usable.any():
        return grey, usable

    def filled(grey: Plane, usable: Mask) -> Plane:
        near, share = (ndimage.uniform_filter(values, 31, np.float32) for values in (grey * usable, usable))
        return np.where(usable, grey, (near + 1e-3 * grey) / (share + 1e-3))

    return in_strips(filled, grey, usable, reach=15), usable


def lamps(picture: Tensor, kernel: Kernel, noise_level: float) -> Mask | None:
    """Clipped lights whose rims are steeper than any that the kernel makes of a scene between black and white.

    How bright they were is unknown, and the prior would answer any guess with rings.
    """
    slopes, margin = _steepest_slopes(kernel), max(_LEAST_RIM, _NOISE_RIM * noise_level)

    def lit(part: Tensor, clipped: Mask) -> Mask:
        clipped = np.asarray(clipped.any(axis=0))
        if not clipped.any():
            return clipped
        steep = np.zeros_like(clipped)
        for plane in part.cpu().numpy():
            down, across = (np.diff(plane, axis=axis, append=plane.take([-1], axis)) for axis in (0, 1))
            places = np.nonzero(down**2 + across**2 > margin**2)
            down, across = down[places], across[places]
            directions = np.rint(np.arctan2(down, across) / np.pi * len(slopes)).astype(int) % len(slopes)
            steep[places] |= np.hypot(down, across) > _STEEP * slopes[directions] + margin
        rims = ndimage.maximum_filter(steep, 5)
        found = ndimage.binary_dilation(rims & clipped, iterations=max(kernel.shape), mask=rims | clipped)
        return ndimage.maximum_filter(found, 5)

    found = in_strips(lit, picture, _clipped(picture), reach=max(kernel.shape) + 5)
    return found if found.any() else None


def with_whole_highlights(picture: Tensor) -> Tensor:
    """JPEG leaves a clipped area speckled with values just under white, which would be fitted as if they were true."""

    def whole(part: Tensor) -> Tensor:
        beside = torch.from_numpy(ndimage.maximum_filter((part == 1).cpu().numpy(), (1, 5, 5))).to(part.device)
        return part.masked_fill(beside & (part > 0.9), 1)

    return in_strips(whole, picture, reach=2)


def _steepest_slopes(kernel: Kernel, count: int = 16) -> Array:
    """Those of a blurred step from black to white, for directions over half a turn, each with its neighbours'."""
    rows, columns = np.indices(kernel.shape).reshape(2, -1)
    spans = (rows * np.sin(a) + columns * np.cos(a) + kernel.shape[1] for a in np.arange(count) * np.pi / count)
    slopes = [np.bincount(np.rint(span).astype(int), kernel.ravel()).max() for span in spans]
    return ndimage.maximum_filter1d(slopes, 3, mode="wrap")


def _clipped(picture: Tensor) -> Mask:
    """At white, or as near it as JPEG leaves that. Floats that go beyond white were not clipped."""
    bounded = picture.amax() <= 1
    return in_strips(lambda part: ((part >= 0.98) & bounded).cpu().numpy(), picture)

"""Clipped highlights, which no blur explains."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Array, Mask, Plane
from bpp.problem.kernels import Kernel

_STEEP, _LEAST_RIM = 1.2, 0.1
"""Gamma encoding and noise make rims somewhat steeper too."""


def unblemished(picture: Tensor, marks: Mask | None) -> tuple[Plane, Mask]:
    """In grey, without its frame, and with marks and clipped highlights filled in; and where nothing was filled."""
    usable = ~ndimage.maximum_filter(2 * _clipped(picture).sum(axis=0) > len(picture), 7)
    grey = picture.mean(0).float().cpu().numpy()
    if marks is not None:
        (inside,) = ndimage.find_objects(np.uint8(~marks))
        grey, usable = grey[inside], (usable & ~marks)[inside]
    if usable.all() or not usable.any():
        return grey, usable
    near, share = (ndimage.uniform_filter(values, 31, np.float32) for values in (grey * usable, usable))
    return np.where(usable, grey, (near + 1e-3 * grey) / (share + 1e-3)), usable


def lamps(picture: Tensor, kernel: Kernel) -> Mask | None:
    """Clipped lights whose rims are steeper than any that the kernel makes of a scene between black and white.

    How bright they were is unknown, and the prior would answer any guess with rings.
    """
    clipped = _clipped(picture).any(axis=0)
    if not clipped.any():
        return None
    steep, slopes = np.zeros_like(clipped), _steepest_slopes(kernel)
    for plane in picture.cpu().numpy():
        down, across = (np.diff(plane, axis=axis, append=plane.take([-1], axis)) for axis in (0, 1))
        places = np.nonzero(down**2 + across**2 > _LEAST_RIM**2)
        down, across = down[places], across[places]
        directions = np.rint(np.arctan2(down, across) / np.pi * len(slopes)).astype(int) % len(slopes)
        steep[places] |= np.hypot(down, across) > _STEEP * slopes[directions] + _LEAST_RIM
    rims = ndimage.maximum_filter(steep, 5)
    found = ndimage.binary_dilation(rims & clipped, iterations=max(kernel.shape), mask=rims | clipped)
    return ndimage.maximum_filter(found, 5) if found.any() else None


def with_whole_highlights(picture: Tensor) -> Tensor:
    """JPEG leaves a clipped area speckled with values just under white, which would be fitted as if they were true."""
    beside = torch.from_numpy(ndimage.maximum_filter((picture == 1).cpu().numpy(), (1, 5, 5))).to(picture.device)
    return picture.masked_fill(beside & (picture > 0.9), 1)


def _steepest_slopes(kernel: Kernel, count: int = 16) -> Array:
    """Those of a blurred step from black to white, for directions over half a turn, each with its neighbours'."""
    rows, columns = np.indices(kernel.shape).reshape(2, -1)
    spans = (rows * np.sin(a) + columns * np.cos(a) + kernel.shape[1] for a in np.arange(count) * np.pi / count)
    slopes = [np.bincount(np.rint(span).astype(int), kernel.ravel()).max() for span in spans]
    return ndimage.maximum_filter1d(slopes, 3, mode="wrap")


def _clipped(picture: Tensor) -> Mask:
    """At white, or as near it as JPEG leaves that. Floats that go beyond white were not clipped."""
    return ((picture >= 0.98) & (picture.max() <= 1)).cpu().numpy()

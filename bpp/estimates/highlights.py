"""Clipped highlights, which no blur explains."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Array, Mask
from bpp.operators.kernels import Kernel
from bpp.runtime.storage import in_strips

CLIPPED = 0.98
"""White, or as near it as JPEG leaves that."""
_STEEP, _LEAST_RIM = 1.2, 0.1
"""Gamma encoding and noise make rims somewhat steeper too."""
_NOISE_RIM = 5
"""In noise levels: the slope that strong noise alone gives to two neighbouring pixels."""


def lamps(picture: Tensor, kernel: Kernel, noise_level: float) -> Mask | None:
    """Clipped lights whose rims are steeper than any that the kernel makes of a scene between black and white.

    How bright they were is unknown, and the prior would answer any guess with rings.
    """
    slopes, margin = _steepest_slopes(kernel), max(_LEAST_RIM, _NOISE_RIM * noise_level)

    def lit(part: Tensor, white: Mask) -> Mask:
        white = np.asarray(white.any(axis=0))
        if not white.any():
            return white
        steep = np.zeros_like(white)
        for plane in part.cpu().numpy():
            down, across = (np.diff(plane, axis=axis, append=plane.take([-1], axis)) for axis in (0, 1))
            places = np.nonzero(down**2 + across**2 > margin**2)
            down, across = down[places], across[places]
            directions = np.rint(np.arctan2(down, across) / np.pi * len(slopes)).astype(int) % len(slopes)
            steep[places] |= np.hypot(down, across) > _STEEP * slopes[directions] + margin
        rims = ndimage.maximum_filter(steep, 5)
        found = ndimage.binary_dilation(rims & white, iterations=max(kernel.shape), mask=rims | white)
        return ndimage.maximum_filter(found, 5)

    found = in_strips(lit, picture, clipped(picture), reach=max(kernel.shape) + 5)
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


def clipped(picture: Tensor) -> Mask:
    """Where it is white. Floats that go beyond white were not clipped."""
    bounded = picture.amax() <= 1
    return in_strips(lambda part: ((part >= CLIPPED) & bounded).cpu().numpy(), picture)

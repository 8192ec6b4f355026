"""The values that a colour mosaic really measured, within a picture whose other values are interpolated."""

import math

import numpy as np
import torch
from torch import Tensor

from bpp.estimates.sampling import Mask, sample_patches
from bpp.runtime.storage import new_like

Sites = Mask
"""C×2×2: where each channel was measured in the first cell."""

_CELLS, _PATCHES = 4, 20_000
"""The side of a patch, in cells of the mosaic, and the most that are read."""


def lattices(channels: int, sites: Sites | None) -> list[tuple[int, slice, slice]]:
    """The index of each regular grid of measured values in a C×H×W picture. Without a mosaic, those of its channels."""
    if sites is None:
        return [(channel, slice(None), slice(None)) for channel in range(channels)]
    places = np.argwhere(sites).tolist()
    return [(channel, slice(row, None, 2), slice(column, None, 2)) for channel, row, column in places]


def samples(picture: Tensor, sites: Sites | None) -> Tensor:
    """One measured value of each channel from every whole cell. Their noise is white, as that of the rest is not."""
    if sites is None:
        return picture
    height, width = (side // 2 for side in picture.shape[1:])
    result = new_like(picture, (len(picture), height, width))
    for channel, rows, columns in lattices(len(picture), sites):
        result[channel] = picture[channel, rows, columns][:height, :width]
    return result


def interpolated(picture: Tensor, sites: Sites) -> Tensor:
    """True at each value that was not measured."""
    result: Tensor = new_like(picture[:0].to(torch.bool), picture.shape).fill_(True)
    for index in lattices(len(picture), sites):
        result[index] = False
    return result


def mosaic_noise(picture: Tensor, sites: Sites) -> float | None:
    """The standard deviation of the measured values' noise. None if the picture is too small to tell.

    Small patches of a scene, with all their colours, fill only a few principal components. The weakest ones hold the
    noise, and scatter evenly about its variance. Only the quieter half of the patches is read.
    """
    height, width = (side // 2 for side in picture.shape[1:])
    if min(height, width) < _CELLS:
        return None
    planes = (picture[index][None, :height, :width] for index in lattices(len(picture), sites))
    patches = np.concatenate([sample_patches(plane, _CELLS, _PATCHES, stride=1) for plane in planes], axis=1)
    roughness = patches.var(axis=(2, 3)).mean(axis=1)
    quiet = patches[roughness <= np.median(roughness)].reshape(-1, patches[0].size)
    if len(quiet) < 2 * quiet.shape[1]:
        return None
    variances = np.linalg.eigvalsh(np.cov(quiet.T)).clip(0)
    tails = (variances[:count] for count in range(len(variances), 0, -1))
    return math.sqrt(next(tail for tail in tails if tail.mean() <= np.median(tail)).mean())

"""The values that a colour mosaic really measured, within a picture whose other values are interpolated."""

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from bpp.estimates.sampling import Mask, sample_patches
from bpp.runtime.storage import new_like

Sites = Mask
"""C×2×2: where each channel was measured in the first cell."""

_PATCH, _PATCHES, _SIDE_OF_FILTER = 24, 2000, 7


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

    In the mosaic as one plane, the scene's brightness lies at low frequencies, and its colour at the highest. So the
    noise is read between them, in the quieter patches.
    """
    if (side := min(_PATCH, *picture.shape[1:])) < 2 * _SIDE_OF_FILTER:
        return None
    plane = new_like(picture, (1, *picture.shape[1:]))
    for channel, rows, columns in lattices(len(picture), sites):
        plane[0, rows, columns] = picture[channel, rows, columns]
    taps = np.poly([1] * (_SIDE_OF_FILTER - 3) + [-1, -1])
    matrix = linalg.convolution_matrix(taps / np.linalg.norm(taps), side, "valid")
    filtered = matrix @ sample_patches(plane, side, _PATCHES, side // 2)[:, 0] @ matrix.T
    return float(np.quantile(np.sqrt(np.mean(filtered**2, axis=(1, 2))), 1 / 3))

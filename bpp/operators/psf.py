"""A measured point spread function, and the faults that it often comes with: its origin, an offset, its sampling."""

import math
from typing import Any

import numpy as np

from bpp.operators.kernels import Blur, Kernel, normalised
from bpp.runtime.errors import InputError

_LEAST_SIDE = 7
_LEAST_PEDESTAL = 0.02
"""As a share of the kernel's sum."""


def measured_blur(name: str, values: Any, error: float = 0.0) -> Blur:
    """From a matrix, a volume, or a field of matrices with four axes."""
    if np.ndim(values) == 4 and math.prod(np.shape(values)[:2]) > 1:
        return _measured_field(name, np.asarray(values), error)
    kernel, remarks = normalised(values, 3 if np.squeeze(values).ndim == 3 else 2), []
    if min(kernel.shape) >= _LEAST_SIDE and _wraps(kernel):
        kernel = np.fft.fftshift(kernel)
        remarks.append(f"the kernel {name} was centred on its corner, and was moved to the middle")
    if min(kernel.shape) >= _LEAST_SIDE and (level := _pedestal(kernel)):
        remarks.append(
            f"the kernel {name} stood on an offset of {level / kernel.max():.2%} of its peak, which was removed"
        )
        above = kernel > level + 3 * _frame(kernel, 0).std() + 1e-12
        kernel = normalised(np.where(above, kernel - level, 0), kernel.ndim)
    if kernel.ndim == 3 and kernel.min() < 0:
        remarks.append(f"the PSF {name} had negative values, which no light has, and they were set to 0")
        kernel = normalised(kernel.clip(0), 3)
    return Blur(name, kernel, error, tuple(remarks))


def _measured_field(name: str, values: Kernel, error: float) -> Blur:
    """Each of its PSFs is checked and mended as a single one is."""
    blurs = []
    for row, column in np.ndindex(values.shape[:2]):
        try:
            blurs.append(measured_blur(name, values[row, column]))
        except InputError as fault:
            shape = "×".join(map(str, values.shape))
            where = f"in row {row} and column {column} of a field of {shape} (rows × columns × height × width)"
            raise InputError(f"{where}, {fault}") from None
    remarks = max((blur.remarks for blur in blurs), key=len)
    return Blur(name, np.reshape([blur.kernel for blur in blurs], values.shape), error, remarks)


def _wraps(kernel: Kernel) -> bool:
    """Whether it peaks at a corner and goes on in the others, as one that was laid out for an FFT does."""
    above = kernel - np.median(kernel)
    corners = above[np.ix_(*[[0, -1]] * kernel.ndim)]
    return bool(corners.max() == above.max() and corners.min() > 0 and np.sort(corners, None)[1] > 0.02 * above.max())


def _pedestal(kernel: Kernel) -> float:
    """The level of its border, if that is no lower than the level further in. Real wings go on falling."""
    border, further_in = _frame(kernel, 0), _frame(kernel, max(1, min(kernel.shape) // 10))
    level = float(border.mean())
    flat = border.std() < level / 2 and abs(further_in.mean() - level) < 0.1 * level
    return level if flat and level * kernel.size > _LEAST_PEDESTAL and kernel.max() > 1.5 * level else 0.0


def _frame(kernel: Kernel, depth: int) -> Kernel:
    """The values that lie so far from its nearest edge."""
    inner = kernel[tuple(slice(depth, side - depth) for side in kernel.shape)]
    return inner[np.pad(np.zeros(np.subtract(inner.shape, 2), bool), 1, constant_values=True)]


def resampled(kernel: Any, ratios: Any) -> Kernel:
    """On pixels that are so many times as wide, about its middle. Each holds the light that falls on its area.

    There is one ratio, or one for each axis.
    """
    from scipy.interpolate import PchipInterpolator

    kernel = np.asarray(kernel, np.float64)
    for axis, (length, ratio) in enumerate(zip(kernel.shape, np.broadcast_to(ratios, kernel.ndim), strict=True)):
        count = math.ceil(length / ratio - 1e-6) | 1
        middle = length // 2 + 0.5 if kernel.ndim == 3 else length / 2  # FITS counts from between two pixels
        edges = (middle + ratio * (np.arange(count + 1) - count / 2)).clip(0, length)
        summed = np.insert(kernel.cumsum(axis), 0, 0, axis)
        kernel = np.diff(PchipInterpolator(np.arange(length + 1), summed, axis)(edges), axis=axis)
    return kernel

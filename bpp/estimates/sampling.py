"""What the estimates share: bounded samples of a picture, so that they cost the same at any size, and spectra."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage
from torch import Tensor

from bpp.runtime.storage import in_strips, strips

Array = NDArray[np.float64]
Plane = NDArray[np.float32]
Mask = NDArray[np.bool_]

_MOST_SPECTRA = 1000
"""About so many patches at most go into a spectrum, so that its time does not grow with the image."""


def sample_patches(picture: Tensor, side: int, most: int, stride: int) -> Array:
    """At most about `most` patches on a regular grid, as N×C×side×side."""
    stride = max(stride, math.ceil(math.sqrt(picture[0].numel() / most)) | 1)  # odd, so off JPEG's grid
    return _patches_at(picture.cpu().numpy(), side, np.s_[::stride, ::stride])


def _patches_at(planes: NDArray[Any], side: int, corners: tuple[Any, Any]) -> Array:
    """N×C×side×side. `corners` indexes a grid of rows and columns, at which their top left pixels lie."""
    windows = sliding_window_view(planes, (side, side), axis=(1, 2))[:, *corners]
    return windows.transpose(1, 2, 0, 3, 4).reshape(-1, len(planes), side, side).astype(np.float64)


def luminance(patches: Array) -> Array:
    """The channels' sum, scaled so that independent noise keeps its level."""
    return patches.sum(axis=1) / math.sqrt(patches.shape[1])


def spectrum_side(picture: Tensor) -> int:
    """The patch size for `patch_spectra`, or 0 if the picture is too small for one."""
    side = min(64, *picture.shape[1:])
    return side if side >= 32 else 0


def taper(side: int) -> Array:
    return np.outer(*[np.hanning(side + 2)[1:-1]] * 2)


def patch_spectra(picture: Tensor, side: int, usable: Mask | None = None) -> Array:
    """The luminance's power in tapered patches, laid out as by `rfft2`. White noise gives its variance.

    Patches with pixels that are not `usable` are left out, up to three in four.
    """
    patches, weights = luminance(_covering_patches(picture.cpu().numpy(), side)), taper(side)
    if usable is not None:
        lacking = 1 - _covering_patches(usable[None], side)
        spoilt = (lacking * weights).sum(axis=(1, 2, 3))
        patches = patches[spoilt <= np.quantile(spoilt, 0.25)]
    patches -= (patches * weights).sum(axis=(1, 2), keepdims=True) / weights.sum()
    return np.abs(np.fft.rfft2(patches * weights)) ** 2 / (weights**2).sum()


def _covering_patches(planes: NDArray[Any], side: int) -> Array:
    """N×C×side×side. They overlap by about half, and reach all four edges, so that a mirrored image has the same."""
    stride = max(side / 2, math.sqrt(planes[0].size / _MOST_SPECTRA))
    lasts = np.subtract(planes.shape[1:], side)
    rows, columns = (np.linspace(0, last, round(last / stride) + 1).round().astype(int) for last in lasts)
    return _patches_at(planes, side, (rows[:, None], columns))


def transfer(kernel: NDArray[Any], shape: tuple[int, ...]) -> NDArray[np.complex64]:
    """The kernel's transfer function on a grid, laid out as by `rfft2`."""
    rows, columns = ((np.arange(taps) - taps // 2) % length for taps, length in zip(kernel.shape, shape, strict=True))
    folded = np.bincount(np.add.outer(rows * shape[1], columns).ravel(), kernel.ravel(), math.prod(shape))
    return fft.rfft2(folded.astype(np.float32).reshape(shape))


def cell_means(plane: NDArray[Any], side: int) -> Plane:
    """Over whole squares."""
    rows, columns = (length // side for length in plane.shape)
    cells = plane[: rows * side, : columns * side].reshape(rows, side, columns * side)
    lines = (cells[part].mean(axis=1, dtype=np.float32) for part in strips(cells.shape, 0))
    return np.concatenate([line.reshape(len(line), columns, side).mean(axis=2) for line in lines])


def grey_of(picture: Tensor) -> Plane:
    return in_strips(lambda part: part.mean(0).float().cpu().numpy(), picture)


def mirrored(plane: Plane, rows: NDArray[Any], columns: NDArray[Any]) -> Plane:
    """Its values at places that may lie beyond its edges."""
    lasts = (max(1, length - 1) for length in plane.shape)
    places = (last - abs(index % (2 * last) - last) for index, last in zip((rows, columns), lasts, strict=True))
    return plane[*(index.clip(max=length - 1) for index, length in zip(places, plane.shape, strict=True))]


def fine_detail(values: NDArray[Any], axis: int) -> NDArray[Any]:
    """The size of the fourth difference: 0.19 at a hard step of 1, and 0.03 once that is blurred by 1 px."""
    return np.abs(ndimage.correlate1d(values, np.array([1, -4, 6, -4, 1]) / 16, axis, mode="nearest"))

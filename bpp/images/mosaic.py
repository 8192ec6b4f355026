"""Turning a colour camera's Bayer mosaic into a colour picture."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from bpp.runtime.storage import joined

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")

_RED_OR_BLUE = np.outer([1, 2, 1], [1, 2, 1]) / 4
_GREEN = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4


def colour_sites(pattern: str, offset: tuple[int, int]) -> NDArray[np.bool_]:
    """3×2×2: where red, green and blue lie, if the first pixel is at this row and column of the repeated `pattern`."""
    cell = np.roll(np.array(list(pattern)).reshape(2, 2), np.negative(offset), (0, 1))
    return np.array([cell == colour for colour in "RGB"])


def demosaiced(mosaic: NDArray[Any], sites: NDArray[np.bool_], blank: float | None) -> NDArray[Any]:
    """From …×H×W to …×3×H×W, in the same type, by bilinear interpolation. Each measured value is kept.

    Pixels that are NaN or `blank` stay out of the interpolation, and come back so in all three colours.
    """
    height, width = mosaic.shape[-2:]

    def strip(rows: slice) -> NDArray[Any]:
        first, stop = max(0, rows.start - 1), min(height, rows.stop + 1)
        part = mosaic[..., first:stop, :]
        colours = sites[:, np.arange(first, stop)[:, None] % 2, np.arange(width) % 2]
        known, planes = np.isfinite(part) & (part != blank), []
        for measured, weights in zip(colours, (_RED_OR_BLUE, _GREEN, _RED_OR_BLUE), strict=True):
            seen, weights = known & measured, weights.reshape(*[1] * (part.ndim - 2), 3, 3)
            sums, counts = (ndimage.convolve(np.where(seen, one, 0.0), weights, mode="constant") for one in (part, 1))
            mean = sums / np.maximum(counts, 1e-9)
            planes.append(np.where(known & (counts > 0), mean if part.dtype.kind == "f" else np.rint(mean), part))
        return np.stack(planes, axis=-3)[..., rows.start - first : rows.stop - first, :].astype(mosaic.dtype)

    return joined(strip, (*mosaic.shape[:-2], 3, height, width))

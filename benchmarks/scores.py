"""PSNR. It imports nothing of the product, so it can score the code of any commit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

Array = NDArray[Any]


def psnr(picture: Array, clean: Array) -> float:
    return float(-10 * np.log10(max(1e-20, np.mean((picture.clip(0, 1) - clean) ** 2, dtype=np.float64))))


def aligned_psnr(picture: Array, sharp: Array, border: int) -> float:
    """Without a border, at the best shift in quarter pixels, since a blind kernel's position is arbitrary."""
    picture, inner = picture.clip(0, 1), sharp[:, border:-border, border:-border]
    errors = signal.correlate(picture**2, np.ones_like(inner), "valid", "fft")
    errors -= 2 * signal.correlate(picture, inner, "valid", "fft")
    top, left = np.unravel_index(errors.argmin(), errors.shape)[1:]
    around = np.pad(picture, ((0, 0), (1, 1), (1, 1)), "edge")[:, top:, left:]

    def shifts(image: Array, axis: int) -> Iterator[Array]:
        before, at, after = (image.take(np.arange(inner.shape[axis]) + step, axis) for step in range(3))
        return (at + abs(part) * ((after if part > 0 else before) - at) for part in (np.arange(-3, 4) / 4).tolist())

    return max(psnr(moved, inner) for lines in shifts(around, 1) for moved in shifts(lines, 2))

"""Bounded samples of a picture, so that estimates cost the same at any size."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]


def sample_patches(picture: Tensor, side: int, most: int, stride: int) -> Array:
    """At most about `most` patches on a regular grid, as N×C×side×side."""
    stride = max(stride, math.ceil(math.sqrt(picture[0].numel() / most)) | 1)  # odd, so off JPEG's grid
    windows = sliding_window_view(picture.cpu().numpy(), (side, side), axis=(1, 2))[:, ::stride, ::stride]
    return windows.transpose(1, 2, 0, 3, 4).reshape(-1, len(picture), side, side).astype(np.float64)


def luminance(patches: Array) -> Array:
    """The channels' sum, scaled so that independent noise keeps its level."""
    return patches.sum(axis=1) / math.sqrt(patches.shape[1])


def spectrum_side(picture: Tensor) -> int:
    """The patch size for `power_spectrum`, or 0 if the picture is too small for one."""
    side = min(64, *picture.shape[1:])
    return side if side >= 32 else 0


def power_spectrum(picture: Tensor, side: int) -> Array:
    """Welch's estimate for the luminance, laid out as by `rfft2`. White noise gives its variance."""
    patches = luminance(sample_patches(picture, side, most=1000, stride=side // 2))
    taper = np.outer(*[np.hanning(side + 2)[1:-1]] * 2)
    patches -= (patches * taper).sum(axis=(1, 2), keepdims=True) / taper.sum()
    return (np.abs(np.fft.rfft2(patches * taper)) ** 2).mean(axis=0) / (taper**2).sum()

"""Estimates of the noise and the blur in a picture. Both look at a bounded sample of it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import dctn
from scipy.optimize import least_squares
from torch import Tensor

Array = NDArray[np.float64]

_SHARP = 0.6
"""Below this standard deviation a picture counts as sharp: sharp photos measure up to about 0.55 px."""


def estimate_noise(picture: Tensor, noise: str, seen: Tensor | None = None, compressed: bool = False) -> float:
    """The standard deviation of Gaussian noise, or the scale of Cauchy noise. It is 0 if nothing can be measured.

    Gaussian noise is read off the high DCT frequencies of the 8×8 patches with the least low-frequency content.
    Compression removes those frequencies but not the noise below them, so then a middle band is used.
    Unlike deepinv's estimators, this can leave out patches that are clipped or have holes.
    """
    side = 8
    if min(picture.shape[1:]) < side:
        return 0.0
    patches = _patches(picture, side, most=40_000, stride=3)
    if seen is not None:
        whole = _patches(seen, side, most=40_000, stride=3).all(axis=(1, 2, 3))
        if whole.sum() < 50:
            return _noise_among_holes(patches, _patches(seen, side, most=40_000, stride=3) > 0)
        patches = patches[whole]
    if noise == "cauchy":  # a − b − c + d is Cauchy with four times the scale, which is its median size
        return float(np.median(np.abs(np.diff(np.diff(patches, axis=2), axis=3)))) / 4
    clipped = ((patches == 0) | (patches == 1)).mean(axis=(1, 2, 3))
    patches = patches[(clipped <= max(0.02, np.quantile(clipped, 0.1))) & (np.ptp(patches, axis=(2, 3)).max(axis=1) > 0)]
    if not len(patches):
        return 0.0
    power = dctn(_luminance(patches), axes=(1, 2), norm="ortho") ** 2
    frequency = np.add.outer(np.arange(side), np.arange(side))
    low, high = (2, 5) if compressed else (7, 14)
    content = power[:, (frequency > 0) & (frequency <= low)].sum(axis=1)
    flattest = np.argsort(content)[: max(100, len(content) // (4 if compressed else 10))]
    return math.sqrt(power[flattest][:, (frequency > low) & (frequency <= high)].mean())


def _noise_among_holes(patches: Array, seen: NDArray[np.bool_]) -> float:
    """With scattered holes no patch is whole, so use the 2×2 cells that are, and colour if there is any."""
    cells = np.diff(np.diff(np.where(seen, patches, np.nan), axis=2), axis=3) / 2
    cells = np.diff(cells, axis=1) / math.sqrt(2) if cells.shape[1] > 1 else cells
    cells = cells[np.isfinite(cells)]
    return float(np.median(np.abs(cells))) / 0.6745 if cells.size else 0.0


def estimate_blur(picture: Tensor, noise_level: float) -> str:
    """A Gaussian blur that explains the picture's softness, written as a kernel's name.

    The power spectrum of a sharp photo falls as a power of the frequency f, in any one direction. A Gaussian
    of covariance Σ multiplies it by exp(−4π² fᵀΣf), and noise adds a floor. All three are fitted together.
    """
    side = min(64, *picture.shape[1:])
    if side < 32:
        return "gaussian:0"
    patches = _luminance(_patches(picture, side, most=1500, stride=side // 2))
    taper = np.outer(*[np.hanning(side + 2)[1:-1]] * 2)
    patches -= (patches * taper).sum(axis=(1, 2), keepdims=True) / taper.sum()
    power = (np.abs(np.fft.rfft2(patches * taper)) ** 2).mean(axis=0) / (taper**2).sum()
    up, right = np.meshgrid(-np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    radius = np.hypot(up, right)
    band = (radius > 2.5 / side) & (radius < 0.4)
    up, right, radius, power = up[band], right[band], radius[band], power[band] + 1e-12
    floor = max(noise_level, 1e-3) ** 2
    if np.median(power[radius < 0.1]) < 10 * floor:  # too little above the noise to tell
        return "gaussian:0"

    angle = np.arctan2(up, right)
    scene = [np.ones_like(radius), -np.log(10 * radius), *(wave(n * angle) for n in (2, 4) for wave in (np.cos, np.sin))]
    design = np.stack([*scene, *(-4 * np.pi**2 * term for term in (right**2, 2 * right * up, up**2))], axis=1)
    weight = 1 / radius / np.linalg.norm(1 / radius)  # each octave counts alike
    usual = np.array([np.log(power[radius < 0.12].mean()), 2.3, 0, 0, 0, 0, 1, 0, 1, math.log(floor)])

    def misfit(values: Array) -> Array:
        model = np.logaddexp(design @ values[:-1], values[-1])
        return np.append(weight * (model - np.log(power)), np.array([0.1, 0.05]) * (values - usual)[[1, -1]])

    xx, xy, yy = least_squares(misfit, usual).x[6:9]
    variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
    if variances.mean() < _SHARP**2:
        return "gaussian:0"
    # Overestimating rings, so leave the picture the softness of a sharp one, and a little more.
    across, along = (0.97 * np.sqrt(np.clip(variances - 0.3**2, 0, 36))).tolist()
    if along < 1.2 * across:
        return f"gaussian:{math.sqrt(along * across):.2f}"
    return f"gaussian:{along:.2f},{across:.2f},{math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180:.0f}"


def _patches(picture: Tensor, side: int, most: int, stride: int) -> Array:
    """At most about `most` patches on a regular grid, as N×C×side×side."""
    stride = max(stride, math.ceil(math.sqrt(picture[0].numel() / most)) | 1)  # odd, so off JPEG's grid
    windows = sliding_window_view(picture.cpu().numpy(), (side, side), axis=(1, 2))[:, ::stride, ::stride]
    return windows.transpose(1, 2, 0, 3, 4).reshape(-1, len(picture), side, side).astype(np.float64)


def _luminance(patches: Array) -> Array:
    """The channels' sum, scaled so that independent noise keeps its level."""
    return patches.sum(axis=1) / math.sqrt(patches.shape[1])

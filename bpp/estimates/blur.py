"""Estimating a Gaussian blur from the picture itself."""

import math

import numpy as np
from scipy.optimize import least_squares
from torch import Tensor

from bpp.estimates.sampling import Array, power_spectrum, spectrum_side

_SHARP = 0.7
"""Below this standard deviation a picture counts as sharp: sharp photos measure up to about 0.6 px."""


def estimate_blur(picture: Tensor, noise_level: float) -> str:
    """A Gaussian blur that explains the picture's softness, written as a kernel's name.

    The power spectrum of a sharp photo falls as a power of the frequency f, in any one direction. A Gaussian
    of covariance Σ multiplies it by exp(−4π² fᵀΣf), and noise adds a floor. All three are fitted together.
    """
    side = spectrum_side(picture)
    if not side:
        return "gaussian:0"
    power = power_spectrum(picture, side)
    up, right = np.meshgrid(-np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    radius = np.hypot(up, right)
    band = (radius > 2.5 / side) & (radius < 0.4)
    up, right, radius, power = up[band], right[band], radius[band], power[band] + 1e-12
    floor = max(noise_level, 1e-3) ** 2
    if np.median(power[radius < 0.1]) < 10 * floor:  # too little above the noise to tell
        return "gaussian:0"

    angle = np.arctan2(up, right)
    scene = [
        np.ones_like(radius),
        -np.log(10 * radius),
        *(wave(n * angle) for n in (2, 4) for wave in (np.cos, np.sin)),
    ]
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

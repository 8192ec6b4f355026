"""Recognising a camera's noise, which demosaicing and processing have smoothed, and finding its real strength."""

import math

import numpy as np
from torch import Tensor

from bpp.estimates.noise import SIDE, band_powers, informative, small_patches
from bpp.estimates.sampling import luminance

_BANDS = (2, 4, 9, 14)
_LEAST_STEEPNESS = 4.2
"""The noise's amplitude in the low band over that in the highest. White noise has 1, the texture of a sharp
photo 2 to 4, and the noise of fifteen high-ISO pictures 4.6 to 8."""
_LEAST_STEEPNESS_IF_NOISY = 3.6
_LEAST_COLOUR_STEEPNESS = 2.0
_STRONGEST = 0.08
"""More than this in the flattest patches is a picture that has no flat ones."""
_MOST_RISE = 1.23
"""From the flattest fiftieth of the patches to the flattest tenth. Noise is a floor, and texture rises."""
_MOST_SLOPE = 2.8
"""The low band over the middle one: cameras give 2 to 2.5, and blurred texture more."""


def camera_noise(picture: Tensor, seen: Tensor | None = None, noisy: bool = False) -> float:
    """The noise's amplitude at low frequencies; 0 unless it looks like a camera's.

    Soft texture can look the same, so it takes more evidence unless the picture is known to be `noisy`.
    """
    if min(picture.shape[1:]) < SIDE:
        return 0.0
    patches = small_patches(picture)
    patches = patches if seen is None else patches[small_patches(seen).all(axis=(1, 2, 3))]
    if len(patches) < 100 or len(patches := informative(patches)) < 100:
        return 0.0
    low, middle, highest = band_powers(luminance(patches), _BANDS, share=10)
    coloured = np.ptp(patches, axis=1).any()
    if low <= (_LEAST_STEEPNESS_IF_NOISY if noisy and coloured else _LEAST_STEEPNESS) ** 2 * highest:
        return 0.0
    floor = band_powers(luminance(patches), _BANDS, share=50)[0]
    if not noisy and (len(patches) < 2000 or low > min(_STRONGEST**2, _MOST_RISE**2 * floor, _MOST_SLOPE**2 * middle)):
        return 0.0
    if coloured:  # weak white noise hides in the luminance's texture, and shows in the colours
        colour, _, colour_highest = band_powers(patches[:, 0] - patches[:, 2], _BANDS, share=10)
        if colour < _LEAST_COLOUR_STEEPNESS**2 * colour_highest:
            return 0.0
    return min(math.sqrt(low), _STRONGEST)


def white_equivalent(amplitude: float, noisy: bool) -> float:
    """The level of white noise that is as hard to remove as a camera's of this amplitude.

    That noise is stronger at lower frequencies still, and in patches that are not the flattest. Weak noise can be
    overrated at little cost in detail, which is safe if the picture is known to be `noisy`.
    """
    return 0.52 * amplitude**0.6 if noisy else 2 * amplitude

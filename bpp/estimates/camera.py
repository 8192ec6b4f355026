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
_LEAST_COLOUR_STEEPNESS = 2.0
_STRONGEST = 0.08
"""More than this in the flattest patches is a picture that has no flat ones."""
_FACTOR = 2.0
"""The noise is stronger at lower frequencies still, and in patches that are not the flattest."""


def camera_noise(picture: Tensor) -> float:
    """The level of white noise that is as hard to remove as the picture's; 0 unless that looks like a camera's."""
    if min(picture.shape[1:]) < SIDE or len(patches := informative(small_patches(picture))) < 100:
        return 0.0
    low, _, highest = band_powers(luminance(patches), _BANDS, share=10)
    if not _LEAST_STEEPNESS**2 * highest < low < _STRONGEST**2:
        return 0.0
    if np.ptp(patches, axis=1).any():  # weak white noise hides in the luminance's texture, and shows in the colours
        colour, _, colour_highest = band_powers(patches[:, 0] - patches[:, 2], _BANDS, share=10)
        if colour < _LEAST_COLOUR_STEEPNESS**2 * colour_highest:
            return 0.0
    return _FACTOR * math.sqrt(low)

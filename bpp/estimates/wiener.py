"""A quick linear deconvolution, which shows what a kernel would make of an image."""

import numpy as np
from scipy import fft

from bpp.estimates.crop import Crop, periodic, roughness
from bpp.estimates.sampling import Plane, transfer
from bpp.problem.kernels import Kernel

_GRADIENT_POWER = 0.003
"""The variance of the differences between neighbours in a typical sharp photo that spans 0 to 1."""
_LEAST_NOISE = 0.003
"""As a share of the contrast. No kernel is so exact that less would be safe."""
_MARGIN = 32
"""Pixels that lead smoothly from each edge to the opposite one."""


def wiener_filter(blur: np.ndarray, noise_level: float, shape: tuple[int, ...]) -> np.ndarray:
    """The transfer function that best undoes that of `blur`, for a typical scene. Both are laid out as by `rfft2`."""
    weight = (noise_level**2 + _LEAST_NOISE**2) / _GRADIENT_POWER
    return blur.conj() / (blur.real**2 + blur.imag**2 + np.float32(weight) * roughness(shape))


class Wiener:
    """Deconvolves one crop by any number of kernels. `noise_level` is on the image's scale, and not the crop's."""

    def __init__(self, crop: Crop, noise_level: float) -> None:
        extended = periodic(crop.grey, _MARGIN)
        self.grid, self.level = extended.shape, noise_level / crop.contrast
        self._size, self.spectrum = crop.grey.shape, fft.rfft2(extended)

    def __call__(self, kernel: Kernel) -> Plane:
        return self.undo(transfer(kernel, self.grid), self.level)

    def undo(self, blur: np.ndarray, level: float) -> Plane:
        """For a blur's transfer function on `grid`, and a noise level on the crop's scale."""
        whole = fft.irfft2(self.spectrum * wiener_filter(blur, level, self.grid), self.grid)
        return whole[: self._size[0], : self._size[1]]

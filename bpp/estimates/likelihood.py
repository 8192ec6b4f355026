"""How likely a kernel makes a crop.

In each small cell the scene's gradients are Gaussian, at one of a few strengths. The right kernel gathers each edge
into few cells and leaves the rest quiet, where a wrong one spreads ghosts and rings. The determinant of the
covariance keeps the comparison fair to kernels that pass less, which a residual or a sharpness measure is not.
"""

import numpy as np
from scipy import fft, ndimage
from scipy.special import logsumexp

from bpp.estimates.crop import Crop, gradients, periodic, roughness
from bpp.estimates.sampling import Array, cell_means, transfer
from bpp.operators.kernels import Kernel, named_kernel

_CELL = 7
_MARGIN = 2
"""Cells at the border that do not count."""
_STRENGTHS = 0.3 * 5.0 ** -np.arange(6, dtype=np.float32)
_DITHER = 0.015
"""White noise added to the crop. It drowns what JPEG and the camera did to the finest detail."""
_LEAK = 3e-3
"""The share of the power that passes at any frequency, since no kernel is exact."""


class Likelihood:
    def __init__(self, crop: Crop, noise_level: float) -> None:
        dithered = crop.grey + _DITHER * np.random.default_rng(0).standard_normal(crop.grey.shape, np.float32)
        extended = periodic(dithered, 32)
        self._size, self._grid, self._spectrum = crop.grey.shape, extended.shape, fft.rfft2(extended)
        self._noise = (_DITHER**2 + (noise_level / crop.contrast) ** 2) * (roughness(self._grid) + 1e-5)
        self._softness = np.abs(transfer(named_kernel("gaussian:0.55"), self._grid)) ** 2  # that of a sharp photo
        self._counted = np.zeros(np.floor_divide(self._size, _CELL), bool)
        inner = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        self._counted[inner] = cell_means(~ndimage.minimum_filter(crop.usable, 5), _CELL)[inner] == 0
        self._sharp = self._likelihood(np.ones((1, 1)))

    def gain(self, kernel: Kernel) -> float:
        """The log-likelihood for each pixel, over that of no blur."""
        return float((self._likelihood(kernel) - self._sharp).sum() / max(1, self._counted.sum()))

    def _likelihood(self, kernel: Kernel) -> Array:
        blur = transfer(kernel, self._grid)
        passed = (np.abs(blur) ** 2 + _LEAK) * self._softness
        gathered = self._spectrum * blur.conj() / np.maximum(np.abs(blur), 1e-20) if kernel.size > 1 else self._spectrum
        costs = []
        for strength in _STRENGTHS:
            power = strength * passed + self._noise
            down, across = gradients(fft.irfft2(gathered * power**-0.5, self._grid))[
                :, : self._size[0], : self._size[1]
            ]
            costs.append(cell_means(down**2 + across**2, _CELL)[self._counted] + np.log(power).mean())
        return logsumexp(-0.5 * _CELL**2 * np.array(costs), axis=0) / _CELL**2

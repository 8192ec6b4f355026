"""Quick deconvolutions, which show what a kernel would make of a crop at a small part of the solver's cost."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from bpp.estimates.crop import Crop, gradients, gradients_adjoint, periodic, roughness
from bpp.estimates.highlights import CLIPPED
from bpp.estimates.light import GAMMA
from bpp.estimates.sampling import Plane, transfer
from bpp.operators.kernels import Kernel
from bpp.prior.tuning import LOWEST_NOISE

_GRADIENT_POWER = 0.003
"""The variance of the differences between neighbours in a typical sharp photo that spans 0 to 1."""
_MARGIN = 32
"""Pixels that lead smoothly from each edge to the opposite one."""
SIGNS_OF_LIGHT = 0.08
"""From this value of `Preview.signs_of_light`, a blur is undone in light. It gained most on simulated photos."""
_SPARSITY, _COUPLINGS = 0.4, (5, 13, 36, 98)
"""The weight of the penalty on gradients, over their mean size, and the couplings of its splitting, over that weight.

They were chosen so that the gains on simulated photos follow those of the solver.
"""


def wiener_filter(blur: np.ndarray, noise_level: float, shape: tuple[int, ...]) -> np.ndarray:
    """The transfer function that best undoes that of `blur`, for a typical scene. Both are laid out as by `rfft2`."""
    weight = (noise_level**2 + (1.5 * LOWEST_NOISE) ** 2) / _GRADIENT_POWER
    return blur.conj() / (blur.real**2 + blur.imag**2 + np.float32(weight) * roughness(shape))


class Preview:
    """Deconvolves one crop by any number of kernels.

    `noise_level` is on the image's scale, and not the crop's. `extended` is the crop with a margin at the bottom and
    right that makes it periodic. By default that holds ramps, from which a long kernel makes rings.
    """

    def __init__(self, crop: Crop, noise_level: float, extended: Plane | None = None) -> None:
        extended = periodic(crop.grey, _MARGIN) if extended is None else extended
        self.crop, self.noise_level = crop, noise_level
        self.grid, self.spectrum = extended.shape, fft.rfft2(extended)

    def wiener(self, kernel: Kernel) -> Plane:
        """A linear deconvolution, which hides none of the rings that a wrong kernel makes."""
        return self._cut(fft.irfft2(self.spectrum * self._inverse(transfer(kernel, self.grid)), self.grid))

    def sparse(self, blur: np.ndarray, noise_level: float, slope: float) -> Plane:
        """A deconvolution that prefers few, strong gradients (Krishnan and Fergus, 2009), much as the solver does.

        Args:
            blur: The kernel's transfer function on `grid`.
            noise_level: On the image's scale.
            slope: The mean size of the sharp scene's gradients, on the crop's scale.
        """
        variance = (max(noise_level, LOWEST_NOISE) / self.crop.contrast) ** 2
        fitted, passed = blur.conj() * self.spectrum, blur.real**2 + blur.imag**2
        weights = [np.float32(variance * coupling * _SPARSITY / slope) for coupling in _COUPLINGS]
        scene = fft.irfft2(fitted / (passed + weights[1] * roughness(self.grid)), self.grid)
        for coupling, weight in zip(_COUPLINGS, weights, strict=True):
            edges = gradients(scene)
            size = coupling * np.sqrt(edges[0] ** 2 + edges[1] ** 2).clip(1 / coupling)
            edges *= 1 - 1 / (size * np.sqrt(size))
            pull = weight * fft.rfft2(gradients_adjoint(edges))
            scene = fft.irfft2((fitted + pull) / (passed + weight * roughness(self.grid)), self.grid)
        return self._cut(scene)

    def signs_of_light(self, kernel: Kernel) -> float:
        """A correlation, which is near 0 if this kernel mixed the stored values, and positive if it mixed light.

        A blur leaves nothing at the frequencies that it stops. A gamma curve applied after it puts some of the
        picture back there, in a way that can be worked out from the rest (after Farid, 2001).
        """
        blur, crop = transfer(kernel, self.grid), self.crop
        stopped = 1 - (blur * self._inverse(blur)).real

        def stopped_part(plane: Plane) -> Plane:
            return self._cut(fft.irfft2(fft.rfft2(periodic(plane, _MARGIN)) * stopped, self.grid))

        values = crop.values
        seen = stopped_part(values)
        rest = (values - seen).clip(LOWEST_NOISE)
        slope = GAMMA * rest ** (GAMMA - 1)
        expected = slope * stopped_part(rest) - stopped_part(rest**GAMMA)
        counted = crop.usable & (values < CLIPPED)
        counted = ndimage.minimum_filter(counted, min(max(kernel.shape), min(counted.shape) // 3) | 1, mode="constant")
        seen, expected = (slope * seen)[counted], expected[counted]
        return float(seen @ expected / (np.linalg.norm(seen) * np.linalg.norm(expected) + np.finfo(np.float32).tiny))

    def with_values_mixed(self, kernel: Kernel) -> "Preview":
        """Of the crop that a blur of the stored values would have given, if it was light that this kernel mixed."""
        crop, blur = self.crop, transfer(kernel, self.grid)
        lit = crop.values.clip(0) ** GAMMA
        light = fft.irfft2(fft.rfft2(periodic(lit, _MARGIN)) * self._inverse(blur), self.grid).clip(0)
        of_light, of_values = (fft.irfft2(fft.rfft2(one) * blur, self.grid) for one in (light, light ** (1 / GAMMA)))
        excess = self._cut(of_light).clip(0) ** (1 / GAMMA) - self._cut(of_values)
        return Preview(replace(crop, grey=crop.grey - excess / crop.contrast), self.noise_level)

    def _inverse(self, blur: np.ndarray) -> np.ndarray:
        return wiener_filter(blur, self.noise_level / self.crop.contrast, self.grid)

    def _cut(self, whole: Plane) -> Plane:
        return whole[: self.crop.grey.shape[0], : self.crop.grey.shape[1]]

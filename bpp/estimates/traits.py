"""The numbers that the judge is told beside its patches. They sum up a whole crop, of which those show little."""

import numpy as np
from numpy.typing import NDArray

from bpp.estimates.blur import Spectrum
from bpp.estimates.crop import Crop
from bpp.estimates.judge_network import FLOOR, PATCH
from bpp.estimates.likelihood import Likelihood
from bpp.estimates.sampling import transfer
from bpp.problem.kernels import Kernel, spreads


class Traits:
    """`noise_level` is on the image's scale, and not the crop's."""

    def __init__(self, crop: Crop, noise_level: float) -> None:
        self._spectrum, self._likelihood = Spectrum(crop, noise_level), Likelihood(crop, noise_level)
        self._level, self._sharp = noise_level / crop.contrast, self._spectrum.misfit(np.ones((1, 1)))
        self._soft = self._spectrum.softness_misfit()

    def of(self, kernel: Kernel) -> NDArray[np.float32]:
        """Each is moved and scaled to lie round 0, at a size of about 1."""
        passed = np.abs(transfer(kernel, (PATCH, PATCH))).mean()
        own = [np.log(self._level + FLOOR) + 4, np.log(passed) + 2, *np.log1p(spreads(np.abs(kernel))) - 1]
        fits = np.log([self._spectrum.misfit(kernel) / self._soft, self._sharp / self._soft, self._soft])
        return np.array([*own, *(2 * fits + [0, 0, 5]), np.arcsinh(20 * self._likelihood.gain(kernel))], np.float32)

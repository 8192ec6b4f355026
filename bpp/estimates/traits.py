"""The numbers that the judge is told beside its patches. They sum up a whole crop, of which those show little."""

import numpy as np
from numpy.typing import NDArray

from bpp.estimates.blur import Spectrum
from bpp.estimates.crop import Crop, slopes
from bpp.estimates.judge_network import FLOOR, PATCH
from bpp.estimates.likelihood import Likelihood
from bpp.estimates.preview import Preview
from bpp.estimates.sampling import Array, Plane, transfer
from bpp.operators.kernels import Kernel, spreads


class Traits:
    """Of kernels for one crop. `noise_level` is on the image's scale, and not the crop's."""

    def __init__(self, crop: Crop, noise_level: float) -> None:
        self.spectrum, self.preview = Spectrum(crop, noise_level), Preview(crop, noise_level)
        self._likelihood = Likelihood(crop, noise_level)
        self._sharp_misfit, self._soft_misfit = self.spectrum.misfit(np.ones((1, 1))), self.spectrum.softness_misfit()
        self._own_sizes = _gradient_sizes(crop.grey)

    def of(self, kernel: Kernel, searched: bool) -> NDArray[np.float32]:
        """Each is moved and scaled to lie round 0, at a size of about 1.

        A kernel that a search fitted to this very crop, which `searched` says, looks better than it is.
        """
        preview = self.preview
        noise = np.log(preview.noise_level / preview.crop.contrast + FLOOR) + 4
        passed = np.log(np.abs(transfer(kernel, (PATCH, PATCH))).mean()) + 2
        widths = np.log1p(spreads(np.abs(kernel))) - 1
        misfits = 2 * np.log(np.divide([self.spectrum.misfit(kernel), self._sharp_misfit], self._soft_misfit))
        fits = [*misfits, 2 * np.log(self._soft_misfit) + 5, np.arcsinh(20 * self._likelihood.gain(kernel))]
        # The right kernel makes the gradients stronger and fewer. A wrong one adds rings, which makes them more.
        restored = preview.sparse(transfer(kernel, preview.grid), preview.noise_level, 2 * self._own_sizes[0])
        mean, root_mean_square = np.log(_gradient_sizes(restored) / self._own_sizes)
        effects = [2 * mean, 5 * (root_mean_square - mean), 5 * preview.signs_of_light(kernel)]
        return np.array([noise, passed, *widths, *fits, *effects, searched], np.float32)


def _gradient_sizes(plane: Plane) -> Array:
    """Their mean, and their root mean square, away from the border."""
    sizes = slopes(plane[tuple(slice(side // 8, -side // 8) for side in plane.shape)])
    return np.array([sizes.mean(), np.sqrt((sizes**2).mean())]) + FLOOR

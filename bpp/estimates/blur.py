"""Proposing a Gaussian softness, a defocus and a straight shake, from the image's power spectrum.

The spectrum of a sharp photo falls as a power of the frequency f, in any one direction. A blur multiplies it by
what it passes, and noise adds a floor. All three are fitted together.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import signal
from scipy.optimize import OptimizeResult, least_squares

from bpp.estimates.crop import Crop
from bpp.estimates.sampling import Array, patch_spectra, spectrum_side, taper, transfer
from bpp.operators.kernels import Kernel, disk, motion
from bpp.prior.tuning import LOWEST_NOISE

NO_BLUR = "gaussian:0"

_STDS, _RADII = (0.6, 6.0), (1.5, 12.0)
"""The softness and the defocus that are looked for, in pixels. Sharp photos measure up to the first."""
_LEAST_SLANT = 1.2
"""The ratio of a Gaussian's two widths, up to which the grain of a scene can account for it."""
_HIGHEST = 0.4
"""In cycles a pixel. Above, compression and demosaicing shape the spectrum."""
_CHANCE = 0.02
"""The misfit that chance leaves in the mean of 25 patches, which is how many the judge was trained with."""
_USUAL_SLOPE, _PRIOR = 2.3, 0.1
"""The power by which the spectra of photos fall, and how firmly the fit holds to it and to the noise level."""


class Spectrum:
    """Each proposal is a kernel's name. `noise_level` is on the image's scale, and not the crop's."""

    def __init__(self, crop: Crop, noise_level: float) -> None:
        grey = torch.from_numpy(crop.grey)[None]
        self._side = side = spectrum_side(grey)
        up, right = np.meshgrid(-np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
        radius = np.hypot(up, right)
        self._band = band = (radius >= 3 / side) & (radius < _HIGHEST)  # the taper leaks into the lowest
        up, right, radius = up[band], right[band], radius[band]
        spectra = patch_spectra(grey, side, crop.usable)
        power, self._chance = spectra[:, band].mean(axis=0) + 1e-12, 1 / (2 * len(spectra))
        angle, ones, centred = np.arctan2(up, right), np.ones_like(radius), np.log(radius * 4 / _HIGHEST)
        waves = (wave(n * angle) for n in (2, 4) for wave in (np.cos, np.sin))
        self._scene = np.stack([ones, -centred, *waves], axis=1)
        self._floor = np.stack([ones, _HIGHEST / 2 - radius], axis=1)  # a camera's noise is not white
        self._spread = -4 * np.pi**2 * np.stack([right**2, 2 * right * up, up**2], axis=1)
        floor = max(noise_level, LOWEST_NOISE / 4) / crop.contrast
        self._usual = math.log(power[centred < 0].mean()), 2 * math.log(floor)
        # Each octave counts alike, and so does each direction: `rfft2` holds the vertical frequencies twice.
        weight = np.where(right == 0, math.sqrt(0.5), 1) / radius
        self._power, self._weight = np.log(power), weight / np.linalg.norm(weight)

    def gaussians(self, factor: float) -> list[str]:
        """The round one that fits best, and a slanted one if the blur is clearly so, with widths times `factor`."""
        (std, _, _), (along, across, degrees) = self._gaussians
        round_, long, short = np.clip(factor * np.array([std, along, across]), *_STDS)
        is_slanted = max(along, _STDS[0]) > _LEAST_SLANT * max(across, _STDS[0])
        return [f"gaussian:{round_:.2f}", *[f"gaussian:{long:.2f},{short:.2f},{degrees:.0f}"] * is_slanted]

    @property
    def round_width(self) -> float:
        """The standard deviation of the round Gaussian that fits best."""
        return self._gaussian(slanted=False)[0]

    def disk(self) -> str:
        """The rings where a disk passes nothing give the misfit many minima in the radius."""

        def misfit(radius: float) -> float:
            return self.misfit(disk(radius))

        radii = np.geomspace(*_RADII, 18)
        step = radii[1] / radii[0]
        best = min(min(radii, key=misfit) * np.geomspace(1 / step, step, 15), key=misfit)
        return f"disk:{best:.2f}"

    def motion(self, factor: int = 1) -> str:
        """The likeliest straight smear. It leaves stripes in the spectrum, so a dip in the cepstrum at its length.

        It is named for an image that is `factor` times as large as the crop.
        """
        left = np.zeros(self._band.shape)
        left[self._band] = -self._fit(0.0, self._spread, [1.0, 0.0, 1.0]).fun[: len(self._power)]
        down, right = np.meshgrid(*[np.fft.fftfreq(self._side, 1 / self._side)] * 2, indexing="ij")
        dip = (np.fft.irfft2(left, down.shape) * (np.hypot(down, right) >= 4)).argmin()
        length, degrees = (
            math.hypot(down.flat[dip], right.flat[dip]),
            math.degrees(math.atan2(-down.flat[dip], right.flat[dip])),
        )
        for step in (1 / 2, 1 / 6):  # in pixels at the smear's end
            steps = step * np.arange(-2, 3)
            length = min(length + steps, key=lambda length: self.misfit(motion(length, degrees)))
            degrees = min(degrees + np.degrees(steps / length), key=lambda angle: self.misfit(motion(length, angle)))
        return f"motion:{factor * length:.1f},{degrees % 180:.1f}"

    @cached_property
    def _gaussians(self) -> list[tuple[float, float, float]]:
        return [self._gaussian(slanted) for slanted in (False, True)]

    def _gaussian(self, slanted: bool) -> tuple[float, float, float]:
        """Its standard deviations along and across, and its angle. A covariance Σ passes exp(−4π² fᵀΣf)."""
        free = np.eye(3) if slanted else np.array([[1.0], [0.0], [1.0]])
        starts = ([variance, 0.0, variance][: free.shape[1]] for variance in _STDS)
        fit = min((self._fit(0.0, self._spread @ free, start) for start in starts), key=lambda fit: fit.cost)
        xx, xy, yy = free @ fit.x[6 : 6 + free.shape[1]]
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        across, along = np.sqrt(variances.clip(0)).tolist()
        return along, across, math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180

    def misfit(self, kernel: Kernel) -> float:
        """What is left unexplained under this kernel: half the mean squared error of the power's logarithm."""
        side = self._side
        own = np.pad(signal.correlate(kernel, kernel), side)[tuple(slice(taps, -taps) for taps in kernel.shape)]
        passed = transfer(own * self._leakage, (side, side)).real[self._band] / kernel.sum() ** 2
        return self._levelled(self._fit(np.log(passed.clip(1e-7)), self._spread[:, :0], []))

    def softness_misfit(self) -> float:
        """That of the best Gaussian."""
        return self._levelled(self._fit(0.0, self._spread, [1.0, 0.0, 1.0]))

    def _levelled(self, fit: OptimizeResult) -> float:
        """With the same part left to chance, however many patches the spectrum is the mean of."""
        return float(max(fit.cost - self._chance + _CHANCE, fit.cost * _CHANCE / max(self._chance, _CHANCE)))

    @cached_property
    def _leakage(self) -> Array:
        weights = taper(self._side)
        return signal.correlate(weights, weights) / (weights**2).sum()

    def _fit(self, passed: Array | float, terms: Array, start: list[float]) -> OptimizeResult:
        """The blur's logarithm is `passed`, plus a free combination of `terms`."""
        design = np.hstack([self._scene, terms])
        split = design.shape[1]
        usual = np.array([self._usual[0], _USUAL_SLOPE, 0, 0, 0, 0, *start, self._usual[1], 0])
        prior = _PRIOR * np.eye(len(usual))[[1, split, split + 1]] * [[1], [1 / 2], [_PRIOR]]

        def parts(values: Array) -> tuple[Array, Array]:
            floor = self._floor @ values[split:]
            return np.logaddexp(design @ values[:split] + passed, floor), floor

        def misfit(values: Array) -> Array:
            return np.append(self._weight * (parts(values)[0] - self._power), prior @ (values - usual))

        def slopes(values: Array) -> Array:
            model, floor = parts(values)
            share = np.exp(floor - model)[:, None]
            return np.vstack([self._weight[:, None] * np.hstack([(1 - share) * design, share * self._floor]), prior])

        return least_squares(misfit, usual, slopes, method="lm", ftol=1e-3)

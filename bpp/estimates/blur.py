"""Reading a Gaussian blur, or a defocus, from the picture's power spectrum.

The spectrum of a sharp photo falls as a power of the frequency f, in any one direction. A blur multiplies it by
what it passes, and noise adds a floor. All three are fitted together.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.optimize import OptimizeResult, least_squares
from torch import Tensor

from bpp.estimates.sampling import Array, Mask, patch_spectra, spectrum_side, taper, transfer
from bpp.problem.kernels import Kernel, disk, motion

NO_BLUR = "gaussian:0"

_SHARP = 0.7
"""Below this standard deviation a picture counts as sharp: sharp photos measure up to about 0.6 px."""
_RADII = 1.5, 12.0
_SHARPEST_SHARE = 12


def estimate_blur(picture: Tensor, noise_level: float) -> str:
    """A Gaussian blur that explains the picture's softness, written as a kernel's name."""
    return Spectrum(picture, noise_level).gaussian().name if spectrum_side(picture) else NO_BLUR


class Fit(NamedTuple):
    """A kernel's name, and what it leaves unexplained."""

    name: str
    size: float = 0.0
    """The standard deviation or the radius, even where that counts as no blur."""
    misfit: float = 0.0
    radial_misfit: float = 0.0
    """That of the means over rings, in which most of the scene's own lines cancel."""


class Spectrum:
    """`lossy` says that compression has shaped the floor, which then falls with the frequency."""

    def __init__(self, picture: Tensor, noise_level: float, usable: Mask | None = None, lossy: bool = False) -> None:
        self._side = side = spectrum_side(picture)
        up, right = np.meshgrid(-np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
        radius = np.hypot(up, right)
        self._band = band = (radius > 2.5 / side) & (radius < 0.4)
        up, right, radius = up[band], right[band], radius[band]
        spectra, floor = patch_spectra(picture, side, usable)[:, band] + 1e-12, max(noise_level, 1e-3) ** 2
        # In a picture with few edges, the mean of all patches has too little above the noise to tell.
        richest = np.argsort(-spectra[:, radius < 0.1].sum(axis=1))
        for count in (len(spectra), max(8, len(spectra) // 30)):
            power = spectra[richest[:count]].mean(axis=0)
            self._telling = np.median(power[radius < 0.1]) >= 10 * floor
            if self._telling:
                break
        self._ring, self._radius, self._spectra = np.rint(side * radius).astype(int), radius, spectra
        angle, ones = np.arctan2(up, right), np.ones_like(radius)
        waves = (wave(n * angle) for n in (2, 4) for wave in (np.cos, np.sin))
        self._scene = np.stack([ones, -np.log(10 * radius), *waves], axis=1)
        self._floor = np.stack([ones, 0.25 - radius][: 1 + lossy], axis=1)
        self._spread = -4 * np.pi**2 * np.stack([right**2, 2 * right * up, up**2], axis=1)
        self._usual = math.log(power[radius < 0.12].mean()), math.log(floor)
        self._power, self._weight = np.log(power), 1 / radius / np.linalg.norm(1 / radius)  # each octave counts alike

    def gaussian(self, slanted: bool = True, power: Array | None = None) -> Fit:
        """A covariance Σ passes exp(−4π² fᵀΣf). `power` stands in for the logarithm of the picture's own."""
        if not self._telling:
            return Fit(NO_BLUR)
        free = np.eye(3) if slanted else np.array([[1.0], [0.0], [1.0]])
        starts = ([variance, 0.0, variance][: free.shape[1]] for variance in (1.0, 6.0))
        fit = min((self._fit(0.0, self._spread @ free, start, power) for start in starts), key=lambda fit: fit.cost)
        xx, xy, yy = free @ fit.x[6 : 6 + free.shape[1]]
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        # Overestimating rings, so leave the picture the softness of a sharp one, and a little more.
        across, along = (0.97 * np.sqrt(np.clip(variances - 0.3**2, 0.1, 36))).tolist()
        std, degrees = math.sqrt(along * across), math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180
        name = f"gaussian:{std:.2f}" if along < 1.2 * across else f"gaussian:{along:.2f},{across:.2f},{degrees:.0f}"
        return self._summary(NO_BLUR if variances.mean() < _SHARP**2 else name, std, fit)

    def sharpest_size(self, std: float) -> float:
        """The softness of the patches that keep most of the detail which a softness of about `std` takes."""
        reach, floor = self._radius * min(std, 2.5), math.exp(self._usual[1])
        coarse, fine = (self._spectra[:, band].mean(axis=1) for band in (reach < 0.13, (reach > 0.19) & (reach < 0.32)))
        sharpest = np.argsort((floor - fine) / (coarse + 30 * floor))[: max(8, len(fine) // _SHARPEST_SHARE)]
        return self.gaussian(slanted=False, power=np.log(self._spectra[sharpest].mean(axis=0))).size

    def disk(self) -> Fit:
        """The rings where a disk passes nothing give the misfit many minima in the radius."""

        def misfit(radius: float) -> float:
            return self.misfit(disk(radius))

        best = min(np.geomspace(*_RADII, 18), key=misfit)
        best = min(best * np.linspace(0.92, 1.08, 11), key=misfit)
        return self._summary(f"disk:{best:.2f}", best, self._fit_under(disk(best)))

    def motion(self) -> str:
        """The likeliest straight smear. It leaves stripes in the spectrum, so a dip in the cepstrum at its length."""
        left = np.zeros(self._band.shape)
        left[self._band] = -self._fit(0.0, self._spread, [1.0, 0.0, 1.0]).fun[: len(self._ring)]
        down, right = np.meshgrid(*[np.fft.fftfreq(self._side, 1 / self._side)] * 2, indexing="ij")
        dip = (np.fft.irfft2(left, down.shape) * (np.hypot(down, right) >= 4)).argmin()
        length, degrees = (
            math.hypot(down.flat[dip], right.flat[dip]),
            math.degrees(math.atan2(-down.flat[dip], right.flat[dip])),
        )
        for step in (0.6, 0.2):  # in pixels at the smear's end
            steps = step * np.arange(-2, 3)
            length = min(length + steps, key=lambda length: self.misfit(motion(length, degrees)))
            degrees = min(degrees + np.degrees(steps / length), key=lambda angle: self.misfit(motion(length, angle)))
        return f"motion:{length:.1f},{degrees % 180:.1f}"

    def misfit(self, kernel: Kernel) -> float:
        return self._fit_under(kernel).cost

    def _fit_under(self, kernel: Kernel) -> OptimizeResult:
        side, reach = self._side, len(kernel) - 1
        own = np.pad(signal.correlate(kernel, kernel), side)[reach + 1 : -reach - 1, reach + 1 : -reach - 1]
        passed = transfer(own * self._leakage, (side, side)).real[self._band] / kernel.sum() ** 2
        return self._fit(np.log(passed.clip(1e-7)), self._spread[:, :0], [])

    @cached_property
    def _leakage(self) -> Array:
        weights = taper(self._side)
        return signal.correlate(weights, weights) / (weights**2).sum()

    def _summary(self, name: str, size: float, fit: OptimizeResult) -> Fit:
        sums, weights = (np.bincount(self._ring, self._weight * v) for v in (fit.fun[: len(self._ring)], self._weight))
        return Fit(name, size, fit.cost, float((sums**2 / (weights + 1e-12)).sum() / 2))

    def _fit(
        self, passed: Array | float, terms: Array, start: list[float], power: Array | None = None
    ) -> OptimizeResult:
        """The blur's logarithm is `passed`, plus a free combination of `terms`."""
        design, seen = np.hstack([self._scene, terms]), self._power if power is None else power
        split = design.shape[1]
        usual = np.array([self._usual[0], 2.3, 0, 0, 0, 0, *start, self._usual[1], 0][: split + self._floor.shape[1]])
        prior = np.eye(len(usual))[[1, split]] * [[0.1], [0.05]]  # on the scene's slope, and on the floor

        def parts(values: Array) -> tuple[Array, Array]:
            floor = self._floor @ values[split:]
            return np.logaddexp(design @ values[:split] + passed, floor), floor

        def misfit(values: Array) -> Array:
            return np.append(self._weight * (parts(values)[0] - seen), prior @ (values - usual))

        def slopes(values: Array) -> Array:
            model, floor = parts(values)
            share = np.exp(floor - model)[:, None]
            return np.vstack([self._weight[:, None] * np.hstack([(1 - share) * design, share * self._floor]), prior])

        return least_squares(misfit, usual, slopes, method="lm")

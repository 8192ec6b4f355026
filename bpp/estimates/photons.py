"""Photon noise: how the variance follows the brightness."""

import math
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from bpp.estimates.sampling import Array, sample_patches
from bpp.problem.noise.poisson import Counts

SIDE, _MOST_PATCHES = 8, 30_000
_LEAST_PATCHES = 12
"""In a bin of brightness."""
_LEAST_RISE, _MOST_MISFIT, _MOST_COLOURING = 2.0, 0.12, 1.6
_SHARES = np.convolve([math.comb(4, k) ** 2 / math.comb(8, 4) for k in range(5)], np.ones(SIDE - 4) / (SIDE - 4))
"""What each row or column of a patch adds to the power of its fourth differences."""
_FAR = 100
"""Where the variance does not rise, it is taken to vanish this many deviations below, which is Gaussian noise."""


class Photons:
    """A C×H×W picture's variance in bins of brightness. Patches with NaN, or that saturate, do not count."""

    def __init__(self, picture: Tensor) -> None:
        patches = (
            sample_patches(picture, SIDE, _MOST_PATCHES, 3)
            if min(picture.shape[1:]) >= SIDE
            else np.empty((0, SIDE, SIDE))
        )
        patches = patches.reshape(-1, SIDE, SIDE)
        patches = patches[np.isfinite(patches).all(axis=(1, 2))]
        if len(patches):
            patches = patches[(patches == patches.max()).sum(axis=(1, 2)) < 2]
        self._patches, self._brightness = patches, patches.mean(axis=(1, 2))
        # The finest detail is nearly all noise, even on a star. The next tells whether that noise is white.
        fine, coarse = _power(patches, 4), _power(patches, 1)
        every = self._bins()
        bins = [members for members in every if _mean(fine[members]) > 0]
        centres = np.einsum("nij,i,j->n", patches, _SHARES, _SHARES)
        self._means = np.array([centres[members].mean() for members in bins])
        self._variances = np.array([_mean(fine[members]) for members in bins])
        self._weights = np.sqrt([min(len(members), 500) for members in bins])

        def colouring(groups: list[np.ndarray], share: float) -> float:
            ratios = [_mean(coarse[members]) / power if (power := _mean(fine[members])) else 1.0 for members in groups]
            return float(np.quantile(np.repeat(ratios, [len(group) for group in groups]), share)) if bins else 1.0

        # The scene raises this ratio too, but not at every brightness, and hardly where it is flat.
        self._colouring, relief = colouring(every, 0.25), _relief(patches)
        flat = [members[relief[members] <= np.quantile(relief[members], 0.25)] for members in every]
        # A scanning detector's correlation ρ between neighbours takes ρ from `coarse`, and 1.6 ρ from `fine`.
        self._variances *= min(max(colouring(flat, 0.5), 1) ** (1.6 / 0.6), _MOST_COLOURING)

    @property
    def measurable(self) -> bool:
        return len(self._means) > 0

    def is_convincing(self) -> bool:
        """Whether the noise is white, and its variance at least doubles along a straight line."""
        if len(self._means) < 4 or self._colouring > _MOST_COLOURING:
            return False
        gain, zero = self._line(None, None)
        fitted = gain * (self._means - zero)
        misfit = np.average(np.abs(self._errors(fitted)), weights=self._weights**2)
        return bool(fitted.max() > _LEAST_RISE * fitted.min() and misfit < _MOST_MISFIT)

    def counts(self, gain: float | None, offset: float | None, read_noise: float | None) -> Counts:
        """With estimates for those that are None."""
        if offset is not None and read_noise is not None:
            excess = np.average(self._variances - read_noise**2, weights=self._weights**2)
            light = np.average(self._means - offset, weights=self._weights**2)
            least = math.sqrt(self._variances.mean()) / _FAR
            return Counts(gain or (max(float(excess / light), least) if light > 0 else least), offset, read_noise)
        slope, zero = self._line(gain, None)
        if read_noise is not None:
            return Counts(slope, zero + read_noise**2 / slope, read_noise)
        if offset is None:
            offset = self._offset(slope, zero)
        elif offset < zero:
            slope, zero = self._line(gain, offset)
        return Counts(slope, offset, math.sqrt(slope * max(0.0, offset - zero)))

    def _bins(self) -> list[np.ndarray]:
        """The darkest and the brightest patches are few and tell most, so the bins are finer towards both ends."""
        order, count = np.argsort(self._brightness, kind="stable"), len(self._brightness)
        shares = 1 / (1 + np.exp(-np.linspace(-3, 6, 16)))
        edges = [0]
        for edge in (count * shares).astype(int):
            edges += [edge] if min(edge - edges[-1], count - edge) >= _LEAST_PATCHES else []
        return [order[first:stop] for first, stop in pairwise([*edges, count]) if stop > first]

    def _line(self, gain: float | None, zero: float | None) -> tuple[float, float]:
        """Variance = gain × (brightness − zero). Errors count relatively, and bins far from the line count less."""
        means, variances, darkest = self._means, self._variances, float(self._means.min())
        weights = self._weights / (variances + self._least)
        flat = math.sqrt(np.median(variances)) / _FAR
        for _ in range(5):
            centre, typical = (float(np.average(values, weights=weights**2)) for values in (means, variances))
            along, up = (means - centre, variances - typical) if zero is None else (means - zero, variances)
            slope = gain or max(flat, float((weights**2 * along) @ up / max((weights**2 * along) @ along, 1e-300)))
            crossing = min(centre - typical / slope, darkest) if zero is None else zero
            fitted = (slope * (means - crossing)).clip(0)
            weights = self._weights / (fitted + self._least) / np.hypot(1, self._errors(fitted) / 0.2)
        return slope, crossing

    @property
    def _least(self) -> float:
        """Variances far under this count alike, or the darkest bin would decide everything."""
        return float(np.median(self._variances)) / 10

    def _errors(self, fitted: Array) -> Array:
        return np.log((self._variances + self._least) / (fitted + self._least))

    def _offset(self, gain: float, zero: float) -> float:
        """Read noise adds variance but no skew, so the darkest parts' third cumulant is gain² × (mean − offset).

        Too high an offset would cut off real light, so two standard errors are taken off. It is negative only if
        some value is.
        """
        dark = self._patches[self._brightness <= np.quantile(self._brightness, 0.25)]
        rest = (dark - ndimage.uniform_filter(dark, (1, 3, 3)))[:, 1:-1, 1:-1] * 9 / 8
        light = np.mean(rest**3) * 64 / 63 + 2 * np.std(rest**3) / math.sqrt(9 * len(dark))
        offset = min(float(dark.mean() - max(light, 0) / gain**2), float(self._means.min()))
        return max(zero, offset, 0.0 if dark.min() >= 0 else -math.inf)


def _power(patches: Array, order: int) -> Array:
    """In the differences of this order, down and across. White noise gives its variance."""
    differences = np.diff(np.diff(patches, order, axis=1), order, axis=2)
    return np.mean(differences**2, axis=(1, 2)) / math.comb(2 * order, order) ** 2


def _relief(patches: Array) -> Array:
    """The power in the three lowest frequencies of each axis, of which the differences hold next to nothing."""
    lowest = fft.dct(np.eye(SIDE), norm="ortho", axis=0)[:3]
    return ((lowest @ patches @ lowest.T).reshape(-1, 9)[:, 1:] ** 2).sum(axis=1)


def _mean(values: Array) -> float:
    """Without the few that an edge or a hot pixel has raised."""
    return float(values[values <= 10 * np.abs(values).mean()].mean())

"""Reading the noise from the image itself.

The noise network reads it from whole patches. Where there are none, or the noise is of a kind that the network has not
seen, a median of differences between neighbours stands in, which takes the noise to be white.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from bpp.estimates.networks import turned
from bpp.estimates.noise_network import BAND_EDGES, BANDS, GROUP, PATCH, NoiseNetwork, amplitude, opponent_colours
from bpp.estimates.preview import wiener_filter
from bpp.estimates.sampling import Array, sample_patches, transfer
from bpp.operators.interpolation import fill_holes
from bpp.operators.kernels import Kernel
from bpp.problem.noise.model import Noise
from bpp.runtime.storage import thinned
from bpp.runtime.tensors import no_gradients

_PATCHES = 128
"""The most that are read, so that the time does not grow with the image."""
_MOST_HOLES = 0.02
"""The share of a patch that may be interpolated."""
_WHITE = (1.25, 1.5)
"""On simulated white noise, the level is read at up to the first of these times the standard deviation."""
_LEAST_SAMPLES = 30
"""The median of fewer differences is wrong by over a fifth."""

_BAND_OF = np.digitize(np.hypot(fft.fftfreq(PATCH)[:, None], fft.rfftfreq(PATCH)), BAND_EDGES[1:-1], right=True)


@dataclass(frozen=True)
class NoiseReading:
    """White noise has its standard deviation in every entry."""

    level: float
    """The level of white noise that is as hard to remove."""
    bands: Array
    """2×4: the amplitude in each octave, in the luminance and in the colour differences."""
    clean: float = 0.0
    """The probability that the image has no noise after all, and that what was read is its texture."""

    @classmethod
    def white(cls, level: float) -> "NoiseReading":
        return cls(level, np.full((2, BANDS), level))

    @property
    def deviation(self) -> float:
        """The noise's standard deviation."""
        return math.sqrt((np.average(self.bands**2, axis=0, weights=(1, 2))[_BAND_OF]).mean())

    @property
    def is_white(self) -> bool:
        return self.level <= _WHITE[1] * self.deviation

    @property
    def for_denoiser(self) -> float:
        """`level`, which gives way to the standard deviation where the noise is white, since that is read better."""
        if not self.is_white or self.level <= self.deviation:
            return self.level
        return self.deviation * float(np.interp(self.level / self.deviation, _WHITE, (1, _WHITE[1])))

    def grey_level(self, channels: int) -> float:
        """In the mean of the channels, from 1/8 to 1/4 cycles a pixel, which is where most blurs cut off."""
        return float(self.bands[0, -2]) / math.sqrt(channels)

    def amplified(self, kernel: Kernel) -> float:
        """The luminance's amplitude, at the frequencies that undoing this blur amplifies most."""
        grid = (PATCH, PATCH)
        gains = np.abs(wiener_filter(transfer(kernel, grid), self.bands[0, -2], grid)) ** 2
        return math.sqrt(np.average(self.bands[0, _BAND_OF] ** 2, weights=gains))


def read_noise(image: Tensor, model: type[Noise], seen: Tensor | None = None) -> NoiseReading | None:
    """Of a C×H×W image with white at about 1. None if it has too few neighbouring pixels to tell."""
    if not model.least_squares or min(image.shape[1:]) < PATCH // 4:
        return _from_differences(image, model, seen)
    patches = _patches(image)
    if seen is not None:
        known = _patches(seen) > 0
        if not (whole := known.mean(axis=(1, 2, 3)) >= 1 - _MOST_HOLES).any():
            return _from_differences(image, model, seen)
        pairs = zip(torch.from_numpy(patches[whole]), torch.from_numpy(known[whole]), strict=True)
        patches = np.stack([fill_holes(*pair).numpy() for pair in pairs])
    patches = patches[np.ptp(patches, axis=(2, 3)).any(axis=1)]  # one colour says nothing
    if not len(patches):
        return NoiseReading.white(0.0)
    # Each group has patches from all over the image. If there are few, they come again, turned in other ways.
    random = np.random.default_rng(0)
    count = min(_PATCHES, 8 * len(patches))
    order = np.concatenate([random.permutation(len(patches)) for _ in range(8)])[:count]
    planes = np.array([turned(patches[index], way) for way, index in enumerate(order)], np.float32)
    with no_gradients():
        reading = NoiseNetwork.bundled()(opponent_colours(torch.from_numpy(planes)).unflatten(0, (-1, GROUP)))
    level, bands = (np.median(amplitude(values).double().numpy(), axis=0) for values in (reading.level, reading.noise))
    return NoiseReading(float(level), bands, reading.clean.mean().sigmoid().item())


def _patches(image: Tensor) -> Array:
    """An image that is narrower than a patch is mirrored out to one."""
    side = min(PATCH, *image.shape[1:])
    patches = sample_patches(image, side, most=_PATCHES, stride=side // 2 | 1)
    return np.pad(patches, [(0, 0), (0, 0), *[(0, PATCH - side)] * 2], mode="symmetric")


def _from_differences(image: Tensor, model: type[Noise], seen: Tensor | None) -> NoiseReading | None:
    """From a − b − c + d in cells of 2×2 pixels, or of 1×4 in a single line. A smooth scene cancels in either."""
    side = min(8, *image.shape[1:])
    if side == 1:
        line = thinned(image if seen is None else image.where(seen, torch.nan)).flatten(1).cpu().numpy()
        cells = line[:, :-3] - line[:, 1:-2] - line[:, 2:-1] + line[:, 3:]
    else:
        patches = sample_patches(image, side, _PATCHES**2, side - 1)
        if seen is not None:
            patches = np.where(sample_patches(seen, side, _PATCHES**2, side - 1), patches, np.nan)
        cells = np.diff(np.diff(patches, axis=2), axis=3)
        if len(image) > 1 and model.least_squares:  # the colours share most of the scene's detail
            cells = np.diff(cells, axis=1) / math.sqrt(2)
    cells = np.abs(cells[np.isfinite(cells)])
    return NoiseReading.white(float(np.median(cells)) / model.cell_median) if cells.size >= _LEAST_SAMPLES else None

"""What short fits to a volume's brightest column tell: its white, the better of two PSFs, and its even background.

The candidates and margins were chosen on drawn specimens under exact, apodised and aberrated PSFs.
"""

import math
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.operators.base import Operator
from bpp.operators.kernels import Blur, Kernel
from bpp.operators.mask import Mask
from bpp.operators.psf import resampled
from bpp.operators.volume import VolumeBlur
from bpp.prior.architecture import GRID
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.model import Noise
from bpp.problem.noise.poisson import Poisson
from bpp.problem.problem import Problem
from bpp.problem.units import Units
from bpp.runtime.storage import in_strips, thinned

OFFSET_DOUBT = 0.05
"""The share of the mean light by which an estimated offset or background may be too high."""
_SIDE, _STEPS = 96, 60
"""The column's width, and the steps of each fit."""
_BINNED_SIDE = 48
"""Candidates differ in their haze, which is smooth. So a wider column than this is binned to compare them."""
_USUAL_WHITE = 25.0
"""What the fits take for white, in multiples of the mean light."""
_BEYOND_WHITE = 1e-3
"""The share of a fit's voxels that are brighter than white."""
_EXACTNESS = 0.01
"""No PSF is better than this share of the mean light, so that much noise is assumed even where there is none."""
_CLEARLY_BETTER = 0.95
"""The alternative PSF is taken if it leaves less than this share of the other's misfit."""
_BACKGROUNDS = (0.9, 0.75, 0.55, 0.3)
"""The candidates, as shares of the mean of the darkest patch of any plane, less the doubt."""
_PATCH = 12
"""The side of those patches."""
_MOST_MISFIT = 1.25
"""A background may raise the misfit by this factor. Even the true one raises it, as it leaves a fit less room."""


def volume_noise(units: Units, measured: Tensor, binned: int = 1) -> Noise:
    """On the working scale, with the PSF's own error counted in. Each voxel is the mean of `binned`² measured ones."""
    error = _EXACTNESS * max(thinned(measured).mean().item(), torch.finfo(torch.float32).eps)
    level = math.hypot(units.level / binned, error)
    if not units.counts:
        return Gaussian(level)
    counts = units.counts.within(units.black, units.span)
    read_noise = math.hypot(counts.read_noise / binned, error)
    return Poisson(level, replace(counts, gain=counts.gain / binned**2, read_noise=read_noise))


class Trials:
    """`measured` is 1×Z×Y×X on the working scale of `units`, with no light at 0. Only its `seen` voxels count."""

    def __init__(self, measured: Tensor, seen: Tensor | None, units: Units) -> None:
        sides = [min(_SIDE, side) for side in measured.shape[2:]]
        light = F.avg_pool2d(in_strips(lambda part: part.amax(1).square(), measured), sides, GRID)[0]
        top, left = (GRID * int(at) for at in np.unravel_index(int(light.argmax()), light.shape))
        place = np.s_[:, :, top : top + sides[0], left : left + sides[1]]
        self._measured, self._units, self._column = measured, units, measured[place]
        self._mean = thinned(measured).mean().item()
        self._seen, self._binned = None if seen is None else seen[place], math.ceil(min(sides) / _BINNED_SIDE)

    def better_of(self, blur: Blur) -> Blur:
        """The blur or its alternative, whichever explains the measurements with a scene that is nowhere negative."""
        other = blur.alternative
        if other and self._misfit(other.kernel, 0.0) < _CLEARLY_BETTER * self._misfit(blur.kernel, 0.0):
            return other
        return replace(blur, alternative=None)

    def white(self, psf: Kernel) -> float:
        """Gathering the light from out of focus makes a structure many times as bright as any measurement."""
        operator = _operator(psf, self._column, self._seen)
        problem = Problem(operator, self._column, volume_noise(self._units, self._measured))
        fit = operator.crop(problem.volume_start(_STEPS, _USUAL_WHITE)).cpu().numpy()
        return max(1.0, float(f"{np.quantile(fit, 1 - _BEYOND_WHITE):.2g}"))  # rounded, so that all processes agree

    def background(self, psf: Kernel) -> float:
        """The highest even level that the scene can lie above, as from a glowing medium or an offset that was missed.

        Without this bound, the solver digs a dark rim into the background round each bright object. Dark
        objects on a bright ground, as under a negative stain, get none: they are darker than any measurement shows.
        """
        patch = [min(_PATCH, side) for side in self._measured.shape[2:]]
        means = torch.cat([F.avg_pool2d(plane, patch) for plane in self._measured.unbind(1)])
        darkest = means.min().item() - OFFSET_DOUBT * self._mean
        if darkest <= 0 or means.max() - means.median() < means.median() - means.min():
            return 0.0
        most = _MOST_MISFIT * self._misfit(psf, 0.0)
        levels = (float(f"{share * darkest:.3g}") for share in _BACKGROUNDS)
        return next((level for level in levels if self._misfit(psf, level) <= most), 0.0)

    def _misfit(self, psf: Kernel, background: float) -> float:
        """The squares of a fit's residual, each weighted by its noise."""
        binned = self._binned
        column = F.avg_pool2d(self._column, binned)
        seen = None if self._seen is None else F.avg_pool2d(self._seen.float(), binned) == 1
        operator = _operator(resampled(psf, (1, binned, binned)).clip(0), column, seen)
        noise = volume_noise(self._units, column, binned)
        white = _USUAL_WHITE * max(self._mean, noise.level)
        predicted = operator.apply(Problem(operator, column, noise, background=background).volume_start(_STEPS, white))
        squares = (predicted - column).square() * noise.weight(predicted)
        return (squares if seen is None else squares[seen]).sum().item()


def _operator(psf: Kernel, measured: Tensor, seen: Tensor | None) -> Operator:
    blur = VolumeBlur(psf, measured.shape)
    return blur if seen is None else Mask(seen) @ blur

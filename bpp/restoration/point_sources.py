"""A second layer of the scene, for stars: b = A (x + p) + noise, with p ≥ 0 at each compact source.

Each is a point, or a small Gaussian if it is clearly wider than the PSF, as a far galaxy is.
The prior has seen nothing like them. And a PSF is only right to a few per cent, which under a bright star is many times
the noise, so fitting it exactly would set the star in rings. So p is fitted without the prior, and the PSF's error
counts in the variance of each pixel that it lights. The solver gets the rest as far as that variance lets it be
trusted. What it does not get comes back as it was measured, so no light is lost.

p is shown at a finite resolution, since the data do not tell a point from a slightly wider source (Magain, Courbin and
Sohy, 1998): as a narrow core, on a share of the PSF's own halo.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Array, Plane
from bpp.estimates.stars import PSF_ERROR, Stars, peak_filter
from bpp.operators.convolution import Convolution
from bpp.operators.interpolation import fill_holes
from bpp.operators.kernels import cubic
from bpp.problem.problem import Problem
from bpp.restoration.corrections import Correction
from bpp.runtime.storage import in_strips, new_like

_STEPS, _DAMPING = 6, 0.7
"""Of the fit of the fluxes. The steps are short enough for the part of a field that is sharper than its mean."""
_DIFFUSIONS = 12
_BRIGHT = 0.9
"""The prior does well by a source that is wider than a point, until the PSF's error is this share of its variance."""
_BRIGHTEST = 2.0
"""The prior is not given more than so many times its white."""
_HALO = 2 * PSF_ERROR
"""The share of a star's light that stays in its halo. That covers the PSF's error, so the halo has no dark ring."""
_DEEPENING = 1.5
"""A dip below the sky, such as a dust lane, may become so many times as deep. It was chosen on simulated galaxies."""
_CORE_WIDTH, _NARROWEST = 0.45, 0.4
"""The core's standard deviation as a share of the PSF's, and the least in pixels that still shows its position."""
_SIZES = np.array([0, 0.5, 0.75, 1, 1.5])
"""The standard deviations that a source is tried at, as shares of the PSF's. Under the second, it is a point."""


class PointSources(Correction):
    """The problem loses the light of the `stars`, and the result gets it back. `blur` is A without any mask."""

    def __init__(self, stars: Stars, blur: Convolution) -> None:
        self._stars, self._blur = stars, blur
        peak = ndimage.center_of_mass(blur.kernel**2)
        self._places = blur.scale * stars.places + np.subtract([axis.anchor for axis in blur.axes], peak)
        """In x."""

    def before(self, problem: Problem) -> Problem:
        self._measured, self._noise = problem.measured, problem.noise
        self._sizes = self._fitted_sizes()
        self._fluxes = self._fitted_fluxes(self._sizes)
        is_bright = self._at_peaks(self._doubt(self._light(self._fluxes, self._sizes))).max(axis=0) > _BRIGHT
        self._fluxes *= is_bright | (self._sizes == 0)
        light = self._light(self._fluxes, self._sizes)
        doubt = self._doubt(light)
        rest = in_strips(torch.sub, self._measured, light)
        # Each measurement gives way to the mean of its neighbours as far as it is in doubt.
        smooth, width = fill_holes(rest, in_strips(lambda part: part < 1 / 2, doubt)), self._stars.width
        for _ in range(_DIFFUSIONS):
            around = self._filtered(smooth, partial(ndimage.gaussian_filter, sigma=max(1, width)), 4 * max(1, width))
            smooth = in_strips(torch.lerp, rest, around, doubt)
        floor = self._blur.backproject(self._darkest())
        floor = floor if problem.floor is None else in_strips(torch.maximum, floor, problem.floor)
        return replace(problem, measured=smooth, floor=floor)

    def after(self, x: Tensor) -> Tensor:
        blur, noise, light = self._blur, self._noise, self._light(self._fluxes, self._sizes)
        left = blur.apply(x).neg_().add_(self._measured).sub_(light)
        halos = in_strips(
            lambda lit, doubt, part: (_HALO * lit + doubt * part).relu_(), light, self._doubt(light), left
        )

        def refit(measured: Tensor, lit: Tensor, halo: Tensor, part: Tensor) -> Tensor:
            missed = (part + _HALO * lit - halo) / (lit + noise.level / noise.weight(measured - lit) ** 0.5 / 2)
            return (1 - _HALO + missed) * (lit > 0)

        # What is still unexplained goes to the cores by a step of Richardson and Lucy's, which keeps the flux.
        growth = blur.scale**2 * blur.adjoint(in_strips(refit, self._measured, light, halos, left))
        shares = self._sampled(growth).clip(0)
        width = max(_CORE_WIDTH * self._stars.width * blur.scale, _NARROWEST)
        cores = self._drawn(shares * self._fluxes, np.maximum(self._sizes, width))
        return cores.add_(x).add_(blur.backproject(halos).clamp_(min=0))

    def _fitted_sizes(self) -> Array:
        """N: each source's own standard deviation in x, at which its peak looks as it was measured at two scales."""

        def bluntness(picture: Tensor) -> Array:
            fine, coarse = (self._sharpness(picture, factor).sum(axis=0) for factor in (1, 2))
            return coarse / fine.clip(np.finfo(np.float32).tiny)

        sizes, points = _SIZES * self._stars.width * self._blur.scale, np.zeros(len(self._stars))
        fluxes = self._fitted_fluxes(points, steps=0)
        tried = np.maximum.accumulate([bluntness(self._light(fluxes, points + size)) for size in sizes])
        found = np.array([np.interp(*own, sizes) for own in zip(bluntness(self._measured), tried.T, strict=True)])
        return found * (found >= max(sizes[1], _NARROWEST))

    def _fitted_fluxes(self, sizes: Array, steps: int = _STEPS) -> Array:
        """C×N: those that make each peak as sharp as it was measured."""
        width, wanted = self._stars.width * self._blur.scale, self._sharpness(self._measured)
        # A unit of flux adds about this much to the sharpness of its own peak.
        response = peak_filter(np.pad(self._blur.kernel, self._stars.radius), width)
        own = np.interp(sizes, _SIZES * width, [ndimage.gaussian_filter(response, s * width).max() for s in _SIZES])
        fluxes = wanted.clip(0) / own
        for _ in range(steps):
            fluxes = (fluxes + _DAMPING * (wanted - self._sharpness(self._light(fluxes, sizes))) / own).clip(0)
        return fluxes

    def _sharpness(self, picture: Tensor, factor: float = 1) -> Array:
        """C×N: the `peak_filter` for so many times the PSF's width, at each source among the measurements."""
        width = factor * self._stars.width
        return self._at_peaks(self._filtered(picture, partial(peak_filter, width=width), 6 * width))

    def _at_peaks(self, picture: Tensor) -> Array:
        rows, columns = self._stars.pixels.clip(0, np.subtract(picture.shape[1:], 1)).T
        return picture.cpu().numpy()[:, rows, columns].astype(np.float64)

    def _light(self, fluxes: Array, sizes: Array) -> Tensor:
        """A p."""
        return self._blur.apply(self._drawn(fluxes, sizes)).clamp_(min=0)

    def _doubt(self, light: Tensor) -> Tensor:
        """The share of each measurement's variance that is the PSF's error on points, or on what is too bright."""
        width, noise = self._stars.width, self._noise
        bright = in_strips(lambda own, measured: own.maximum(measured - _BRIGHTEST), light, self._measured)
        spread = self._filtered(bright, partial(ndimage.gaussian_filter, sigma=width), 4 * width)

        def doubt(own: Tensor, near: Tensor, measured: Tensor) -> Tensor:
            error = (PSF_ERROR * (own + near)) ** 2 * noise.weight(measured - own)
            return error / (error + noise.level**2)

        return in_strips(doubt, bright, spread, self._measured)

    def _darkest(self) -> Tensor:
        """A source only adds light. So the scene is not darker than the sky round it, unless it was measured so."""
        radius, noise, measured = self._stars.radius, self._noise, self._measured
        sky = self._filtered(measured, partial(ndimage.median_filter, size=2 * radius + 1), radius)
        # The sky is taken off first, or the low side of a galaxy's slope would pass for a dip.
        dip = self._filtered(in_strips(torch.sub, sky, measured), partial(ndimage.maximum_filter, size=3), 1)
        return in_strips(
            lambda sky, dip: sky - (_DEEPENING * dip).clamp(min=2 * noise.level / noise.weight(sky) ** 0.5), sky, dip
        )

    def _drawn(self, fluxes: Array, sizes: Array) -> Tensor:
        """A picture like x, in which each source has this standard deviation."""
        picture = new_like(self._measured, (len(fluxes), *self._blur.domain))
        index, weights = self._footprints(sizes)
        values = torch.from_numpy((fluxes[..., None] * weights).reshape(len(fluxes), -1))
        picture.flatten(1).index_add_(1, torch.from_numpy(index.ravel()).to(picture.device), values.to(picture))
        return picture

    def _sampled(self, picture: Tensor) -> Array:
        """C×N: the values of a picture like x at the stars. It is the adjoint of drawing them."""
        index, weights = self._footprints(self._sizes)
        return np.asarray((picture.flatten(1).cpu().numpy()[:, index] * weights).sum(axis=-1))

    def _footprints(self, sizes: Array) -> tuple[NDArray[np.int64], Array]:
        """For each source, the flat indices of the pixels that it covers in x, and its share in each.

        A point is put between the pixels by cubic interpolation.
        """
        reach, sizes = max(2, math.ceil(3 * sizes.max())), sizes[:, None, None]
        pixels = np.floor(self._places)[..., None] + np.arange(1 - reach, reach + 1)
        away = pixels - self._places[..., None]
        weights = np.where(sizes > 0, np.exp(-0.5 * (away / sizes.clip(_NARROWEST)) ** 2), cubic(away))
        weights /= weights.sum(axis=-1, keepdims=True)
        pixels = pixels.astype(int).clip(0, np.subtract(self._blur.domain, 1)[:, None])
        index = pixels[:, 0, :, None] * self._blur.domain[1] + pixels[:, 1, None]
        return index.reshape(len(index), -1), (weights[:, 0, :, None] * weights[:, 1, None]).reshape(len(index), -1)

    @staticmethod
    def _filtered(picture: Tensor, function: Callable[[Plane], Plane], reach: float) -> Tensor:
        def planes(part: Tensor) -> Tensor:
            return torch.from_numpy(np.stack([function(plane) for plane in part.cpu().numpy()])).to(part)

        return in_strips(planes, picture, reach=math.ceil(reach) + 1)

"""Finding a kernel of any shape, from coarse to fine.

Each round guesses the scene's main edges under the current kernel, and fits the kernel to them (Cho and Lee, 2009).
The guess penalises the count of non-zero gradients (Xu, Zheng and Jia, 2013). For text it also penalises the count of
pixels that differ from the paper (Pan and others, 2014).

The numbers here were chosen on simulated shake, for the best result of the three `SEARCHES` together.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from bpp.estimates.crop import Crop, gradients, gradients_adjoint, periodic, roughness
from bpp.estimates.light import GAMMA
from bpp.estimates.sampling import Plane, transfer
from bpp.operators.kernels import Kernel, trimmed


class Search(NamedTuple):
    """The settings of one search. Each setting fails on some scenes, but seldom on those where another does."""

    first_penalty: float
    """On each non-zero gradient. A low one takes ghosts for edges, and a high one misses faint trails."""
    edge_share: float
    """The share of the pixels, those with the strongest gradients, that the kernel is fitted to."""
    ridge: float
    """The penalty on the kernel's squared entries, and on their squared differences."""
    ink: float = 0.0
    """The weight that draws pixels to the commonest brightness, which on a page is the paper's."""
    in_light: bool = False
    """Whether it takes the shake to have come before a camera's gamma curve."""


_BOLD = Search(first_penalty=0.15, edge_share=0.3, ridge=0.01, ink=0.1)
_CAREFUL = Search(first_penalty=0.02, edge_share=0.1, ridge=0.005)
SEARCHES = (_BOLD, _BOLD._replace(in_light=True), _CAREFUL)

_FIRST_SIDE, _ROUNDS = 5, 7
"""The kernel's side at the coarsest scale, and the rounds at each scale."""
_LAST_PENALTY, _NOISE_PENALTY = 3e-4, 10.0
"""The penalty falls to the first, plus the second times the noise's variance, so that no noise is taken for edges."""
_COUPLING_GROWTH, _LAST_COUPLING = 2.5, 5.0
"""Of the half-quadratic splitting."""
_FIT_STEPS = 25
_FAINT = 0.05
"""Entries under this share of the peak, and islands under this share of the sum, are the fit's noise."""


def find_shake(crop: Crop, window: int, search: Search, noise_level: float) -> Kernel:
    """A kernel of at most `window` pixels a side, which is odd. Without edges to tell by, it is no blur.

    `noise_level` is on the image's scale, and not the crop's.
    """
    if search.in_light:
        noise_level *= GAMMA * math.sqrt((crop.values.clip(0) ** (2 * GAMMA - 2)).mean())  # the curve's slope
        crop = crop.in_light
    scales = 1 + max(0, math.ceil(2 * math.log2(window / _FIRST_SIDE)))
    penalties = np.geomspace(search.first_penalty, _LAST_PENALTY, scales * _ROUNDS).reshape(scales, _ROUNDS)
    kernel = np.ones((1, 1))
    for scale in range(scales):
        factor = math.sqrt(2) ** (scale + 1 - scales)
        part, kernel = crop.reduced(factor), _enlarged(kernel, math.ceil(window * factor) | 1)
        grey = part.grey - crop.ground if search.ink else part.grey
        for penalty in (penalties[scale] + _NOISE_PENALTY * (factor * noise_level / crop.contrast) ** 2).tolist():
            fitted = _fit_kernel(_main_edges(grey, kernel, penalty, search.ink), part, kernel, search)
            kernel = _centred(_cleaned(fitted)) if fitted.any() else kernel
    return trimmed(kernel) if fitted.any() else np.ones((1, 1))


def _fit_kernel(scene: Plane, crop: Crop, kernel: Kernel, search: Search) -> Kernel:
    """From `kernel`, the non-negative one that best takes the scene's strongest gradients to the crop's."""
    side, reach = len(kernel), len(trimmed(kernel)) // 2 + 1
    # The scene is a poor guess wherever the kernel reaches the border, or pixels that it does not explain.
    sound = ndimage.minimum_filter(crop.usable, reach | 1)
    sound[:reach] = sound[-reach:] = sound[:, :reach] = sound[:, -reach:] = False
    if not sound.any():
        return np.zeros_like(kernel)
    edges = gradients(scene)[:, : len(sound), : sound.shape[1]]
    strength = edges[0] ** 2 + edges[1] ** 2
    edges *= sound & (strength > np.quantile(strength[sound][::3], 1 - search.edge_share))

    shape = tuple(fft.next_fast_len(length + side // 2, real=True) for length in sound.shape)
    sharp = fft.rfft2(edges, shape)
    soft = fft.irfft2(sharp * transfer(kernel, shape), shape)  # stands in for what is not usable
    seen = crop.usable[:-1, :-1] & crop.usable[1:, :-1] & crop.usable[:-1, 1:]
    np.copyto(soft[:, : len(seen), : seen.shape[1]], gradients(crop.grey)[:, :-1, :-1], where=seen)
    own = _lags(fft.irfft2((np.abs(sharp) ** 2).sum(axis=0), shape), side - 1)
    target = _lags(fft.irfft2((sharp.conj() * fft.rfft2(soft)).sum(axis=0), shape), side // 2)
    return _non_negative_solution(own, target, kernel, search.ridge) if own.max() > 1e-6 else np.zeros_like(kernel)


def _non_negative_solution(own: Plane, target: Plane, start: Kernel, ridge: float) -> Kernel:
    """Of the normal equations own ∗ kernel = target, with a ridge, by accelerated projected gradients."""
    side = len(start)
    grid = (fft.next_fast_len(2 * side - 1, real=True),) * 2
    power = transfer(own, grid).real + ridge * own.max() * (1 + 2 * roughness(grid))
    step = 1 / float(np.abs(power).max())
    ahead = kernel = start.astype(np.float32)
    for count in range(_FIT_STEPS):
        slope = fft.irfft2(fft.rfft2(ahead, grid) * power, grid)[:side, :side] - target
        kernel, last = np.maximum(ahead - step * slope, 0), kernel
        ahead = kernel + count / (count + 3) * (kernel - last)
    return kernel.astype(np.float64)


def _main_edges(grey: Plane, kernel: Kernel, penalty: float, ink: float) -> Plane:
    """Deconvolve under the penalty, by half-quadratic splitting. The result has a margin at the bottom and right."""
    scene = periodic(grey, len(trimmed(kernel)) + 4)
    blur, rough = transfer(kernel, scene.shape), roughness(scene.shape)
    fitted, passed = blur.conj() * fft.rfft2(scene), np.abs(blur) ** 2
    coupling = 2 * penalty
    while coupling < _LAST_COUPLING:
        edges = gradients(scene)
        edges *= edges[0] ** 2 + edges[1] ** 2 > penalty / coupling
        pull = gradients_adjoint(edges)
        if drawn := min(ink, coupling):  # the paper is at 0
            pull += drawn / coupling * scene * (scene**2 > max(penalty / coupling / 4, ink**2))
        spectrum = fft.rfft2(pull)
        spectrum *= coupling
        spectrum += fitted
        spectrum *= 1 / (passed + drawn + coupling * rough)
        scene = fft.irfft2(spectrum, scene.shape)
        coupling *= _COUPLING_GROWTH
    return scene


def _lags(correlation: Plane, radius: int) -> Plane:
    lags = np.arange(-radius, radius + 1)
    return correlation.take(lags, 0, mode="wrap").take(lags, 1, mode="wrap")


def _cleaned(kernel: Kernel) -> Kernel:
    kernel = kernel * (kernel > _FAINT * kernel.max())
    islands, _ = ndimage.label(ndimage.maximum_filter(kernel > 0, 2), np.ones((3, 3)))
    mass = np.bincount(islands.ravel(), kernel.ravel())
    kernel = kernel * (mass >= min(mass.max(), _FAINT * mass.sum()))[islands]
    return kernel / kernel.sum()


def _centred(kernel: Kernel) -> Kernel:
    """Its centre of mass in the middle, so that the result lies where the picture does."""
    moved = ndimage.shift(kernel, np.round(len(kernel) // 2 - np.array(ndimage.center_of_mass(kernel))), order=0)
    return moved / moved.sum() if moved.any() else kernel


def _enlarged(kernel: Kernel, side: int) -> Kernel:
    """By √2, about its centre, in a window of `side`."""
    zoom = math.sqrt(0.5)
    offset = len(kernel) // 2 - zoom * (side // 2)
    larger = ndimage.affine_transform(kernel, [zoom, zoom], offset, (side, side), order=1, mode="grid-constant")
    return larger / larger.sum() if larger.any() else np.pad([[1.0]], side // 2)

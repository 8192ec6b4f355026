"""Random blur kernels, and the errors that an estimate of one has."""

import math

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from bpp.operators import kernels
from bpp.operators.kernels import Kernel
from bpp.simulation.draws import log_uniform

SHARES = {"softness": 0.27, "defocus": 0.18, "shake": 0.47, "smear": 0.08}
"""How often a blurred photo has each kind of blur. A `smear` is a straight shake."""


def draw_blur(kind: str, random: Generator, longest: float = 40.0) -> Kernel:
    """A kernel of one of the kinds in `SHARES`, or of the kind `none`. A shake spans at most `longest` pixels."""
    if kind == "none":
        return np.ones((1, 1))
    if kind == "softness":
        std = log_uniform(0.9, 3.2, random)
        across = std * (random.uniform(0.4, 1) if random.random() < 0.25 else 1)
        kernel = kernels.gaussian(std, across, random.uniform(0, 180))
    elif kind == "defocus":
        kernel = kernels.disk(log_uniform(1.8, 7, random))
    elif kind == "smear":
        kernel = kernels.motion(log_uniform(5, longest, random), random.uniform(0, 180))
    else:
        kernel = shake(log_uniform(6, longest, random), random, lingering=max(0.0, random.uniform(-0.4, 1.2)))
    kernel = np.pad(kernel, len(kernel) // 2)  # with its centre of mass in the middle, it moves nothing on average
    kernel = ndimage.shift(kernel, np.round(len(kernel) // 2 - np.array(ndimage.center_of_mass(kernel))), order=0)
    return kernels.normalised(kernels.trimmed(kernel * (kernel > 1e-3 * kernel.max())))


def shake(extent: float, random: Generator, lingering: float = 0.0) -> Kernel:
    """The trace of a shaking camera, about `extent` pixels long: a path whose velocity wanders.

    The higher `lingering` is, the more of the exposure is spent at a few places, with faint trails between them.
    """
    steps = random.standard_normal((256, 2))
    velocity = ndimage.gaussian_filter1d(steps, random.uniform(8, 50), axis=0) + 0.04 * random.standard_normal(2)
    path = velocity.cumsum(axis=0)
    path = (path - path.mean(axis=0)) * extent / np.ptp(path, axis=0).max()
    offsets = np.arange(-math.ceil(extent) - 2, math.ceil(extent) + 3)
    width = random.uniform(0.4, 0.8)
    rows, columns = (np.exp(-0.5 * ((offsets - position[:, None]) / width) ** 2) for position in path.T)
    if lingering:
        rests = ndimage.gaussian_filter1d(random.standard_normal(len(path)), random.uniform(5, 25))
        rows *= np.exp(lingering * (rests / rests.std()).clip(-1.5, 2))[:, None]
    kernel = rows.T @ columns
    return kernels.normalised(kernel * (kernel > 0.01 * kernel.max()))


def misjudged(kernel: Kernel, random: Generator) -> Kernel:
    """The kernel a few per cent larger or smaller, and unevenly weighted, on the same support."""
    zoom, centre = np.exp(random.uniform(-0.08, 0.08, 2)), np.array(kernel.shape) // 2
    resized = ndimage.affine_transform(kernel, np.diag(zoom), centre * (1 - zoom), order=3, mode="grid-constant")
    uneven = np.exp(0.1 * random.standard_normal(kernel.shape))
    return kernels.normalised(np.where(kernel == 0, 0, (0.9 * resized + 0.1 * kernel) * uneven))


def damaged(kernel: Kernel, random: Generator) -> Kernel:
    """The kernel as a blind search might find it, well or badly: distorted, uneven, thinned and softened."""
    kernel, amount = np.pad(kernel, 3), random.uniform(0, 1)
    matrix, centre = np.eye(2) + random.normal(0, 0.12 * amount, (2, 2)), np.array(kernel.shape) // 2
    kernel = ndimage.affine_transform(kernel, matrix, centre - matrix @ centre, order=1)
    kernel *= np.exp(2 * amount * ndimage.gaussian_filter(random.standard_normal(kernel.shape), 1))
    kernel *= kernel >= random.uniform(0, 0.4 * amount) * kernel.max()
    return kernels.trimmed(kernels.normalised(ndimage.gaussian_filter(kernel, random.uniform(0, 0.6 * amount))))

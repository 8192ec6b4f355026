"""Random draws that the scenes and the camera share."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage

Planes = NDArray[np.float32]
"""C×H×W, with black at 0 and white at 1."""

T = TypeVar("T")


def log_uniform(low: float, high: float, random: Generator) -> float:
    """A number whose logarithm is drawn evenly, so that each doubling is as likely as the next."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def pick(shares: Mapping[T, float], random: Generator) -> T:
    """One of the keys, each as often as its share."""
    ends = np.cumsum(list(shares.values()))
    return list(shares)[int(np.searchsorted(ends, random.random() * ends[-1]))]


def smoothed(planes: Planes, std: float) -> Planes:
    """Under a Gaussian filter along the last two axes."""
    return ndimage.gaussian_filter(planes, std, axes=(-2, -1), truncate=3.0)


def smooth_field(side: int, cells: int, random: Generator) -> Planes:
    """A side×side plane of about unit variance, which changes slowly across each of cells×cells squares."""
    centres, places = np.arange(-1, cells + 2), np.linspace(0, cells, side)
    weights = np.exp(-((places[:, None] - centres) ** 2)).astype(np.float32)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights @ random.standard_normal((len(centres),) * 2, np.float32) @ weights.T

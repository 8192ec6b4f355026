"""Overlapping shapes, painted on a crop. Photos are mostly flat or textured, and teach little about outlines."""

import math
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor

_FINE = 4
"""Shapes are drawn this many times larger and then reduced, so that their edges are like a camera's."""
_AREAS = (130, 1000)
"""The crop has a shape for every so many pixels."""
_LENGTHS = (3, 50)


def painted(crop: Tensor, paints: Tensor, random: Generator) -> Tensor:
    """The C×S×S crop under shapes that take their colour and texture from the B×C×S×S `paints`."""
    side, softness = crop.shape[-1], max(0.0, random.uniform(-0.2, 0.7))
    for _ in range(math.ceil(side**2 * random.uniform(1 / _AREAS[1], 1 / _AREAS[0]))):
        paint = paints[random.integers(len(paints))].rot90(int(random.integers(4)), (1, 2))
        colour = paint[:, random.integers(side), random.integers(side), None, None] * random.uniform(0.3, 1.6)
        texture = (paint - paint.mean((1, 2), keepdim=True)) * random.uniform(0, 1)
        cover = ndimage.gaussian_filter(_cover(side, random), softness)
        crop = crop.lerp((colour + texture).clamp(0, 1), torch.from_numpy(cover))
    return crop.clamp(0, 1)


def _cover(side: int, random: Generator) -> NDArray[Any]:
    """How much of each pixel lies under one shape, or under a row of its copies."""
    length = math.exp(random.uniform(*np.log(_LENGTHS)))
    width = max(0.5, length * math.exp(random.uniform(-3, 0)))
    copies = random.integers(2, 9) if random.random() < 0.3 else 1
    spacing = (1 + width * random.uniform(2.4, 5)) * complex(random.normal(0, 0.3), 1)
    upright = random.normal(0, 0.08) + math.pi / 2 * random.integers(2)
    turn = np.exp(1j * (upright if random.random() < 0.25 else random.uniform(0, 2 * math.pi)))
    outline, centre = _outline(length, width, random), complex(*random.uniform(0, side, 2))
    mask = Image.new("F", (_FINE * side, _FINE * side))
    for copy in range(copies):
        points = _FINE * (centre + turn * (outline + spacing * (copy - copies // 2)))
        ImageDraw.Draw(mask).polygon([(point.real, point.imag) for point in points], fill=1.0)
    return np.array(mask.resize((side, side), Image.Resampling.BICUBIC))


def _outline(length: float, width: float, random: Generator) -> NDArray[Any]:
    """Complex corners about the origin: of a bent and dented ellipse, a rectangle or a triangle."""
    kind = random.random()
    if kind < 0.55:
        angles = np.linspace(0, 2 * math.pi, 48)
        dents = sum(random.uniform(0, 0.3) / n * np.cos(n * angles + random.uniform(0, 7)) for n in (1, 2, 3, 5))
        corners, bend = (1 + dents) * np.exp(1j * angles), random.normal(0, 0.25)
    else:
        top = [1 + 1j, -1 + 1j] if kind < 0.82 else [random.uniform(-1, 1) + 1j]
        corners, bend = np.array([-1 - 1j, 1 - 1j, *top]), 0.0
    return length * corners.real + 1j * (width * corners.imag + bend * length * corners.real**2)

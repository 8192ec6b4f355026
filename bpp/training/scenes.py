"""Scenes of overlapping shapes, drawn for a whole batch at once on any device.

A few photos hold few outlines and few repeated patterns, and a long run would learn those by heart. These never repeat.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bpp.runtime.devices import upload

_SHAPES = 32
_LENGTHS = (3.0, 60.0)
"""Half of a shape's length, in pixels, drawn evenly in the logarithm."""
_EDGE_WIDTHS = (1.5, 3.5)
"""The pixels over which an outline goes from one side's colour to the other's, as a lens leaves it."""
_STRIPED_SHARE, _STRIPE_PERIODS = 0.25, (3.0, 20.0)


def draw_scenes(crops: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """The first `count` of the B×C×S×S `crops`, under shapes that take their colour and texture from all of them."""
    side, each = crops.shape[-1], (count, _SHAPES)
    covers = _covers(count, side, random, crops.device)
    # The first shape lies on top. `through` is the share of each pixel that a shape and those above it leave open.
    through = (1 - covers).cumprod(dim=1)
    visible = covers * torch.cat([torch.ones_like(through[:, :1]), through[:, :-1]], dim=1)

    places = random.integers([[[len(crops)]], [[side]], [[side]]], size=(3, *each))
    sources, rows, columns = upload(places, crops.device)
    factors = np.array([random.uniform(0.3, 1.6, each), random.uniform(0, 1, each)], np.float32)
    brightness, contrast = upload(factors, crops.device)[..., None, None, None]
    textures = (crops - crops.mean((2, 3), keepdim=True)).transpose(2, 3)
    paints = (crops[sources, :, rows, columns][..., None, None] * brightness + textures[sources] * contrast).clamp(0, 1)
    return ((visible[:, :, None] * paints).sum(dim=1) + through[:, -1:] * crops[:count]).clamp(0, 1)


def _covers(count: int, side: int, random: np.random.Generator, device: torch.device) -> Tensor:
    """The share of each pixel under each shape: bent ellipses and rectangles, some cut into stripes."""
    each = count, _SHAPES
    lengths = np.exp(random.uniform(math.log(_LENGTHS[0]), math.log(_LENGTHS[1]), each))
    numbers = [
        random.uniform(0, side, each),
        random.uniform(0, side, each),
        random.uniform(0, math.pi, each),
        lengths,
        np.maximum(0.5, lengths * np.exp(random.uniform(-3, 0, each))),
        random.normal(0, 0.25, each) * (random.random(each) < 0.5) / lengths,
        random.random(each) < 0.5,
        random.random(each) < _STRIPED_SHARE,
        np.exp(random.uniform(math.log(_STRIPE_PERIODS[0]), math.log(_STRIPE_PERIODS[1]), each)),
        np.broadcast_to(random.uniform(*_EDGE_WIDTHS, (count, 1)), each),
    ]
    uploaded = upload(np.array(numbers, np.float32), device)[..., None, None]
    row, column, angle, length, width, bend, rounded, striped, period, edge_width = uploaded
    steps = torch.arange(side, device=device)
    down, right = steps[:, None] - row, steps - column
    along = right * angle.cos() + down * angle.sin()
    across = down * angle.cos() - right * angle.sin() + bend * along.square()

    # Each of these is about the distance to an outline, and is positive inside it.
    in_rectangle = torch.minimum(length - along.abs(), width - across.abs())
    radius = torch.hypot(along / length, across / width)
    slope = torch.hypot(along / length.square(), across / width.square())
    in_ellipse = (1 - radius) * (radius + 1e-6) / (slope + 1e-6 / width)
    in_stripe = (along.remainder(period) - period / 2).abs() - period / 4
    inside = torch.where(rounded > 0, in_ellipse, in_rectangle)
    inside = torch.where(striped > 0, torch.minimum(inside, in_stripe), inside)
    ramp = (inside / edge_width + 0.5).clamp(0, 1)
    return ramp.square() * (3 - 2 * ramp)

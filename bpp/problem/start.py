"""Where the solver starts: the measurements spread over the canvas, then one prox of the data term."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp._tensors import grow, tiles
from bpp.problem.data import DataTerm
from bpp.problem.kernels import cubic
from bpp.problem.operator import Operator

_OVERLAP = 32


def interpolate(operator: Operator, measured: Tensor) -> Tensor:
    """A new canvas: holes filled, enlarged bicubically about the kernel's centre of mass, edges repeated."""
    x = measured if operator.seen is None else fill_holes(measured, operator.seen)
    for dim, axis in enumerate(operator.axes, start=1):
        profile = np.abs(operator.kernel).sum(axis=2 - dim) if operator.scale == 1 else operator.kernel.sum(axis=2 - dim)
        centre = axis.anchor - float(np.arange(axis.taps) @ profile / profile.sum())
        position = (np.arange(axis.canvas) - (round(centre) if axis.scale == 1 else centre)) / axis.scale
        source, x = x, x.new_empty(0)
        for tap in (0,) if axis.scale == 1 else (-1, 0, 1, 2):
            index = np.floor(position).astype(np.int64) + tap
            weight = torch.from_numpy(cubic(position - index)).to(source).view(-1, *[1] * (2 - dim))
            index = index % axis.measured if axis.circular else index.clip(0, axis.measured - 1)
            part = source.index_select(dim, torch.from_numpy(index).to(source.device)).mul_(weight)
            x = x.add_(part) if x.numel() else part
    return x


def fill_holes(picture: Tensor, seen: Tensor) -> Tensor:
    """Fill what was not seen with the local mean of what was, from coarse to fine."""
    if seen.all() or max(picture.shape[1:]) == 1:
        return picture * seen
    weight = F.avg_pool2d(seen.to(picture.dtype), 2, ceil_mode=True)
    coarse = F.avg_pool2d(picture * seen, 2, ceil_mode=True) / weight.clamp(min=1e-6)
    coarse = fill_holes(coarse, weight > 0)
    return torch.where(seen, picture, F.interpolate(coarse[None], picture.shape[1:], mode="bilinear")[0])


def data_prox(data: DataTerm, x: Tensor, steplength: float, tau: float = 1e-2) -> Tensor:
    """prox_{α𝒟}(x) as a new tensor. A large picture is solved in overlapping tiles, which leave no seams."""
    data.start(x, [])
    result = torch.empty_like(x)
    for tile in tiles(x.shape):
        outer, inner = grow(tile, _OVERLAP + max(data.operator.kernel.shape) // 2, x.shape)
        step = data.at(x, outer).prox(torch.zeros_like(x[:, *outer]), 1 / steplength, tau, min_steps=1)
        result[:, *tile] = x[:, *tile] + step[:, *inner]
    return result


def median_filtered(picture: Tensor) -> Tensor:
    """The 3×3 median, which removes the outliers of Cauchy noise."""
    result = torch.empty_like(picture)
    for tile in tiles(picture.shape):
        outer, inner = grow(tile, 1, picture.shape)
        around = F.pad(picture[:, *outer], (1, 1, 1, 1), mode="replicate").unfold(1, 3, 1).unfold(2, 3, 1)
        result[:, *tile] = around.flatten(3).median(dim=3).values[:, *inner]
    return result

"""Where the solver starts: the measurements spread over the canvas, then fitted without the network."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp._tensors import Filling, all_of, dot, grow, tiles
from bpp.problem.conjugate import ConjugateDirections
from bpp.problem.data import DataTerm, LocalSquares
from bpp.problem.kernels import cubic
from bpp.problem.operator import Operator

START_TAU = 1e-2
"""The τ of the start's prox."""

_OVERLAP = 24
_VARIATION_STEPS = 200
_LEAST_GAIN = 1e-4
"""The fit ends when a step gains less than this share of the noise energy."""
_EDGE = 0.02
"""Differences between neighbours are smoothed below this, and count as edges above it."""


def interpolate(operator: Operator, measured: Tensor) -> Tensor:
    """A new canvas: holes filled, enlarged bicubically about the kernel's centre of mass, edges repeated."""
    x = measured if operator.seen is None else fill_holes(measured, operator.seen)
    for dim, axis in enumerate(operator.axes, start=1):
        profile = (
            np.abs(operator.kernel).sum(axis=2 - dim) if operator.scale == 1 else operator.kernel.sum(axis=2 - dim)
        )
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


def data_prox(data: DataTerm, x: Tensor, steplength: float, tau: float = START_TAU, fill: Filling = all_of) -> Tensor:
    """prox_{α𝒟}(x), as a new tensor."""

    def prox(local: LocalSquares, part: Tensor) -> Tensor:
        return part + local.prox(torch.zeros_like(part), 1 / steplength, tau, 1)

    return _in_tiles(data, x, prox, fill)


def total_variation_fit(data: DataTerm, x: Tensor, noise_level: float, fill: Filling = all_of) -> Tensor:
    """Roughly minimise 𝒟 plus a smoothed total variation, from x, as a new tensor.

    Where data are missing or clipped the prox rings, and a learned prior keeps strong rings as if they were
    detail. Total variation does not ring. This is nonlinear conjugate gradients, each step to the minimum
    of a quadratic that lies above the function.
    """

    def fit(local: LocalSquares, part: Tensor) -> Tensor:
        part, image = part.clone(), None
        directions = ConjugateDirections()
        for _ in range(_VARIATION_STEPS):
            down, right = _differences(part)
            edges = (down.square() + right.square()).mean(0, keepdim=True)
            weight = (noise_level / _EDGE) ** 2 * (1 + edges / _EDGE**2).rsqrt()
            gradient = local.gradient() if image is None else local.gradient_after(image)
            gradient = gradient + _differences_adjoint(weight * down, weight * right)
            direction = directions.next(gradient, gradient)
            moved, (down, right) = local.window.apply(direction), _differences(direction)
            bend = dot(moved, moved) + dot(weight, down.square() + right.square())
            descent = -dot(gradient, direction)
            if not descent**2 > _LEAST_GAIN * noise_level**2 * part.numel() * bend:
                break
            length = descent / bend
            part.add_(direction, alpha=length)
            image = moved * length if image is None else image.add_(moved, alpha=length)
        return part

    return _in_tiles(data, x, fit, fill)


def _differences(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.diff(dim=1, append=x[:, -1:]), x.diff(dim=2, append=x[:, :, -1:])


def _differences_adjoint(down: Tensor, right: Tensor) -> Tensor:
    result = -(down + right)
    result[:, 1:] += down[:, :-1]
    result[:, :, 1:] += right[:, :, :-1]
    return result


def _in_tiles(data: DataTerm, x: Tensor, solve: Callable[[LocalSquares, Tensor], Tensor], fill: Filling) -> Tensor:
    """A large picture is solved in overlapping tiles, which leave no seams."""
    data.start(x, [])
    result = torch.empty_like(x)
    for tile in fill(result, tiles(x.shape)):
        outer, inner = grow(tile, _OVERLAP + max(data.operator.kernel.shape), x.shape)
        result[:, *tile] = solve(data.squares_at(x, outer), x[:, *outer])[:, *inner]
    return result


def median_filtered(picture: Tensor) -> Tensor:
    """The 3×3 median, which removes outliers."""
    result = torch.empty_like(picture)
    for tile in tiles(picture.shape):
        outer, inner = grow(tile, 1, picture.shape)
        around = F.pad(picture[:, *outer], (1, 1, 1, 1), mode="replicate").unfold(1, 3, 1).unfold(2, 3, 1)
        result[:, *tile] = around.flatten(3).median(dim=3).values[:, *inner]
    return result

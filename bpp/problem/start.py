"""Where the solver starts: the measurements spread over the canvas, then fitted without the network."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.problem.conjugate import ConjugateDirections
from bpp.problem.data import DataTerm, LocalSquares
from bpp.problem.kernels import cubic
from bpp.problem.operator import Operator
from bpp.runtime.storage import in_strips, joined, new_like
from bpp.runtime.tensors import Filling, all_of, dot, grow, tiles

START_TAU = 1e-2
"""The τ of the start's prox."""

_OVERLAP = 24
_VARIATION_STEPS = 200
_LEAST_GAIN = 1e-4
"""The fit ends when a step gains less than this share of the noise energy."""
_HASTY_GAIN, _ROUGHNESS = 1e-3, 6.0
"""The same for a hasty fit, and what the preconditioner puts in place of the squared differences."""
_FAINT = 0.002
"""Under this noise level, plain steps stall before they have filled the margin of a long shake."""
_EDGE = 0.02
"""Differences between neighbours are smoothed below this, and count as edges above it."""


def interpolate(operator: Operator, measured: Tensor) -> Tensor:
    """A new canvas: holes filled, enlarged bicubically about the kernel's centre of mass, edges repeated."""
    filled = measured if operator.seen is None else fill_holes(measured, operator.seen)

    def strip(rows: slice) -> Tensor:
        x = filled
        for dim, (axis, wanted) in enumerate(zip(operator.axes, (rows, slice(None)), strict=True), start=1):
            profile = (np.abs(operator.kernel) if operator.scale == 1 else operator.kernel).sum(axis=2 - dim)
            centre = axis.anchor - float(np.arange(axis.taps) @ profile / profile.sum())
            position = (np.arange(axis.canvas)[wanted] - (round(centre) if axis.scale == 1 else centre)) / axis.scale
            source, x = x, x.new_empty(0)
            for tap in (0,) if axis.scale == 1 else (-1, 0, 1, 2):
                index = np.floor(position).astype(np.int64) + tap
                weight = torch.from_numpy(cubic(position - index)).to(source).view(-1, *[1] * (2 - dim))
                index = index % axis.measured if axis.circular else index.clip(0, axis.measured - 1)
                part = source.index_select(dim, torch.from_numpy(index).to(source.device)).mul_(weight)
                x = x.add_(part) if x.numel() else part
        return x

    return joined(strip, (len(filled), *operator.canvas))


def fill_holes(picture: Tensor, seen: Tensor) -> Tensor:
    """Fill what was not seen with the local mean of what was, from coarse to fine."""
    channels, height, width = picture.shape
    if seen.all() or height == width == 1:
        return in_strips(lambda part, known: part.where(known, 0), picture, seen)

    def halved(values: Tensor, rows: slice) -> Tensor:
        fine = slice(2 * rows.start, 2 * rows.stop)
        return F.avg_pool2d(values[:, fine].to(picture.dtype).where(seen[:, fine], 0), 2, ceil_mode=True)

    shape = channels, (height + 1) // 2, width
    coarse = joined(lambda rows: halved(picture, rows) / halved(seen, rows).clamp(min=1e-6), shape)
    coarse = fill_holes(coarse, joined(lambda rows: halved(seen, rows) > 0, shape))

    def strip(rows: slice) -> Tensor:
        position = ((np.arange(height)[rows] + 0.5) * shape[1] / height - 0.5).clip(0, shape[1] - 1)
        indices = (torch.from_numpy(end(position)).long().to(coarse.device) for end in (np.floor, np.ceil))
        above, below = (coarse.index_select(1, index) for index in indices)
        lines = above.lerp_(below, torch.from_numpy(position[:, None] % 1).to(coarse))
        guess = F.interpolate(lines[None], (len(position), width), mode="bilinear")[0]
        return torch.where(seen[:, rows], picture[:, rows], guess)

    return joined(strip, picture.shape)


def data_prox(data: DataTerm, x: Tensor, steplength: float, tau: float = START_TAU, fill: Filling = all_of) -> Tensor:
    """prox_{α𝒟}(x), as a new tensor."""

    def prox(local: LocalSquares, part: Tensor) -> Tensor:
        return part + local.prox(torch.zeros_like(part), 1 / steplength, tau, 1)

    return _in_tiles(data, x, prox, fill)


def total_variation_fit(
    data: DataTerm, x: Tensor, noise_level: float, fill: Filling = all_of, hasty: bool = False
) -> Tensor:
    """Roughly minimise 𝒟 plus a smoothed total variation, from x, as a new tensor.

    Where data are missing or clipped the prox rings, and a learned prior keeps strong rings as if they were
    detail. Total variation does not ring. This is nonlinear conjugate gradients, each step to the minimum
    of a quadratic that lies above the function. A `hasty` fit ends sooner. It is preconditioned, as is a faint one.
    """
    smoothing, least = (noise_level / _EDGE) ** 2, _HASTY_GAIN if hasty else _LEAST_GAIN
    preconditioned = hasty or noise_level < _FAINT

    def fit(local: LocalSquares, part: Tensor) -> Tensor:
        part, image = part.clone(), None
        directions = ConjugateDirections()
        for _ in range(_VARIATION_STEPS):
            down, right = _differences(part)
            weight = smoothing * _steepness(down, right).rsqrt()
            gradient = local.gradient() if image is None else local.gradient_after(image)
            gradient = gradient + _differences_adjoint(weight * down, weight * right)
            scaled = local.window.solve(gradient, _ROUGHNESS * smoothing) if preconditioned else gradient
            direction = directions.next(gradient, scaled)
            moved, (down, right) = local.window.apply(direction), _differences(direction)
            bend = dot(moved, moved) + dot(weight, down.square() + right.square())
            descent = -dot(gradient, direction)
            if not descent**2 > least * noise_level**2 * part.numel() * bend:
                break
            length = descent / bend
            part.add_(direction, alpha=length)
            image = moved * length if image is None else image.add_(moved, alpha=length)
        return part

    return _in_tiles(data, x, fit, fill)


def total_variation(x: Tensor) -> float:
    """What `total_variation_fit` adds to 𝒟, over the squared noise level."""
    return len(x) * (_steepness(*_differences(x)).sqrt() - 1).sum().item()


def _steepness(down: Tensor, right: Tensor) -> Tensor:
    return 1 + (down.square() + right.square()).mean(0, keepdim=True) / _EDGE**2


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
    result = new_like(x)
    for tile in fill(result, tiles(x.shape)):
        outer, inner = grow(tile, _OVERLAP + max(data.operator.kernel.shape), x.shape)
        result[:, *tile] = solve(data.squares_at(x, outer), x[:, *outer])[:, *inner]
    return result


def median_filtered(picture: Tensor) -> Tensor:
    """The 3×3 median, which removes outliers."""
    result = new_like(picture)
    for tile in tiles(picture.shape):
        outer, inner = grow(tile, 1, picture.shape)
        around = F.pad(picture[:, *outer], (1, 1, 1, 1), mode="replicate").unfold(1, 3, 1).unfold(2, 3, 1)
        result[:, *tile] = around.flatten(3).median(dim=3).values[:, *inner]
    return result

"""Where the solver starts: a first guess from the operator, fitted to the measurements without the network."""

from collections.abc import Callable
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.problem.conjugate import ConjugateDirections
from bpp.problem.data import DataTerm, LocalSquares
from bpp.runtime.storage import new_like
from bpp.runtime.tensors import Filling, all_of, dot, grow, tiles, whole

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
            differences = _differences(part)
            weight = smoothing * _steepness(differences).rsqrt()
            gradient = local.gradient() if image is None else local.gradient_after(image)
            gradient = gradient + _differences_adjoint([weight * along for along in differences])
            scaled = local.window.precondition(gradient, _ROUGHNESS * smoothing) if preconditioned else gradient
            direction = directions.next(gradient, scaled)
            moved = local.window.apply(direction)
            bend = dot(moved, moved) + dot(weight, _squares(_differences(direction)))
            descent = -dot(gradient, direction)
            if not descent**2 > least * noise_level**2 * part.numel() * bend:
                break
            length = descent / bend
            part.add_(direction, alpha=length)
            image = moved * length if image is None else image.add_(moved, alpha=length)
        return part

    return _in_tiles(data, x, fit, fill)


def _steepness(differences: list[Tensor]) -> Tensor:
    return 1 + _squares(differences).mean(0, keepdim=True) / _EDGE**2


def _squares(differences: list[Tensor]) -> Tensor:
    return reduce(Tensor.add_, map(Tensor.square, differences))


def _differences(x: Tensor) -> list[Tensor]:
    """Along each axis but the channels'. The last of each is 0."""
    return [x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in range(1, x.ndim)]


def _differences_adjoint(differences: list[Tensor]) -> Tensor:
    result = -reduce(Tensor.add, differences)
    for dim, along in enumerate(differences, start=1):
        count = along.shape[dim] - 1
        result.narrow(dim, 1, count).add_(along.narrow(dim, 0, count))
    return result


def _in_tiles(data: DataTerm, x: Tensor, solve: Callable[[LocalSquares, Tensor], Tensor], fill: Filling) -> Tensor:
    """A large picture is solved in overlapping tiles, which leave no seams, if the operator's reach is limited."""
    data.start(x, [])
    result, reach = new_like(x), data.operator.reach
    for tile in fill(result, tiles(x.shape) if reach else [whole(x)]):
        outer, inner = grow(tile, _OVERLAP + 1 + max(reach or [0]), x.shape)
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

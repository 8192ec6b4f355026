"""What can be learned of any linear operator from products with it and its adjoint."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bpp.runtime.tensors import dot

Map = Callable[[Tensor], Tensor]

WEAK = 0.01
"""A direction counts as lost if AᵀA keeps less than about this share of its mean."""
_LANCZOS_STEPS, _LEAST_SQUARES_STEPS = 24, 30


def random_like(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """Gaussian numbers that leave the caller's random state alone."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def probed_spectrum(apply: Map, adjoint: Map, shape: tuple[int, ...]) -> tuple[float, float, float]:
    """The largest singular value, their root mean square, and the share that is lost. x has this `shape`.

    Lanczos's iteration from a random x gives a few eigenvalues of AᵀA, with weights that stand for the whole spectrum.
    """
    vector = random_like(shape)
    vector, last = vector / vector.norm(), torch.zeros_like(vector)
    diagonal, beside = list[float](), [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = adjoint(apply(vector))
        diagonal.append(dot(image, vector))
        image = image - diagonal[-1] * vector - beside[-1] * last
        beside.append(math.sqrt(dot(image, image)))
        if beside[-1] <= torch.finfo(image.dtype).eps ** 0.5 * max(diagonal):  # there are no other eigenvalues
            break
        vector, last = image / beside[-1], vector
    matrix = torch.tensor(diagonal, dtype=torch.float64).diag() + torch.tensor(beside[1:-1]).diag(-1)
    values, vectors = torch.linalg.eigh(matrix)
    values, weights, mean = values.clamp(min=0), vectors[0] ** 2, max(diagonal[0], 0.0)
    kept = (1 + WEAK) * float(weights @ (values / (values + WEAK * mean)).nan_to_num(0))
    return math.sqrt(values.max()), math.sqrt(mean), max(0.0, 1 - kept)


def least_squares(apply: Map, adjoint: Map, measurements: Tensor, norm: float) -> Tensor:
    """Conjugate gradients on ‖Ax − y‖² from 0, with a slight ridge, and ended before they fit much of the noise."""
    residual = adjoint(measurements)
    x, direction, size = torch.zeros_like(residual), residual, dot(residual, residual)
    enough = torch.finfo(x.dtype).eps * size
    for _ in range(_LEAST_SQUARES_STEPS):
        if size <= enough:
            break
        image = adjoint(apply(direction)) + (WEAK * norm) ** 2 * direction
        length = size / dot(direction, image)
        x, residual, before = x + length * direction, residual - length * image, size
        size = dot(residual, residual)
        direction = residual + size / before * direction
    return x

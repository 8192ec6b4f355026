"""A non-negative fit by multiplicative steps like Richardson and Lucy's, with momentum. It is a volume's start.

A microscope's PSF passes fine detail and depth so weakly that additive steps would take thousands of products with it.
Steps in proportion to each voxel's light do not, and they fill in what the PSF loses from the bound x ≥ 0.
"""

from functools import partial

import torch
from torch import Tensor

from bpp.operators.base import Operator
from bpp.problem.data import counted
from bpp.problem.noise.model import Noise
from bpp.runtime.storage import in_strips, new_like, strips

_FASTEST_CHANGE = 0.5
"""The most that the data may change the root of a voxel's light in one step, as a share of it."""
_LEAST = 1e-3
"""Of the first root. A lower one counts as this much, so that it can grow again and is never denormal."""


def multiplicative_fit(
    operator: Operator,
    measured: Tensor,
    noise: Noise,
    clipped: Tensor | None,
    roughness: float,
    steps: int,
    background: float = 0.0,
) -> Tensor:
    """Roughly minimise the data term plus `roughness` × ‖∇√(x − `background`)‖², which is Good's roughness.

    The result lies above the `background`. The operator has no negative entries, and no light is at 0 in the
    measurements. `clipped` is as for `DataTerm`.
    """
    first = max(measured.mean().item() - background, noise.level / 1000) ** 0.5
    root = new_like(measured, (len(measured), *operator.domain)).fill_(first)
    ahead = new_like(root).fill_(first)

    def slope(prediction: Tensor, measured: Tensor, clipped: Tensor | None) -> Tensor:
        return noise.slope(counted(prediction, measured, clipped), measured)

    for step in range(steps):
        prediction = operator.apply(in_strips(lambda part: part.square().add_(background), ahead))
        if step & (step - 1) == 0:  # this bound on the curvature, which is Lange's, hardly changes after a few steps
            bound = operator.adjoint(in_strips(lambda part: part * noise.weight(part), prediction))
        gradient = operator.adjoint(in_strips(slope, prediction, measured, clipped))
        moved = in_strips(partial(_stepped, roughness=roughness), ahead, gradient, bound, reach=1)
        for rows in strips(root.shape):
            further = root[..., rows, :].lerp_(moved[..., rows, :], 1 + step / (step + 3))
            torch.clamp(further, min=_LEAST * first, out=ahead[..., rows, :])
        root = moved
    return root.square_().add_(background)


def _stepped(root: Tensor, gradient: Tensor, bound: Tensor, roughness: float) -> Tensor:
    """A gradient step on √x, in which the penalty is a plain diffusion. `gradient` is the data term's, in x."""
    pull = torch.zeros_like(root)
    for dim in range(1, root.ndim):
        difference, count = root.diff(dim=dim), root.shape[dim] - 1
        pull.narrow(dim, 0, count).add_(difference)
        pull.narrow(dim, 1, count).sub_(difference)
    length = bound.clamp(min=0).add_(2 * (root.ndim - 1) * roughness).mul_(2).reciprocal_()
    share = (gradient * length).clamp_(-_FASTEST_CHANGE, _FASTEST_CHANGE)
    return torch.addcmul(root, root, share, value=-1).addcmul_(pull, length, value=roughness)

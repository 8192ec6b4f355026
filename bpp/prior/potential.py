"""The prior ϱ g(x), with g(x) = ½ ‖x − N_σ(x)‖², evaluated on one padded block at a time.

Gradients are switched on here and nowhere else.
"""

import math

import torch
from torch import Tensor

from bpp.prior.architecture import GRID, Architecture
from bpp.prior.network import Network
from bpp.runtime.errors import InputError
from bpp.runtime.storage import copied, new_like
from bpp.runtime.tensors import Filling, Region, all_of, dot, grow, whole


def halo_pixels(halo: int | str, architecture: Architecture | None) -> int:
    """The halo on the network's grid. `exact` is twice the radius: once for N, once for its adjoint."""
    if halo == "exact":
        if architecture is None:
            raise InputError("the exact halo of your own network is not known; give twice its receptive radius")
        halo = 2 * architecture.radius
    return GRID * math.ceil(int(halo) / GRID)


class _Pass:
    """One forward pass on a patch, with its graph if the gradient may be wanted."""

    def __init__(self, network: Network, patch: Tensor, sigma: float, graph: bool) -> None:
        with torch.inference_mode(False), torch.set_grad_enabled(graph):
            self._patch = (patch.clone() if patch.is_inference() else patch.detach()).requires_grad_(graph)
            self._residual = network.residual(self._patch, sigma)
        self.residual = self._residual.detach()
        self._gradient: Tensor | None = None

    def gradient(self) -> Tensor:
        """∇g on the patch. The first call frees the graph."""
        if self._gradient is None:
            (self._gradient,) = torch.autograd.grad(self._residual, self._patch, self.residual)
        return self._gradient


class Potential:
    """The term ϱ g. Blocks must start on the network's grid, and `halo` be a multiple of it.

    When one block covers the picture, the pass of the accepted trial serves the next gradient too.
    """

    def __init__(self, network: Network, sigma: float, weight: float = 1.0, halo: int = 16) -> None:
        self.network, self.sigma, self.weight, self.halo = network, sigma, weight, halo
        self._kept: tuple[Tensor, _Pass] | None = None

    def start(self, x: Tensor, blocks: list[Region]) -> float:
        self._kept = None
        value = 0.0
        for block in blocks:
            outer, inner = grow(block, self.halo, x.shape)
            residual = self.forward(x, outer, graph=block == whole(x)).residual[:, *inner]
            value += 0.5 * dot(residual, residual)
        return self.weight * value

    def use(self, network: Network) -> None:
        """The same weights in another precision."""
        self.network, self._kept = network, None

    def at(self, x: Tensor, block: Region) -> "LocalPotential":
        return LocalPotential(self, x, block)

    def denoise(self, x: Tensor, blocks: list[Region], fill: Filling = all_of) -> Tensor:
        """D_σ(x) = x − ∇g(x), as a new tensor."""
        result = new_like(x)
        for block in fill(result, blocks):
            outer, inner = grow(block, self.halo, x.shape)
            result[:, *block] = x[:, *block] - self.forward(x, outer, graph=True).gradient()[:, *inner]
        return result

    def denoise_both_ways(self, x: Tensor, blocks: list[Region], fill: Filling = all_of) -> Tensor:
        """The mean of `denoise` and its transpose's. The network is not symmetric, so part of its error cancels."""
        turned = self.denoise(copied(x.mT), [(columns, rows) for rows, columns in blocks], fill)
        return self.denoise(x, blocks, fill).lerp_(turned.mT, 0.5)

    def forward(self, x: Tensor, region: Region, graph: bool) -> _Pass:
        if region != whole(x) or not graph:
            return _Pass(self.network, x[:, *region], self.sigma, graph)
        return self.forward_whole(x.clone())

    def forward_whole(self, x: Tensor) -> _Pass:
        if self._kept is None or not torch.equal(self._kept[0], x):
            self._kept = None  # free the old graph first
            self._kept = x, _Pass(self.network, x, self.sigma, graph=True)
        return self._kept[1]


class LocalPotential:
    """ϱ g on the padded block, as a function of a step on the block."""

    def __init__(self, potential: Potential, x: Tensor, block: Region) -> None:
        outer, self._inner = grow(block, potential.halo, x.shape)
        self._potential, self._patch, self._covers = potential, x[:, *outer], outer == whole(x)
        here = potential.forward(x, outer, graph=True)
        self._residual, self._gradient = here.residual, here.gradient()[:, *self._inner] * potential.weight

    def gradient(self) -> Tensor:
        return self._gradient

    def change(self, step: Tensor) -> float:
        potential, moved = self._potential, self._patch.clone()
        moved[:, *self._inner] += step
        trial = (
            potential.forward_whole(moved) if self._covers else _Pass(potential.network, moved, potential.sigma, False)
        )
        return 0.5 * potential.weight * dot(trial.residual - self._residual, trial.residual + self._residual)

    def accept(self, step: Tensor) -> None:
        """The potential keeps nothing that a step outdates."""

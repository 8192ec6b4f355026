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


class Patch:
    """A block of a C×H×W picture of this `shape`, with the halo that the network needs round it.

    If the picture is `circular`, the halo goes on at the opposite edge. Along an axis where it would then meet the
    block again, the patch is all of that axis, and the pass itself wraps it by the halo's width.
    """

    def __init__(self, block: Region, halo: int, shape: tuple[int, ...], circular: bool = False) -> None:
        self._outer, self.inner = grow(block, halo, shape)
        self.wraps = (0,) * len(block)
        if circular:
            axes = [_round_the_edge(part, halo, side) for part, side in zip(block, shape[1:], strict=True)]
            self._outer, self.inner, self.wraps = zip(*axes, strict=True)
        self.covers = self._outer == tuple(slice(0, side) for side in shape[1:])

    def of(self, x: Tensor) -> Tensor:
        """Its values, which may be a view of x."""
        for dim, part in enumerate(self._outer, start=1):
            x = _cyclic(x, dim, part)
        return x


def _round_the_edge(part: slice, halo: int, side: int) -> tuple[slice, slice, int]:
    """Along one axis of a circular picture: the patch, the block within it, and by how much the pass wraps."""
    length = part.stop - part.start
    if length + 2 * halo > side:
        return slice(0, side), part, halo
    return slice(part.start - halo, part.stop + halo), slice(halo, halo + length), 0


def _cyclic(x: Tensor, dim: int, part: slice) -> Tensor:
    """A slice along `dim` that may go beyond either end of x, where x repeats."""
    if part.start >= 0 and part.stop <= x.shape[dim]:
        return x.narrow(dim, part.start, part.stop - part.start)
    return x.index_select(dim, torch.arange(part.start, part.stop, device=x.device) % x.shape[dim])


def _wrapped(x: Tensor, widths: tuple[int, ...]) -> Tensor:
    for dim, width in enumerate(widths, start=1):
        x = _cyclic(x, dim, slice(-width, x.shape[dim] + width))
    return x


class Pass:
    """One forward pass on a patch's `values`, with its graph if the gradient may be wanted."""

    def __init__(
        self, network: Network, values: Tensor, wraps: tuple[int, ...], sigma: float | Tensor, graph: bool
    ) -> None:
        with torch.inference_mode(False), torch.set_grad_enabled(graph):
            self._values = (values.clone() if values.is_inference() else values.detach()).requires_grad_(graph)
            own = (slice(width, width + side) for width, side in zip(wraps, values.shape[1:], strict=True))
            sigma = _wrapped(sigma, wraps) if isinstance(sigma, Tensor) else sigma
            self._residual = network.residual(_wrapped(self._values, wraps), sigma)[:, *own]
        self.residual = self._residual.detach()
        self._gradient: Tensor | None = None

    def gradient(self) -> Tensor:
        """∇g on the patch. The first call frees the graph."""
        if self._gradient is None:
            (self._gradient,) = torch.autograd.grad(self._residual, self._values, self.residual)
        return self._gradient


class Potential:
    """The term ϱ g. Blocks must start on the network's grid, and `halo` be a multiple of it.

    If x is `circular`, the network sees beyond each edge what lies at the opposite one. When one block covers the
    picture, the pass of the accepted trial serves the next gradient too. `shares` is a 1×H×W map of factors on σ.
    """

    def __init__(
        self,
        network: Network,
        sigma: float,
        weight: float = 1.0,
        halo: int = 16,
        circular: bool = False,
        shares: Tensor | None = None,
    ) -> None:
        self.network, self.sigma, self.weight, self.halo, self._circular = network, sigma, weight, halo, circular
        self._shares = shares
        self._kept: tuple[Tensor, Pass] | None = None

    def start(self, x: Tensor, blocks: list[Region]) -> float:
        self._kept = None
        value = 0.0
        for block in blocks:
            patch = self.patch(x, block)
            residual = self.forward(patch.of(x), patch, graph=block == whole(x)).residual[:, *patch.inner]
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
            patch = self.patch(x, block)
            result[:, *block] = x[:, *block] - self.forward(patch.of(x), patch, graph=True).gradient()[:, *patch.inner]
        return result

    def denoise_both_ways(self, x: Tensor, blocks: list[Region], fill: Filling = all_of) -> Tensor:
        """The mean of `denoise` and its transpose's. The network is not symmetric, so part of its error cancels."""
        plain = self.denoise(x, blocks, fill)
        self._kept = None  # free its graph
        shares = None if self._shares is None else self._shares.mT
        transposed = Potential(self.network, self.sigma, self.weight, self.halo, self._circular, shares)
        turned = transposed.denoise(copied(x.mT), [(columns, rows) for rows, columns in blocks], fill)
        return plain.lerp_(turned.mT, 0.5)

    def patch(self, x: Tensor, block: Region) -> Patch:
        return Patch(block, self.halo, x.shape, self._circular)

    def forward(self, values: Tensor, patch: Patch, graph: bool) -> Pass:
        """The pass on these values of the patch. One on the whole picture is kept, if it has its graph."""
        sigma = self.sigma if self._shares is None else self.sigma * patch.of(self._shares)
        if not (patch.covers and graph):
            return Pass(self.network, values, patch.wraps, sigma, graph)
        if self._kept is None or not torch.equal(self._kept[0], values):
            self._kept = None  # free the old graph first
            self._kept = (values := values.clone()), Pass(self.network, values, patch.wraps, sigma, graph=True)
        return self._kept[1]


class LocalPotential:
    """ϱ g on the padded block, as a function of a step on the block."""

    def __init__(self, potential: Potential, x: Tensor, block: Region) -> None:
        self._potential, self._patch = potential, potential.patch(x, block)
        self._values = self._patch.of(x)
        here = potential.forward(self._values, self._patch, graph=True)
        self._residual, self._gradient = here.residual, here.gradient()[:, *self._patch.inner] * potential.weight

    def gradient(self) -> Tensor:
        return self._gradient

    def change(self, step: Tensor) -> float:
        potential, patch, moved = self._potential, self._patch, self._values.clone()
        moved[:, *patch.inner] += step
        trial = potential.forward(moved, patch, graph=patch.covers)
        return 0.5 * potential.weight * dot(trial.residual - self._residual, trial.residual + self._residual)

    def accept(self, step: Tensor) -> None:
        """The potential keeps nothing that a step outdates."""

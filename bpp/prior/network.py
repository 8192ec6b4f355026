"""The network N_σ: a GS-DRUNet, frozen and arranged for speed, or one of the user's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from bpp.prior.architecture import GRID, Architecture
from bpp.prior.learned import Learned
from bpp.prior.weights import Weights, load_weights
from bpp.runtime.errors import require
from bpp.runtime.tensors import no_gradients

_CACHED_VALUES = 2**19
"""So many stay in a processor's cache from one operation to the next."""


class Network(ABC):
    """What the potential and the planning ask of a network. `Weights` explains the attributes that they share."""

    architecture: Architecture | None
    device: torch.device
    dtype: torch.dtype
    tuning: str
    learned: Mapping[str, Learned]
    sigma_range: tuple[float, float]

    @abstractmethod
    def residual(self, patch: Tensor, sigma: float | Tensor) -> Tensor:
        """x − N_σ(x) for a C×H×W patch of any size, on the network's device. g(x) is half its squared norm.

        A network that has an `architecture` also takes σ as a 1×H×W map.
        """

    @abstractmethod
    def bytes_per_pixel(self, channels: int) -> float:
        """The working memory of a gradient."""


def network_for(
    weights: str | PathLike[str] | Callable[..., Any],
    channels: int,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
) -> Network:
    """For images of so many channels. Unless those are three, each is taken as a grey image."""
    if callable(weights):
        require(dtype == torch.float32, "precision is only for bpp's own networks; use autocast within yours")
        return OwnNetwork(weights, device)
    loaded = load_weights(str(weights), 3 if channels == 3 else 1)
    fits = channels in (1, 3) or loaded.architecture.channels == 1
    require(fits, f"weights {weights} are for colour, and an image of {channels} channels needs grey ones")
    return FrozenNetwork(loaded, device, dtype)


class OwnNetwork(Network):
    """The user's function N(x, σ). A module stays on its own device and in its own mode, and is never changed."""

    def __init__(self, function: Callable[..., Any], device: torch.device) -> None:
        first = next(function.parameters(), None) if isinstance(function, nn.Module) else None
        self._function, self.architecture = function, None
        self.device, self.dtype = (device, torch.float32) if first is None else (first.device, first.dtype)
        self.tuning, self.learned, self.sigma_range = Weights.tuning, {}, (0.0, 1.0)

    def residual(self, patch: Tensor, sigma: float | Tensor) -> Tensor:
        height, width = patch.shape[1:]
        x = _filled_to_grid(patch.to(self.device, self.dtype)[None])
        output = self._function(x, sigma)
        require(
            isinstance(output, Tensor) and output.shape == x.shape, "the network must return a tensor like its input"
        )
        require(output.requires_grad or not x.requires_grad, "the network must be differentiable in its input")
        return (x - output)[0, :, :height, :width]

    def bytes_per_pixel(self, channels: int) -> float:
        """Twice what a pass keeps for the gradient. Two sizes are tried, so that the weights do not count."""

        def kept(side: int) -> int:
            sizes: list[int] = []

            def note(tensor: Tensor) -> Tensor:
                sizes.append(tensor.nbytes)
                return tensor

            with (
                torch.inference_mode(False),
                torch.enable_grad(),
                torch.autograd.graph.saved_tensors_hooks(note, lambda x: x),
            ):
                self.residual(torch.zeros(channels, side, side, requires_grad=True), 0.1)
            return sum(sizes)

        return max(2 * (kept(64) - kept(32)) / (64**2 - 32**2), 8 * channels * self.dtype.itemsize)


class FrozenNetwork(Network):
    """A GS-DRUNet, for patches that are grey or in colour.

    `dtype` is the type of the inner layers; the first and the last stay in at least float32.
    """

    architecture: Architecture

    def __init__(
        self, weights: Weights, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float32
    ) -> None:
        self.architecture, self.device, self.dtype = weights.architecture, torch.device(device), dtype
        self.tuning, self.learned, self.sigma_range = weights.tuning, weights.learned, weights.sigma_range
        self._outer = torch.promote_types(dtype, torch.float32)
        with no_gradients():
            unet = weights.network().student_grad.model.requires_grad_(False).eval()
            for name, stage in unet.named_children():
                kind = self._outer if name in ("m_head", "m_tail") else dtype
                stage.to(self.device, kind, memory_format=torch.channels_last)
        unet.m_down1.register_forward_pre_hook(lambda _, inputs: inputs[0].to(dtype))
        for block in unet.modules():
            if hasattr(block, "res"):
                block.forward = lambda x, branch=block.res: branch(x).add_(x)
                if self.architecture.activation == "ELU":
                    block.res[1] = _ExponentialELU() if self.device.type == "cpu" else nn.ELU(inplace=True)
        self._forward = unet.forward_unet

    def residual(self, patch: Tensor, sigma: float | Tensor) -> Tensor:
        """x − N_σ(x), scaled so that g(x) is half its squared norm. It is on the network's device.

        Edges are repeated up to the network's grid at the bottom and right, alike for a block and a whole picture.
        A grey network takes each channel alone. A colour network sees grey as three equal channels, whose
        shared noise is √3 times as strong in luminance.
        """
        channels, height, width = patch.shape
        x = patch.to(self.device, self._outer)
        x = x[:, None] if self.architecture.channels == 1 else x.expand(3, -1, -1)[None]
        copies = self.architecture.channels // min(channels, self.architecture.channels)
        level = sigma * math.sqrt(copies)
        levels = level.to(x).expand_as(x[:, :1]) if isinstance(level, Tensor) else torch.full_like(x[:, :1], level)
        stacked = _filled_to_grid(torch.cat([x, levels], dim=1))
        output = self._forward(stacked.contiguous(memory_format=torch.channels_last))
        residual = (x - output[..., :height, :width]).flatten(0, 1)
        return residual / math.sqrt(copies) if copies > 1 else residual

    def bytes_per_pixel(self, channels: int) -> float:
        """The working memory of a gradient: what each scale keeps for the backward pass, and room to work."""
        nc, nb = self.architecture.nc, self.architecture.nb
        kept = sum((4 * nb + 2) * width / 4**level for level, width in enumerate(nc))
        batch = channels if self.architecture.channels == 1 else 1
        return batch * (self.dtype.itemsize * kept + self._outer.itemsize * (6 * nc[0] + 48))


def _filled_to_grid(x: Tensor) -> Tensor:
    """Repeat the last row and column until both sides are multiples of `GRID`.

    `F.pad` would do the same, but on a GPU its gradient differs from run to run.
    """
    for dim in (-2, -1):
        if lacking := -x.shape[dim] % GRID:
            x = torch.cat([x, *[x.narrow(dim, -1, 1)] * lacking], dim)
    return x


class _ExponentialELU(nn.Module):
    """In place, through `exp2`. PyTorch's ELU goes through `expm1`, which on a CPU costs as much as convolving."""

    def forward(self, x: Tensor) -> Tensor:
        return _ELUFunction.apply(x)


class _ELUFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        for rows in x.split(math.ceil(_CACHED_VALUES / x[:, :, 0].numel()), dim=2):
            negative = rows.clamp(max=0).to(torch.promote_types(x.dtype, torch.float32))
            rows.clamp_(min=negative.mul_(math.log2(math.e)).exp2_().sub_(1).to(x.dtype))
        ctx.mark_dirty(x)
        ctx.save_for_backward(x)  # the next convolution keeps it anyway
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return torch.ops.aten.elu_backward(gradient, 1.0, 1.0, 1.0, True, *ctx.saved_tensors)

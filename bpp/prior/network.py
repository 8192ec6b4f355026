"""The network N_σ, frozen and arranged for speed."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from bpp.prior.architecture import GRID
from bpp.prior.weights import Weights
from bpp.runtime.tensors import no_gradients

_CACHED_VALUES = 2**19
"""So many stay in a processor's cache from one operation to the next."""


class FrozenNetwork:
    """Computes x − N_σ(x) for C×H×W patches of any size, grey or colour.

    `dtype` is the type of the inner layers; the first and the last stay in at least float32.
    """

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

    def residual(self, patch: Tensor, sigma: float) -> Tensor:
        """x − N_σ(x), scaled so that g(x) is half its squared norm. It is on the network's device.

        Edges are repeated up to the network's grid at the bottom and right, alike for a block and a whole picture.
        A grey network takes each channel alone. A colour network sees grey as three equal channels, whose
        shared noise is √3 times as strong in luminance.
        """
        channels, height, width = patch.shape
        x = patch.to(self.device, self._outer)
        x = x[:, None] if self.architecture.channels == 1 else x.expand(3, -1, -1)[None]
        copies = self.architecture.channels // min(channels, self.architecture.channels)
        stacked = torch.cat([x, torch.full_like(x[:, :1], sigma * math.sqrt(copies))], dim=1)
        if height % GRID or width % GRID:
            stacked = F.pad(stacked, (0, -width % GRID, 0, -height % GRID), mode="replicate")
        output = self._forward(stacked.contiguous(memory_format=torch.channels_last))
        residual = (x - output[..., :height, :width]).flatten(0, 1)
        return residual / math.sqrt(copies) if copies > 1 else residual

    def bytes_per_pixel(self, channels: int) -> float:
        """The working memory of a gradient: what each scale keeps for the backward pass, and room to work."""
        nc, nb = self.architecture.nc, self.architecture.nb
        kept = sum((4 * nb + 2) * width / 4**level for level, width in enumerate(nc))
        batch = channels if self.architecture.channels == 1 else 1
        return batch * (self.dtype.itemsize * kept + self._outer.itemsize * (6 * nc[0] + 48))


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

"""The gradient-step denoiser D = Id − ∇g, with ∇g written out layer by layer.

Training differentiates through ∇g. Spelling out the network's adjoint turns that double backward
into an ordinary one, which `torch.compile` and DDP both handle.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def denoise(unet: Any, noisy: Tensor, sigma: Tensor, inner: torch.dtype, halo: int = 0) -> Tensor:
    """D_σ(x) = N(x) + J_N(x)ᵀ(x − N(x)) for deepinv's `DRUNet` N.

    `sigma` is B×1×1×1. All layers but the first and the last compute in the type `inner`. The outermost `halo`
    pixels are only context for the network: their own residual does not count in g.
    """
    slopes: list[Tensor] = []
    stacked = torch.cat([noisy, sigma.expand_as(noisy[:, :1])], dim=1)
    head = _apply(unet.m_head, stacked.contiguous(memory_format=torch.channels_last))
    half = _forward(unet.m_down1, head.to(inner), slopes)
    quarter = _forward(unet.m_down2, half, slopes)
    eighth = _forward(unet.m_down3, quarter, slopes)
    rising = _forward(unet.m_body, eighth, slopes)
    for stage, skip in ((unet.m_up3, eighth), (unet.m_up2, quarter), (unet.m_up1, half)):
        rising = _forward(stage, rising + skip, slopes)
    output = _tail(unet, rising + head)
    if halo:
        output = noisy - F.pad((noisy - output)[..., halo:-halo, halo:-halo], [halo] * 4)

    head = _tail(unet, noisy - output, adjoint=True)
    half = _backward(unet.m_up1, head.to(inner), slopes)
    quarter = _backward(unet.m_up2, half, slopes)
    eighth = _backward(unet.m_up3, quarter, slopes)
    rising = _backward(unet.m_body, eighth, slopes)
    for stage, skip in ((unet.m_down3, eighth), (unet.m_down2, quarter), (unet.m_down1, half)):
        rising = _backward(stage, rising + skip, slopes)
    return output + _apply(unet.m_head, rising + head, adjoint=True)[:, :-1]


def _apply(layer: Any, x: Tensor, adjoint: bool = False) -> Tensor:
    convolve: Any = F.conv_transpose2d if isinstance(layer, nn.ConvTranspose2d) != adjoint else F.conv2d
    return convolve(x, layer.weight.to(x.dtype), stride=layer.stride, padding=layer.padding)


def _tail(unet: Any, x: Tensor, adjoint: bool = False) -> Tensor:
    """The last layer. A grey one gets a second channel, of zeros.

    The memory layout of a single channel is ambiguous, and `torch.compile` and cuDNN then disagree about it.
    """
    if len(unet.m_tail.weight) > 1:
        return _apply(unet.m_tail, x, adjoint)
    weight = torch.cat([unet.m_tail.weight, torch.zeros_like(unet.m_tail.weight)]).to(x.dtype)
    if adjoint:
        return F.conv_transpose2d(torch.cat([x, torch.zeros_like(x)], dim=1), weight, padding=unet.m_tail.padding)
    return F.conv2d(x, weight, padding=unet.m_tail.padding)[:, :1]


def _layers(stage: nn.Module) -> list[Any]:
    return list(stage) if isinstance(stage, nn.Sequential) else [stage]


def _forward(stage: nn.Module, x: Tensor, slopes: list[Tensor]) -> Tensor:
    for layer in _layers(stage):
        if hasattr(layer, "res"):
            # The activation and its slope, in at least float32: ELU's e^z − 1 cancels.
            z = _apply(layer.res[0], x).to(torch.promote_types(x.dtype, torch.float32))
            if isinstance(layer.res[1], nn.Softplus):
                slope, value = z.sigmoid(), F.softplus(z)
            else:
                slope = z.clamp(max=0).exp()
                value = z.relu() + (slope - 1)
            slopes.append(slope.to(x.dtype))
            x = x + _apply(layer.res[2], value.to(x.dtype))
        else:
            x = _apply(layer, x)
    return x


def _backward(stage: nn.Module, x: Tensor, slopes: list[Tensor]) -> Tensor:
    for layer in reversed(_layers(stage)):
        if hasattr(layer, "res"):
            x = x + _apply(layer.res[0], _apply(layer.res[2], x, adjoint=True) * slopes.pop(), adjoint=True)
        else:
            x = _apply(layer, x, adjoint=True)
    return x

"""The weights that a training run starts from."""

import math
from dataclasses import replace

import torch
from torch import nn

from bpp.prior.architecture import PREFIX, Architecture
from bpp.prior.weights import Weights
from bpp.runtime.errors import require

_HEAD, _TAIL = f"{PREFIX}m_head.weight", f"{PREFIX}m_tail.weight"
_HEAD_GAIN = 20.0
_COPY_GAIN = 8.0


def near_identity(architecture: Architecture, seed: int) -> Weights:
    """Random weights for which N(x) ≈ 0.9 x. At N(x) = x the loss would have no gradient."""
    channels = architecture.channels
    require(architecture.nc[0] > channels, f"nc must start with more than {channels} channels")
    generator = torch.Generator().manual_seed(seed)
    state = architecture.build().state_dict()
    for key, weight in state.items():
        rejoins = key.endswith("res.2.weight") or (".m_up" in key and ".res." not in key)
        nn.init.orthogonal_(weight, gain=0.2 if rejoins else 1.0, generator=generator)

    # The head's filters see detail only, amplified until ELU bends at the size of the noise.
    head, tail = state[_HEAD], state[_TAIL]
    head[:, :channels] -= head[:, :channels].mean(dim=(2, 3), keepdim=True)
    head *= _HEAD_GAIN
    tail *= 0.1 / _HEAD_GAIN
    head[:channels] = 0
    tail[:, :channels] = 0
    for channel in range(channels):
        head[channel, channel, 1, 1] = _COPY_GAIN
        tail[channel, channel, 1, 1] = 0.9 / _COPY_GAIN
    return Weights(state, tuning="compact")


def to_gray(weights: Weights) -> Weights:
    """A grey network that acts as the colour one does on three equal channels.

    Noise shared by three channels is √3 times as strong in luminance, so σ is scaled to match.
    """
    head, tail = weights.state[_HEAD], weights.state[_TAIL]
    head = torch.cat([head[:, :3].sum(dim=1, keepdim=True), math.sqrt(3) * head[:, 3:]], dim=1)
    return replace(weights, state={**weights.state, _HEAD: head, _TAIL: tail.mean(dim=0, keepdim=True)})

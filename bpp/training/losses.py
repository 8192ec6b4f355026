"""The two losses. A batch is (clean crops, unit noise, a level in [0, 1] for each crop)."""

import math
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.training.defaults import TrainableDefaults
from bpp.training.problems import Family
from bpp.training.unrolled import Denoiser, unroll

Batch = tuple[Tensor, Tensor, Tensor]

_DENOISING_WEIGHT = 0.8
"""Without this term the network stops being a denoiser, and runs of any other length lose about 1 dB."""
_EXTRA_SWEEPS = (-3, -2, -2, -1, 0, 1)
"""A step unrolls one of these beyond the default, so the result is good at any length. Short ones cost less."""
_REFUSAL_WEIGHT = 0.002
"""On the inertia of steps that raise F. Without it inertia grows until the solver backtracks in every other sweep."""
_START_JITTER = 0.3
"""A start that is too rough ruins the result. Varying its weight's logarithm this much keeps it off that edge."""
_PROBE_SHARE = 0.25
"""The derivative of the total-variation start costs a second fit, so only these steps take it."""


def denoising_loss(denoiser: Denoiser, batch: Batch, sigma_max: float) -> Tensor:
    """‖D_σ(x + σξ) − x‖² / (σ + 0.02)."""
    clean, noise, level = batch
    sigma = level * sigma_max
    return ((denoiser(clean + sigma * noise, sigma) - clean).square() / (sigma + 0.02)).mean()


def restoration_loss(
    denoiser: Denoiser, batch: Batch, sigma_max: float, family: Family, defaults: TrainableDefaults
) -> Tensor:
    """The root mean square error of the unrolled solver's result, plus a share of that of the denoiser alone.

    The third of the crops with most detail is restored, since flat ones teach little. The first half is denoised.
    """
    clean, noise, level = batch
    # Seeded by the batch, so the problems too depend on the process and the step alone.
    random = np.random.default_rng(level.float().cpu().numpy().view(np.uint32).ravel())
    detailed = _detail(clean).topk(math.ceil(len(clean) / 3)).indices
    examples = family.draw(clean[detailed], noise[detailed].flip(2), random)
    choices, probe, extra = [], random.random() < _PROBE_SHARE, int(random.choice(_EXTRA_SWEEPS))
    for example in examples:
        chosen = defaults.choices(example, extra)
        share = chosen.variation_start * math.exp(random.uniform(-_START_JITTER, _START_JITTER))
        choices.append(replace(chosen, variation_start=share if probe else share.detach()))
    results, refused = unroll(denoiser, examples, choices, clean.shape[-1])
    restoring = [
        _rms(example.problem.operator.crop(result - example.scene))
        for example, result in zip(examples, results, strict=True)
    ]
    half = math.ceil(len(clean) / 2)
    sigma = sigma_max * level.new_tensor((np.arange(half) + random.random(half)) / half).view(-1, 1, 1, 1)
    denoising = list(map(_rms, denoiser(clean[:half] + sigma * noise[:half], sigma) - clean[:half]))
    errors = torch.stack(restoring).mean() + _DENOISING_WEIGHT * torch.stack(denoising).mean()
    return errors + _REFUSAL_WEIGHT * refused / len(examples)


def _detail(crops: Tensor) -> Tensor:
    """The energy of differences over two pixels, which counts edges more than it does grain."""
    coarse = F.avg_pool2d(crops, 2)
    return coarse.diff(dim=2).square().mean((1, 2, 3)) + coarse.diff(dim=3).square().mean((1, 2, 3))


def _rms(error: Tensor) -> Tensor:
    return (error.square().mean() + 1e-8).sqrt()

"""The two losses. A batch is (clean crops, unit noise, a level in [0, 1] for each crop)."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bpp.training.defaults import TrainableDefaults
from bpp.training.problems import Family
from bpp.training.unrolled import unroll

Batch = tuple[Tensor, Tensor, Tensor]
Denoiser = Callable[[Tensor, Tensor], Tensor]

_DENOISING_WEIGHT = 0.5
"""Without this term the network stops being a denoiser, and runs of any other length lose about 1 dB."""
_LONGER_SHARE = 1 / 3
"""These steps add one to three sweeps, so that the result stays good when the solver runs on."""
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
    """The root mean square error of the unrolled solver's result, plus half that of the denoiser alone."""
    clean, noise, level = batch
    # Seeded by the batch, so the problems too depend on the process and the step alone.
    random = np.random.default_rng(level.float().cpu().numpy().view(np.uint32).ravel())
    examples = family.draw(clean, noise, random)
    choices, probe = [], random.random() < _PROBE_SHARE
    for chosen in map(defaults.choices, examples):
        share = chosen.variation_start * math.exp(random.uniform(-_START_JITTER, _START_JITTER))
        choices.append(replace(chosen, variation_start=share if probe else share.detach()))
    extra = int(random.integers(1, 4)) if random.random() < _LONGER_SHARE else 0
    results = unroll(denoiser, examples, choices, defaults.inertias(examples[0].task, extra), clean.shape[-1])
    restoring = [
        _rms(example.problem.operator.crop(result - example.scene))
        for example, result in zip(examples, results, strict=True)
    ]
    sigma = level * sigma_max
    denoising = list(map(_rms, denoiser(clean + sigma * noise.flip(2), sigma) - clean))
    return torch.stack(restoring).mean() + _DENOISING_WEIGHT * torch.stack(denoising).mean()


def _rms(error: Tensor) -> Tensor:
    return (error.square().mean() + 1e-8).sqrt()

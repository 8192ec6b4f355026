"""The two losses. A batch is (clean crops, unit noise, a level in [0, 1] for each crop)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.problem.start import total_variation_fit
from bpp.training.batched import Problems, unroll_together
from bpp.training.defaults import TrainableDefaults
from bpp.training.problems import Example, Family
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
    examples, random = _drawn(batch, family)
    choices, probe, extra = [], random.random() < _PROBE_SHARE, int(random.choice(_EXTRA_SWEEPS))
    for example in examples:
        chosen = defaults.choices(example, extra)
        share = chosen.variation_start * _jitter(random)
        choices.append(replace(chosen, variation_start=share if probe else share.detach()))
    results, refused = unroll(denoiser, examples, choices, batch[0].shape[-1])
    restoring = [
        _rms(example.problem.operator.crop(result - example.scene))
        for example, result in zip(examples, results, strict=True)
    ]
    return _total(denoiser, torch.stack(restoring), refused, _denoised_half(batch, random), sigma_max)


class Prepared(NamedTuple):
    """A batch after the host's part of `batched_restoration_loss`."""

    problems: Problems
    rules: Tensor
    """A column of `TrainableDefaults.rules` for each problem."""
    extra_sweeps: int
    denoised: Batch


def prepare(batch: Batch, family: Family, defaults: TrainableDefaults) -> Prepared:
    """Draws the problems of `restoration_loss`, and fits their total-variation starts. All must be on the host."""
    (examples, random), guesses = _drawn(batch, family), []
    with torch.no_grad():
        for example in examples:
            problem, share = example.problem, defaults.choices(example).variation_start.item() * _jitter(random)
            guess = problem.operator.backproject(problem.measured)
            if example.from_variation:
                guess = total_variation_fit(problem.data_term(), guess, share * problem.noise.level)
            guesses.append(guess)
    rules = batch[0].new_tensor(list(map(defaults.rules, examples))).T
    problems = Problems.of(examples, guesses, batch[0].shape[-1])
    return Prepared(problems, rules, int(random.choice(_EXTRA_SWEEPS)), _denoised_half(batch, random))


def batched_restoration_loss(
    denoiser: Denoiser, batch: Prepared, sigma_max: float, defaults: TrainableDefaults
) -> Tensor:
    """`restoration_loss`, with all problems solved together. It does not learn the weight of total variation."""
    problems = batch.problems
    chosen = defaults.corrected("deblur" if problems.scale == 1 else "sr", batch.rules, batch.extra_sweeps)
    results, refused = unroll_together(denoiser, problems, chosen)
    weights = problems.frames / problems.frames.mean((1, 2, 3), keepdim=True).sqrt()
    return _total(denoiser, _rms(weights * (results - problems.scenes)), refused, batch.denoised, sigma_max)


def _drawn(batch: Batch, family: Family) -> tuple[list[Example], np.random.Generator]:
    """The problems, and their source of chance. The batch seeds it, so they depend on that batch alone."""
    clean, noise, level = batch
    random = np.random.default_rng(level.float().cpu().numpy().view(np.uint32).ravel())
    detailed = _detail(clean).topk(math.ceil(len(clean) / 3)).indices
    return family.draw(clean[detailed], noise[detailed].flip(2), random), random


def _jitter(random: np.random.Generator) -> float:
    return math.exp(random.uniform(-_START_JITTER, _START_JITTER))


def _denoised_half(batch: Batch, random: np.random.Generator) -> Batch:
    """With new levels, which cover the whole range."""
    clean, noise, level = batch
    half = math.ceil(len(clean) / 2)
    levels = level.new_tensor((np.arange(half) + random.random(half)) / half)
    return clean[:half], noise[:half], levels.view(-1, 1, 1, 1)


def _total(denoiser: Denoiser, restoring: Tensor, refused: Tensor, denoised: Batch, sigma_max: float) -> Tensor:
    """`restoring` has each problem's error."""
    clean, noise, level = denoised
    sigma = sigma_max * level
    denoising = _rms(denoiser(clean + sigma * noise, sigma) - clean)
    return restoring.mean() + _DENOISING_WEIGHT * denoising.mean() + _REFUSAL_WEIGHT * refused / len(restoring)


def _detail(crops: Tensor) -> Tensor:
    """The energy of differences over two pixels, which counts edges more than it does grain."""
    coarse = F.avg_pool2d(crops, 2)
    return coarse.diff(dim=2).square().mean((1, 2, 3)) + coarse.diff(dim=3).square().mean((1, 2, 3))


def _rms(error: Tensor) -> Tensor:
    return (error.square().mean((-3, -2, -1)) + 1e-8).sqrt()

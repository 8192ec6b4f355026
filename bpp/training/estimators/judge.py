"""Training the judge of kernels."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from bpp.estimates.judge_network import JudgeNetwork, Verdict
from bpp.estimates.networks import turned
from bpp.simulation.scenes import Scenes
from bpp.training.estimators.module import Batch, EstimatorModule
from bpp.training.estimators.trials import Trial, draw_trial

_KERNELS = 4
"""In a case. They are seen in the same patches, so their differences are learned more finely than their gains."""
_SEARCHED_SHARE, _STEPS_FOR_A_SEARCH = 0.35, 6
_FIRST_TRIALS, _KEPT_TRIALS = 100, 2000
"""A trial takes far longer to make than to learn from. So one is added at each step, and the latest are used again."""


class JudgeModule(EstimatorModule):
    __doc__ = EstimatorModule.__doc__
    NETWORK = JudgeNetwork

    def draw_case(self, scenes: Scenes, random: Generator, step: int) -> dict[str, Any]:
        searched = random.random() < _SEARCHED_SHARE
        made = _FIRST_TRIALS + step // (_STEPS_FOR_A_SEARCH if searched else 1)
        trial = _trial(scenes, searched, int(random.integers(max(0, made - _KEPT_TRIALS), made)))
        chosen = [0, *np.resize(1 + random.permutation(len(trial.gains) - 1), _KERNELS - 1)]
        planes = [(trial.photo, trial.restored[index]) for index in chosen]
        places = trial.places.draw(random)
        pairs = np.array([[[plane[where] for plane in pair] for where in places] for pair in planes], np.float32)
        pairs = 1 - pairs if random.random() < 0.2 else pairs  # as a negative
        return {
            "pairs": turned(pairs, int(random.integers(8))).copy(),
            **{name: getattr(trial, name)[chosen] for name in ("traits", "gains", "errors")},
            "spread": np.float32(trial.spread),
            "kind": trial.kind,
        }

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        verdict, gains = self._verdict(batch), batch["gains"]
        probed = verdict.kinds.new_tensor([1.0] + [0.25] * (_KERNELS - 1))
        kinds = batch["kind"][:, None].expand_as(gains)
        return {
            "gain": 0.3 * F.smooth_l1_loss(verdict.gain, gains),
            "ranking": 0.8 * ranking_loss(verdict.gain, gains),
            "helps": F.binary_cross_entropy_with_logits(verdict.helps, (gains > 0).float()),
            "error": 0.4 * (verdict.error - batch["errors"]).abs().mean(),
            "spread": (probed * (verdict.spread - batch["spread"][:, None]).abs()).mean(),
            "kind": (probed * F.cross_entropy(verdict.kinds.transpose(1, 2), kinds, reduction="none")).mean(),
        }

    def scores(self, batch: Batch) -> dict[str, Tensor]:
        verdict, gains = self._verdict(batch), batch["gains"]
        expected, best = verdict.gain.max(dim=1, keepdim=True)
        won = (gains.gather(1, best) * (expected > 0))[:, 0]
        return {
            "gain": won,
            "loss_against_the_best": gains.amax(dim=1).clamp(min=0) - won,
            "right_kind": (verdict.kinds[:, 0].argmax(dim=1) == batch["kind"]).float(),
        }

    def _verdict(self, batch: Batch) -> Verdict:
        """With a row for each case, and a column for each of its kernels."""
        verdict = self.network(batch["pairs"].flatten(0, 1), batch["traits"].flatten(0, 1))
        return Verdict(*(values.unflatten(0, (-1, _KERNELS)) for values in verdict))


def ranking_loss(expected: Tensor, gains: Tensor) -> Tensor:
    """The error in the differences between the gains of one case's kernels. Both have a row for each case."""
    misses = expected - gains
    # Choosing among the good kernels is what counts, so those set the mean that the others are measured from.
    weights = (gains / 2).softmax(dim=1)
    relative = misses - (weights * misses).sum(dim=1, keepdim=True)
    errors = F.smooth_l1_loss(relative, torch.zeros_like(relative), reduction="none", beta=0.3)
    return (weights * errors).sum(dim=1).mean()


@lru_cache(maxsize=3 * _KEPT_TRIALS)
def _trial(scenes: Scenes, searched: bool, number: int) -> Trial:
    return draw_trial(scenes, np.random.default_rng([scenes.seed, searched, number]), searched)

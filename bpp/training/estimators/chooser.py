"""Training the chooser of kernels."""

from functools import cache
from typing import Any

import numpy as np
import torch.nn.functional as F
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from bpp.estimates.chooser import FEATURES, HARM, ChooserNetwork, features
from bpp.simulation.scenes import Scenes
from bpp.training.estimators.contests import draw_contest
from bpp.training.estimators.judge import ranking_loss
from bpp.training.estimators.module import Batch, EstimatorModule

_CONTESTS = 1000
"""Making one takes seconds, so these are used again and again."""
_KERNELS = 16
"""In a case. A contest's kernels are repeated to make up the number."""
_JITTER = 0.5
"""It keeps the network from learning so few contests by heart."""


class ChooserModule(EstimatorModule):
    __doc__ = EstimatorModule.__doc__
    NETWORK = ChooserNetwork

    def draw_case(self, scenes: Scenes, random: Generator, step: int) -> dict[str, Any]:
        rows, gains = _contest(scenes, int(random.integers(_CONTESTS)))
        chosen = np.resize(random.permutation(len(gains)), _KERNELS)
        jitter = _JITTER * random.standard_normal((_KERNELS, FEATURES), np.float32)
        return {"rows": rows[chosen], "gains": gains[chosen], "jitter": jitter}

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        forecast, gains = self.network(batch["rows"], batch["jitter"]), batch["gains"]
        return {
            "gain": 0.3 * F.smooth_l1_loss(forecast.gain, gains),
            "ranking": ranking_loss(forecast.gain, gains),
            "harms": F.binary_cross_entropy_with_logits(forecast.harms, (gains < -HARM).float()),
        }

    def scores(self, batch: Batch) -> dict[str, Tensor]:
        expected, best = self.network(batch["rows"]).gain.max(dim=1, keepdim=True)
        won = (batch["gains"].gather(1, best) * (expected > 0))[:, 0]
        return {"gain": won, "harmed": (won < -HARM).float()}


@cache
def _contest(scenes: Scenes, number: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The features and the gain of each kernel. As for the judge, a sharp photo has nothing to gain."""
    contest = draw_contest(scenes, np.random.default_rng([scenes.seed, 2, number]))
    gains = np.minimum(contest.gains, -1 if contest.is_sharp else np.inf, dtype=np.float32)
    return features(contest.candidates, contest.impression), gains

"""The small network that weighs all that is known of each proposed kernel, and says which to use, if any.

The judge sees a few patches and one kernel. It cannot know how large the image is, whether the searches agree, or that
the best-looking of many kernels looks better than it is. The chooser learns that from whole simulated photos.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal
from scipy.special import logit
from torch import Tensor, nn

from bpp.estimates.judge import Opinion
from bpp.estimates.networks import Estimator
from bpp.operators.kernels import Blur, Kernel
from bpp.runtime.tensors import no_gradients

FEATURES = 38
HARM = 0.3
"""A kernel does harm if the result is so many dB worse than after only denoising."""
_HIDDEN = 32
_KIND_OF = {"gaussian": "softness", "disk": "defocus", "motion": "shake", "shake": "shake"}
"""The judge's word for each shape of kernel."""
_LEAST_CHANCE = 1e-3


class Candidate(NamedTuple):
    """A proposed blur, and what the judge makes of it."""

    blur: Blur
    opinion: Opinion
    reduced: Opinion
    """For a kernel too long for the judge's patches, the opinion on a reduced image. Otherwise the same."""
    searched: bool
    """Whether it is a free-form kernel, and not a named shape."""

    @property
    def gain(self) -> float:
        """The dB that the judge expects."""
        return (self.opinion.gain + self.reduced.gain) / 2


class Impression(NamedTuple):
    """The judge's opinions of the image itself."""

    richest: Opinion
    halved: Opinion
    """Of the richest crop at half its size, if it is large enough for that."""
    sharpest: Opinion
    pixels: int
    """Those of the richest crop. The more there are, the better a kernel is fitted."""


class Forecast(NamedTuple):
    """Each has an entry for each kernel."""

    gain: Tensor
    """In dB, over only denoising."""
    harms: Tensor
    """The log-odds of `HARM`."""


class ChooserNetwork(Estimator):
    """It learns corrections to what the judge expects, since the judge has seen far more photos."""

    NAME = "chooser"

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.BatchNorm1d(FEATURES, affine=False)
        self.neck = nn.Sequential(nn.Linear(FEATURES, _HIDDEN), nn.SiLU())
        self.head = nn.Linear(FEATURES + _HIDDEN, len(Forecast._fields))
        nn.init.zeros_(self.head.weight)

    def forward(self, rows: Tensor, jitter: Tensor | float = 0.0) -> Forecast:
        """`rows` is …×`FEATURES`. Training adds `jitter` to them, in units of their standard deviations."""
        with torch.autocast(rows.device.type, enabled=False):
            scaled = self.body(rows.flatten(0, -2)).view_as(rows) + jitter
            gain, harms = self.head(torch.cat([scaled, self.neck(scaled)], dim=-1)).unbind(-1)
        return Forecast(rows[..., 0] + gain, harms - rows[..., 1])


def forecast(candidates: Sequence[Candidate], impression: Impression) -> Forecast:
    """That of the bundled chooser."""
    with no_gradients():
        result: Forecast = ChooserNetwork.bundled()(torch.from_numpy(features(candidates, impression)))
    return result


def features(candidates: Sequence[Candidate], impression: Impression) -> NDArray[np.float32]:
    """A row for each, which starts with the judge's gain and its log-odds that the kernel helps.

    A free-form kernel's row depends on no others but those of its own window, so its name repeats the choice.
    """
    return np.array([_row(one, candidates, impression) for one in candidates], np.float32)


def _row(candidate: Candidate, candidates: Sequence[Candidate], impression: Impression) -> list[float]:
    blur, opinion, reduced, searched = candidate
    shape, of_image = blur.name.partition(":")[0], impression[:3]
    others = [one.blur for one in candidates if one.searched and one is not candidate]
    agreements = [_likeness(blur.kernel, one.kernel) for one in others if not searched or one.name == blur.name]
    kinds = [one.kinds[kind] for one in (opinion, *of_image) for kind in ("none", _KIND_OF[shape])]
    return [
        candidate.gain,
        *logit(np.clip([reduced.helps, opinion.helps, *kinds], _LEAST_CHANCE, 1 - _LEAST_CHANCE)),
        *(reduced.gain, opinion.unevenness, *opinion.traits),
        *(math.log1p(max(0.0, one.spread)) for one in (opinion, *of_image)),
        *(shape == name for name in _KIND_OF),
        *(math.log(impression.pixels), fills_its_window(blur), _speckle(blur.kernel)),
        *(max(agreements, default=0.0), min(agreements, default=0.0)),
    ]


def _likeness(first: Kernel, second: Kernel) -> float:
    """Their correlation at the best shift. Searches that differ seldom agree on a wrong kernel."""
    return float(signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second))


def _speckle(kernel: Kernel) -> float:
    """A kernel that was fitted to noise is scattered dots, and a real shake is a trail."""
    return float(np.linalg.norm(ndimage.laplace(kernel, mode="constant")) / np.linalg.norm(kernel))


def fills_its_window(blur: Blur) -> bool:
    """Whether it is a free-form kernel that spans all of the square it was looked for in, and so may be cut off."""
    return blur.name.startswith("shake:") and np.ptp(np.nonzero(blur.kernel), axis=1).max() + 2 >= window_of(blur)


def window_of(shake: Blur) -> int:
    """The side of the square that a free-form kernel was looked for in."""
    return int(shake.name.partition(":")[2])

"""The network that reads the noise of an image from some of its patches."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bpp.estimates.networks import HIDDEN, PatchNetwork, smoothed

PATCH, GROUP = 64, 4
"""The side of a patch, and how many of them the network reads at once."""
BAND_EDGES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1.0)
"""Four octaves of frequency, in cycles a pixel."""
BANDS = len(BAND_EDGES) - 1
FLOOR = 0.0015
"""Amplitudes are learned as log(amplitude + this), so that no effort goes into noise that nobody could see."""

_SCALES, _GAIN = (1.0, 4.0), 150.0
"""The input is the detail at two scales, compressed so that faint noise counts beside strong edges."""


class Reading(NamedTuple):
    """For each of B images. The first three are logarithms, as `FLOOR` says, and take the image to be noisy."""

    noise: Tensor
    """B×2×`BANDS`: the noise's amplitude in each octave, in the luminance and in the colour differences."""
    scene: Tensor
    """B×`BANDS`: the same for the scene's own luminance. It is learned because `level` depends on it."""
    level: Tensor
    """B: the σ at which the bundled denoiser does best. For white noise, that is its standard deviation."""
    clean: Tensor
    """B: the log-odds that the image has no noise at all, and what looks like it is texture."""


class NoiseNetwork(PatchNetwork):
    NAME = "noise"

    def __init__(self) -> None:
        super().__init__(widths=(8, 32, 48, 48, 80, 80), strides=(2, 2, 1, 2, 1))
        self.amplitudes = nn.Linear(HIDDEN, 3 * BANDS)
        self.band_weights = nn.Parameter(torch.zeros(2 * BANDS))
        self.correction = nn.Linear(HIDDEN, 1)
        self.clean = nn.Linear(HIDDEN, 1)
        nn.init.zeros_(self.correction.weight)
        nn.init.zeros_(self.correction.bias)

    def forward(self, patches: Tensor) -> Reading:
        """`patches` is B×`GROUP`×3×`PATCH`×`PATCH`, as `opponent_colours` gives them."""
        device = patches.device.type
        with torch.autocast(device, enabled=False):
            fine, coarse = (smoothed(patches, std) for std in _SCALES)
            details = torch.cat([patches - fine, fine - coarse], dim=2) * _GAIN
            is_grey = patches[:, :, 1:].flatten(1).eq(0).all(dim=1).view(-1, 1, 1, 1, 1)
            brightness = coarse[:, :, :1].clamp(-1, 2)
            planes = torch.cat([details.sign() * details.abs().log1p(), brightness, is_grey.expand_as(brightness)], 2)
        summary = self.summary(planes)
        with torch.autocast(device, enabled=False):
            logarithms = (self.amplitudes(summary) + math.log(FLOOR)).unflatten(1, (3, BANDS))
            # The level is a weighted mean of the bands' powers, corrected for the scene.
            powers = 2 * logarithms[:, :2].flatten(1).detach() + self.band_weights.log_softmax(0)
            level = powers.logsumexp(dim=1) / 2 + self.correction(summary)[:, 0]
            return Reading(logarithms[:, :2], logarithms[:, 2], level, self.clean(summary)[:, 0])


def opponent_colours(images: Tensor) -> Tensor:
    """From …×C×H×W to a luminance and two colour differences, in each of which white noise keeps its level.

    Those of a grey image are the image itself, and zeros.
    """
    if images.shape[-3] == 1:
        return torch.cat([images, torch.zeros_like(images), torch.zeros_like(images)], dim=-3)
    red, green, blue = images.unbind(-3)
    planes = (red + green + blue) / math.sqrt(3), (red - blue) / math.sqrt(2), (red + blue - 2 * green) / math.sqrt(6)
    return torch.stack(planes, dim=-3)


def amplitude(logarithm: Tensor) -> Tensor:
    """The amplitude that an entry of a `Reading` stands for."""
    return (logarithm.exp() - FLOOR).clamp(min=0)

"""The network that judges a kernel, from patches of an image beside their deconvolution by that kernel."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage
from scipy.constants import golden
from torch import Tensor, nn

from bpp.estimates.crop import gradients
from bpp.estimates.networks import HIDDEN, PatchNetwork, smoothed
from bpp.estimates.sampling import Array, Mask, Plane, cell_means
from bpp.operators.kernels import named_kernel

PATCH, GROUP = 48, 4
"""The side of a patch, and how many of them the network reads at once."""
SIDE, SMALLEST = 208, 64
"""The sides of most of the photos which it is trained on, and of the smallest."""
KINDS = ("none", "softness", "defocus", "shake")
PROBE = named_kernel("gaussian:1.3")
"""The kernel to ask with, if the question is about the image and not about a kernel."""
ERROR_SHARE = 0.6
"""Of what a kernel leaves unexplained, so much counts as noise. From 0.6 to 1.1 restores simulated photos alike."""
FLOOR = 0.002
"""Levels are learned as log(level + this), on the scale of a `Crop`."""

_CELL = 8
_SCALES, _GAIN = (1.0, 4.0), 40.0
"""The input is the detail at two scales, compressed so that faint rings count beside strong edges."""


class Verdict(NamedTuple):
    """For each of B groups of patches. The first three are about the kernel, and the rest about the image."""

    gain: Tensor
    """The dB that deconvolving by the kernel gains over only denoising."""
    helps: Tensor
    """The log-odds that this gain is positive."""
    error: Tensor
    """The logarithm of the level of what the kernel fails to explain, beside the noise."""
    spread: Tensor
    """log(1 + the true kernel's standard deviation along its longest axis)."""
    kinds: Tensor
    """B×4 logits, in the order of `KINDS`."""


class JudgeNetwork(PatchNetwork):
    NAME = "judge"

    def __init__(self) -> None:
        super().__init__(widths=(6, 32, 48, 48, 64, 64), strides=(2, 2, 1, 2, 1), extras=12)
        self.head = nn.Linear(HIDDEN, len(Verdict._fields) - 1 + len(KINDS))

    def forward(self, pairs: Tensor, traits: Tensor) -> Verdict:
        """`pairs` is B×`GROUP`×2×`PATCH`×`PATCH`, the image and its deconvolution. `traits` is B×12, from `Traits`."""
        with torch.autocast(pairs.device.type, enabled=False):
            fine, coarse = (smoothed(pairs, std) for std in _SCALES)
            details = torch.cat([pairs - fine, fine - coarse], dim=2) * _GAIN
            planes = torch.cat([details.sign() * details.abs().log1p(), (2 * fine - 1).clamp(-2, 2)], dim=2)
        summary = self.summary(planes, traits)
        with torch.autocast(pairs.device.type, enabled=False):
            gain, helps, error, spread, *kinds = self.head(summary).unbind(1)
        return Verdict(4 * gain, helps, error - 4, spread + 1, torch.stack(kinds, dim=1))


def inner(plane: NDArray[Any]) -> NDArray[Any]:
    """Without the border, near which any deconvolution rings, and mirrored out if it is then smaller than a patch."""
    plane = plane[tuple(slice(edge := min(PATCH // 2, side // 6), side - edge) for side in plane.shape)]
    return np.pad(plane, [(0, max(0, PATCH - side)) for side in plane.shape], mode="symmetric")


class Places:
    """Draws the patches of an image that tell most: the first of each group for its sharpness, the rest for contrast.

    The image is at least `PATCH` a side. Pixels that are not `usable` count as flat.
    """

    def __init__(self, grey: Plane, usable: Mask | bool = True) -> None:
        fine = ndimage.gaussian_filter(grey, _SCALES[0])
        self._odds = []
        for power, exponent in ((ndimage.laplace(fine) ** 2, 3.0), ((gradients(fine) ** 2).sum(axis=0), 1.0)):
            power[-1] = power[:, -1] = 0  # the differences there go round the border
            cells = torch.from_numpy(cell_means(power * usable, _CELL))[None]
            means = nn.functional.avg_pool2d(cells, PATCH // _CELL, 1)[0].double().numpy()
            odds: Array = (means + np.finfo(np.float32).eps ** 2) ** exponent
            self._odds.append(odds / odds.sum())
        self._last = np.array(grey.shape) - PATCH

    def draw(self, random: Generator) -> list[tuple[slice, slice]]:
        """One group."""
        sharp, rich = self._odds
        cells = [*random.choice(sharp.size, 1, p=sharp.ravel()), *random.choice(rich.size, GROUP - 1, p=rich.ravel())]
        corners = _CELL * np.transpose(np.unravel_index(cells, rich.shape))
        return self._patches(corners + random.integers(-_CELL // 2, _CELL // 2, corners.shape))

    def spread(self, count: int) -> list[list[tuple[slice, slice]]]:
        """So many groups, with the same odds as `draw`. They lie on a Fibonacci lattice, so less is left to chance."""
        corners = []
        for odds, patches in zip(self._odds, (count, count * (GROUP - 1)), strict=True):
            places = np.arange(patches) + 0.5
            rows = np.searchsorted(odds.sum(axis=1).cumsum(), places / patches)
            along = odds[rows].cumsum(axis=1)
            columns = (along < along[:, -1:] * (places[:, None] * golden % 1)).sum(axis=1)
            corners.append(_CELL * np.column_stack([rows, columns]).reshape(-1, count, 2))
        return [self._patches(group) for group in np.concatenate(corners).swapaxes(0, 1)]

    def _patches(self, corners: NDArray[Any]) -> list[tuple[slice, slice]]:
        return [np.s_[top : top + PATCH, left : left + PATCH] for top, left in corners.clip(0, self._last).tolist()]

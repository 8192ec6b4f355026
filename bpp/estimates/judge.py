"""Asking the learned judge what it makes of a crop, and of the kernels proposed for it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from bpp.estimates.crop import Crop
from bpp.estimates.judge_network import FLOOR, KINDS, PROBE, JudgeNetwork, Places, inner
from bpp.estimates.networks import turned
from bpp.estimates.preview import Preview
from bpp.estimates.sampling import Plane
from bpp.estimates.traits import Traits
from bpp.operators.kernels import Kernel
from bpp.runtime.tensors import no_gradients

_GROUPS = 8
"""Of patches, one for each way to turn and mirror them."""


class Opinion(NamedTuple):
    """The means over the groups of patches. `judge_network.Verdict` explains them."""

    gain: float
    helps: float
    """A probability."""
    error: float
    """On the image's own scale."""
    spread: float
    """In pixels."""
    kinds: dict[str, float]
    """The probability of each."""
    unevenness: float
    """The standard deviation of the gain over the groups."""
    traits: NDArray[np.float32]
    """What the judge was told beside its patches."""


class Judge:
    """All kernels are seen in the same patches of `crop`. `noise_level` is that of the grey image, on its own scale.

    The `Traits` change with a crop's size, so a crop much larger than `judge_network.SIDE` needs a `sample` of that.
    """

    def __init__(self, crop: Crop, noise_level: float, sample: Crop | None = None) -> None:
        self._crop, self._traits = crop, Traits(sample or crop, noise_level)
        self.preview = Preview(crop, noise_level)
        self._groups = Places(inner(crop.grey), inner(crop.usable)).spread(_GROUPS)
        self._opinions: dict[tuple[tuple[int, ...], bytes], Opinion] = {}

    @cached_property
    def of_image(self) -> Opinion:
        """For its `spread` and `kinds`."""
        return self.of_kernel(PROBE)

    def of_kernel(self, kernel: Kernel, searched: bool = False) -> Opinion:
        """`searched` says that it is a free-form kernel which was fitted to this image."""
        if (key := (kernel.shape, kernel.tobytes())) not in self._opinions:
            self._opinions[key] = self.of_result(self.preview.wiener(kernel), kernel, searched)
        return self._opinions[key]

    def of_result(self, restored: Plane, kernel: Kernel, searched: bool = False) -> Opinion:
        """`restored` is the crop, on the crop's scale, after that kernel was undone in any way."""
        pair = np.stack([inner(self._crop.grey), inner(restored)], dtype=np.float32)
        groups = [turned(np.stack([pair[:, *at] for at in group]), way) for way, group in enumerate(self._groups)]
        traits = np.tile(self._traits.of(kernel, searched), (_GROUPS, 1))
        with no_gradients():
            verdict = JudgeNetwork.bundled()(torch.from_numpy(np.stack(groups)), torch.from_numpy(traits))
        gain, helps, error, spread, kinds = (values.mean(dim=0) for values in verdict)
        return Opinion(
            gain=gain.item(),
            helps=helps.sigmoid().item(),
            error=self._crop.contrast * max(0.0, math.exp(error) - FLOOR),
            spread=math.expm1(spread),
            kinds=dict(zip(KINDS, kinds.softmax(dim=0).tolist(), strict=True)),
            unevenness=verdict.gain.std().item(),
            traits=traits[0],
        )

"""Training batches that are cut and augmented on the device, so that a GPU never waits for the host."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import IterableDataset

from bpp.runtime.devices import upload
from bpp.runtime.errors import require
from bpp.training.losses import Batch
from bpp.training.scenes import draw_scenes

_REDUCTIONS = (1.3, 1.6, 2.0, 2.4)
"""With augmentation, half of the crops come from a copy of their picture that is smaller by one of these factors."""


class DeviceCrops(IterableDataset[Batch]):
    """An endless stream of (clean crops, unit noise, a level in [0, 1] for each crop), made on `device`.

    All pictures lie end to end in one float16 tensor, so a batch is a single gather, whatever its size. The host
    draws a few numbers for each crop and reads nothing back. The augmentation is that of `data.Crops`.

    Args:
        pictures: 3×H×W floats from 0 to 1, each at least a crop a side.
        shape: The crops in a batch, their channels (1 or 3) and their side.
        augment: Also vary scale, contrast and colour. Crops are always flipped and turned.
        drawn_share: The share of the crops that are covered with drawn shapes.
        stream: The seed and the process. Batch n depends on these and on n alone, which makes resuming exact.
        start: The number of the first batch.
        device: Where the pictures are held and the batches are made.
    """

    def __init__(
        self,
        pictures: Iterable[Tensor],
        shape: tuple[int, int, int],
        augment: bool,
        drawn_share: float,
        stream: tuple[int, int],
        start: int,
        device: torch.device,
    ) -> None:
        self._count, self._channels, self._side = shape
        self._augment, self._drawn_share, self._stream, self._start = augment, drawn_share, stream, start
        copies = [
            _reduced(on_device, factor, self._side).half()
            for on_device in (picture.to(device) for picture in pictures)
            for factor in ((1.0, *_REDUCTIONS) if augment else (1.0,))
        ]
        require(copies, "none of the training pictures could be read")
        self._pixels = torch.cat([copy.flatten(1).T for copy in copies])
        self._sizes = np.array([copy.shape[1:] for copy in copies])
        self._offsets = np.cumsum(self._sizes.prod(axis=1)) - self._sizes.prod(axis=1)
        self._luma = upload(np.array([0.299, 0.587, 0.114], np.float32), device).view(3, 1, 1)
        self._generator = torch.Generator(device)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.batch, itertools.count(self._start))

    def batch(self, number: int) -> Batch:
        random = np.random.default_rng([*self._stream, number])
        clean = self._cut(random)
        if drawn := int(random.binomial(self._count, self._drawn_share)):
            clean[:drawn] = draw_scenes(clean, drawn, random)
        if self._augment:
            clean = self._recoloured(clean, random)
        if self._channels == 1:
            clean = (clean * self._luma).sum(1, keepdim=True)
        self._generator.manual_seed(int(random.integers(2**63)))
        noise = torch.empty_like(clean).normal_(generator=self._generator)
        strata = random.permutation(self._count)  # shuffled, or the drawn scenes would get the lowest levels
        return clean, noise, self._for_each_crop((strata + random.random(self._count)) / self._count)

    def _cut(self, random: np.random.Generator) -> Tensor:
        """B×3×S×S. A crop is flipped or turned by walking through its picture's pixels in another direction."""
        count, side, versions = self._count, self._side, 1 + len(_REDUCTIONS) if self._augment else 1
        picks = versions * random.integers(len(self._sizes) // versions, size=count)
        if self._augment:
            picks += np.where(random.random(count) < 0.5, random.integers(1, versions, size=count), 0)
        sizes = self._sizes[picks]
        strides = np.stack([sizes[:, 1], np.ones(count, np.int64)], axis=1)
        flipped = random.random((count, 2)) < 0.5
        corners = random.integers(sizes - side + 1) + flipped * (side - 1)
        firsts = self._offsets[picks] + (corners * strides).sum(axis=1)
        strides = random.permuted(np.where(flipped, -strides, strides), axis=1)
        first, down, across = upload(np.stack([firsts, *strides.T])[..., None, None], self._pixels.device)
        steps = torch.arange(side, device=self._pixels.device)
        places = first + down * steps[:, None] + across * steps
        return self._pixels[places].permute(0, 3, 1, 2).float()

    def _recoloured(self, crops: Tensor, random: np.random.Generator) -> Tensor:
        """A quarter get their colours in another order, and half another contrast and brightness."""
        count = len(crops)
        orders = np.tile(np.arange(3), (count, 1))
        orders = np.where(random.random((count, 1)) < 0.25, random.permuted(orders, axis=1), orders)
        crops = crops.gather(1, upload(orders, crops.device)[..., None, None].expand_as(crops))
        varied = random.random(count) < 0.5
        contrast = self._for_each_crop(np.where(varied, random.uniform(1.0, 1.8, count), 1))
        brightness = self._for_each_crop(np.where(varied, random.uniform(-0.1, 0.15, count), 0))
        mean = crops.mean((1, 2, 3), keepdim=True)
        return ((crops - mean) * contrast + mean + brightness).clamp(0, 1)

    def _for_each_crop(self, values: NDArray[Any]) -> Tensor:
        return upload(values.astype(np.float32), self._pixels.device).view(-1, 1, 1, 1)


def _reduced(picture: Tensor, factor: float, least_side: int) -> Tensor:
    factor = min(factor, min(picture.shape[1:]) / least_side)
    size = [max(least_side, round(length / factor)) for length in picture.shape[1:]]
    return picture if factor == 1 else F.interpolate(picture[None], size, mode="bicubic", antialias=True)[0].clamp(0, 1)

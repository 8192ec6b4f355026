"""Random crops from folders of clean pictures."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning import LightningDataModule
from scipy import ndimage
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from bpp.images.picture import Picture
from bpp.prior.architecture import GRID
from bpp.runtime.errors import InputError, require
from bpp.training.device_crops import DeviceCrops
from bpp.training.folders import planes_of, split_folders, warn_if_noisy
from bpp.training.shapes import painted

_LUMA = torch.tensor([0.299, 0.587, 0.114]).view(3, 1, 1)
_SMALLEST = 32
_SOFTNESS = (0.4, 1.8)


class CropDataModule(LightningDataModule):
    """Random crops for training and fixed central crops for validation.

    Args:
        train_dir: Folder of clean pictures or stacks. Without it, scikit-image's photos.
        val_dir: Folder of clean pictures. Without it, a tenth of the training pictures is held out.
        crop_size: Side of a training crop, a multiple of 8.
        batch_size: Crops in a step, in each process.
        augment: Also vary scale, contrast and colour. Crops are always flipped and turned.
        val_size: Largest side of a validation crop.
        val_count: Most validation pictures to use.
        cache_megapixels: How much of the folder is held decoded. The rest rotates through.
        num_workers: Processes that cut crops; 0 cuts them in the training process.
        seed: Chooses the crops and the noise.
        painted_crops: So many crops of each step have random shapes painted on them, which teach sharp outlines.
        soft_share: On this share of the steps the crops are softened, as much of a large photo is by its lens.
        on_device: Hold the whole folder on the device, and cut the crops there. Large batches on a GPU need this.
        drawn_share: With `on_device`, this share of the crops are scenes of drawn shapes, which never repeat.
    """

    def __init__(
        self,
        train_dir: str | None = None,
        val_dir: str | None = None,
        crop_size: int = 96,
        batch_size: int = 4,
        augment: bool = False,
        val_size: int = 128,
        val_count: int = 10,
        cache_megapixels: float = 150.0,
        num_workers: int = 0,
        seed: int = 0,
        painted_crops: int = 0,
        soft_share: float = 0.0,
        on_device: bool = False,
        drawn_share: float = 0.0,
    ) -> None:
        super().__init__()
        require(crop_size >= GRID and crop_size % GRID == 0, f"crop_size must be a multiple of {GRID}, not {crop_size}")
        require(val_size >= _SMALLEST, f"val_size must be at least {_SMALLEST}, not {val_size}")
        require(min(batch_size, val_count) >= 1, "batch_size and val_count must be at least 1")
        require(min(num_workers, seed) >= 0, "num_workers and seed must not be negative")
        require(0 <= painted_crops <= batch_size, f"painted_crops must be from 0 to batch_size, not {painted_crops}")
        require(0 <= soft_share <= 1, f"soft_share must be from 0 to 1, not {soft_share}")
        require(0 <= drawn_share <= 1, f"drawn_share must be from 0 to 1, not {drawn_share}")
        require(on_device or not drawn_share, "drawn_share needs on_device; without that, use painted_crops")
        require(
            not (on_device and (painted_crops or soft_share or num_workers)),
            "painted_crops, soft_share and num_workers are for crops that the host cuts; leave them or on_device out",
        )
        self._on_device, self._drawn_share = on_device, drawn_share
        self._crop_size, self._batch_size, self._augment, self._seed = crop_size, batch_size, augment, seed
        self._val_size, self._num_workers = val_size, num_workers
        self._painted_crops, self._soft_share = painted_crops, soft_share

        train, self._val = split_folders(train_dir, val_dir, crop_size, _SMALLEST, val_count)
        self._train, self._train_dir = list(train), train_dir
        self._pool = max(1, int(cache_megapixels * 1e6 * len(train) / sum(train.values())))
        megapixels = math.ceil(sum(train.values()) / 1e6)
        require(
            not on_device or megapixels <= math.ceil(cache_megapixels),
            f"on_device holds all {megapixels} megapixels of the folder at once; raise cache_megapixels to that",
        )

    def setup(self, stage: str) -> None:
        trainer: Any = self.trainer
        trainer.lightning_module.require_crops_fit(self._crop_size)
        if self._train_dir and trainer.is_global_zero:
            warn_if_noisy(self._train_dir, self._train)

    def train_dataloader(self) -> DataLoader[Any]:
        trainer: Any = self.trainer
        shape = self._batch_size, trainer.lightning_module.channels, self._crop_size
        stream, start = (self._seed, trainer.global_rank), trainer.global_step * trainer.accumulate_grad_batches
        crops: Crops | DeviceCrops
        preparation = trainer.lightning_module.preparation()
        require(not (preparation and self._on_device), "the host prepares batched problems; leave on_device out")
        if self._on_device:
            readable = itertools.chain.from_iterable(map(planes_of, self._train))
            pictures = (_with_channels(torch.from_numpy(one.floats(one.data_range())), 3) for one in readable)
            device = trainer.strategy.root_device
            crops = DeviceCrops(pictures, shape, self._augment, self._drawn_share, stream, start, device)
        else:
            crops = Crops(
                self._train, shape, self._augment, self._pool, stream, start, self._painted_crops, self._soft_share
            )
        return DataLoader(
            crops, batch_size=None, num_workers=self._num_workers, collate_fn=preparation, generator=torch.Generator()
        )

    def val_dataloader(self) -> list[list[Tensor]]:
        """One batch of all the crops. Every process scores all of them, so none has to share results."""
        trainer: Any = self.trainer
        crops = []
        for picture, *_ in filter(None, map(planes_of, self._val)):
            height, width = (min(self._val_size, side // GRID * GRID) for side in picture.pixels.shape[:2])
            top, left = (picture.pixels.shape[0] - height) // 2, (picture.pixels.shape[1] - width) // 2
            crop = _cut(picture, picture.data_range(), top, left, height, width)
            crops.append(_with_channels(crop, trainer.lightning_module.channels))
        require(crops, "none of the validation pictures could be read")
        return DataLoader([crops], batch_size=None, generator=torch.Generator())  # type: ignore[arg-type,return-value]


class Crops(IterableDataset[tuple[Tensor, Tensor, Tensor]]):
    """An endless stream of (clean crops, unit noise, a level in [0, 1] for each crop).

    Batch n depends on `stream` and n alone, which makes resuming exact. It draws on a window of
    `pool` files that moves on by one file every other batch, so only that many stay decoded.
    """

    def __init__(
        self,
        files: list[Path],
        shape: tuple[int, int, int],
        augment: bool,
        pool: int,
        stream: tuple[int, int],
        start: int,
        painted_crops: int = 0,
        soft_share: float = 0.0,
    ) -> None:
        self._files = [files[index] for index in np.random.default_rng(stream).permutation(len(files))]
        self._count, self._channels, self._size = shape
        self._augment, self._pool, self._stream, self._start = augment, min(pool, len(files)), stream, start
        self._painted_crops, self._soft_share = painted_crops, soft_share
        self._cache: OrderedDict[int, list[tuple[Picture, float]]] = OrderedDict()
        self._broken: set[int] = set()

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        worker = get_worker_info()
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        return map(self.batch, itertools.count(self._start + offset, stride))

    def batch(self, number: int) -> tuple[Tensor, Tensor, Tensor]:
        random = np.random.default_rng([*self._stream, number])
        picks = number // 2 + random.integers(self._pool, size=self._count)
        clean = torch.stack([self._crop(self._planes(int(pick)), random) for pick in picks])
        for index in range(self._count - self._painted_crops, self._count):
            clean[index] = painted(clean[index], clean, random)
        if self._soft_share and random.random() < self._soft_share:
            for crop in clean.numpy():  # all of them, or the restoration loss would pick the sharp ones
                crop[:] = ndimage.gaussian_filter(crop, random.uniform(*_SOFTNESS), axes=(1, 2))
        noise = random.standard_normal(clean.shape, dtype=np.float32)
        levels = (np.arange(self._count) + random.random(self._count)) / self._count  # one from each stratum
        return clean, torch.from_numpy(noise), torch.from_numpy(levels).float().view(-1, 1, 1, 1)

    def _planes(self, pick: int) -> list[tuple[Picture, float]]:
        """Those of one file, each with its white."""
        for index in (step % len(self._files) for step in range(pick, pick + len(self._files))):
            if index not in self._cache and index not in self._broken:
                if planes := planes_of(self._files[index]):
                    self._cache[index] = [(plane, plane.data_range()) for plane in planes]
                else:
                    self._broken.add(index)
            if index in self._cache:
                self._cache.move_to_end(index)
                if len(self._cache) > self._pool:
                    self._cache.popitem(last=False)
                return self._cache[index]
        raise InputError("none of the training pictures could be read")

    def _crop(self, planes: list[tuple[Picture, float]], random: np.random.Generator) -> Tensor:
        picture, white = planes[random.integers(len(planes))] if planes[1:] else planes[0]
        height, width = picture.pixels.shape[:2]
        side = self._size
        if self._augment and random.random() < 0.5:
            side = min(height, width, int(side * random.uniform(1.2, 2.5)))
        crop = _cut(
            picture, white, int(random.integers(height - side + 1)), int(random.integers(width - side + 1)), side, side
        )
        if side != self._size:
            crop = F.interpolate(crop[None], (self._size, self._size), mode="bicubic", antialias=True)[0].clamp(0, 1)
        if self._augment and random.random() < 0.25:
            crop = crop[random.permutation(len(crop))]
        if self._augment and random.random() < 0.5:
            crop = ((crop - crop.mean()) * random.uniform(1.0, 1.8) + crop.mean() + random.uniform(-0.1, 0.15)).clamp(
                0, 1
            )
        crop = crop.rot90(int(random.integers(4)), (1, 2))
        return _with_channels(crop.flip(2) if random.random() < 0.5 else crop, self._channels)


def _cut(picture: Picture, white: float, top: int, left: int, height: int, width: int) -> Tensor:
    return torch.from_numpy(Picture(picture.pixels[top : top + height, left : left + width]).floats(white))


def _with_channels(crop: Tensor, channels: int) -> Tensor:
    return (crop * _LUMA).sum(0, keepdim=True) if len(crop) > channels else crop.expand(channels, -1, -1)

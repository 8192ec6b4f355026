"""An endless stream of simulated cases, made from folders of clean photos and from drawn scenes."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset, default_collate, get_worker_info

from bpp.runtime.errors import require
from bpp.simulation.scenes import Scenes
from bpp.training.estimators.module import Batch
from bpp.training.folders import planes_of, split_folders

_SMALLEST_PHOTO = 128
_FACADES = 0.25
"""The share of the photos that drawn façades replace."""


class SimulationDataModule(LightningDataModule):
    """Photos of the simulated camera. Those for validation show other photos and other drawings.

    Args:
        train_dir: Folder of clean, sharp photos. Without it, scikit-image's.
        val_dir: Folder of clean, sharp photos. Without it, a tenth of the training photos is held out.
        batch_size: Cases in a step, in each process.
        val_batches: Batches in a validation.
        num_workers: Processes that simulate; 0 simulates in the training process.
        seed: Chooses the cases.
    """

    def __init__(
        self,
        train_dir: str | None = None,
        val_dir: str | None = None,
        batch_size: int = 16,
        val_batches: int = 4,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require(min(batch_size, val_batches) >= 1, "batch_size and val_batches must be at least 1")
        require(min(num_workers, seed) >= 0, "num_workers and seed must not be negative")
        self._batch_size, self._val_batches, self._num_workers, self._seed = batch_size, val_batches, num_workers, seed
        train, self._val = split_folders(train_dir, val_dir, _SMALLEST_PHOTO, _SMALLEST_PHOTO, val_count=100)
        self._train = list(train)
        self._validation: list[Batch] = []

    def train_dataloader(self) -> DataLoader[Any]:
        trainer: Any = self.trainer
        cases = self._cases(self._train, 2 * self._seed, trainer.global_rank)
        cases.start = trainer.global_step * trainer.accumulate_grad_batches
        return DataLoader(cases, batch_size=None, num_workers=self._num_workers, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Any]:
        """Every process scores all of the cases, so none has to share results."""
        if not self._validation:
            self._validation = list(map(self._cases(self._val, 1, 0).batch, range(self._val_batches)))
        return DataLoader(self._validation, batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]

    def _cases(self, files: list[Path], seed: int, rank: int) -> "Cases":
        trainer: Any = self.trainer
        planes = (plane.floats(plane.data_range()) for file in files for plane in planes_of(file))
        photos = [np.rint(255 * one.clip(0, 1)).astype(np.uint8).repeat(3 // len(one), 0) for one in planes]
        require(photos, "none of the photos could be read")
        scenes = Scenes([np.ascontiguousarray(photo.transpose(1, 2, 0)) for photo in photos], seed, _FACADES)
        return Cases(scenes, trainer.lightning_module.draw_case, self._batch_size, (seed, rank))


class Cases(IterableDataset[Batch]):
    """Batch n depends on `stream` and n alone, which makes resuming exact. `draw` is the module's `draw_case`."""

    def __init__(
        self, scenes: Scenes, draw: Callable[..., dict[str, Any]], count: int, stream: tuple[int, int]
    ) -> None:
        self._scenes, self._draw, self._count, self._stream = scenes, draw, count, stream
        self.start = 0

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        return map(self.batch, itertools.count(self.start + offset, stride))

    def batch(self, number: int) -> Batch:
        random = np.random.default_rng([*self._stream, number])
        return default_collate([self._draw(self._scenes, random, number) for _ in range(self._count)])

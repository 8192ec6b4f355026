"""The LightningModule that restores pictures in its predict loop."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from bpp.restoration.arrays import restore_array
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Request
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.runtime.errors import InputError, require
from bpp.runtime.tensors import no_gradients


class RestorationModule(LightningModule):
    """`Trainer().predict(RestorationModule(settings), loader)` gives a list of results for each batch.

    A batch is a B×C×H×W tensor of floats, or a pair of it and its clean references. Each picture comes out as from
    `bpp.restore`. The loop runs without gradients, under inference mode too; the potential switches them on for one
    padded patch at a time.

    Args:
        settings: The options. By default the blur and the noise are estimated.
    """

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__()
        require(
            isinstance(settings, Settings | None), f"settings must be a bpp.Settings, not {type(settings).__name__}"
        )
        self._engine = Engine(settings or Settings())

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # a picture goes to the device only if it fits there

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        pictures, references = (*batch, None)[:2] if isinstance(batch, tuple | list) else (batch, None)
        if not (isinstance(pictures, Tensor) and pictures.ndim == 4 and pictures.is_floating_point()):
            raise InputError("a batch must be a B×C×H×W tensor of floats, or a pair of them")
        references = [None] * len(pictures) if references is None else references
        return [
            restore_array(picture, self._engine.settings, reference, f"{batch_idx}-{index}", self._solve)
            for index, (picture, reference) in enumerate(zip(pictures, references, strict=True))
        ]

    def _solve(self, request: Request, settings: Settings, *observers: Observer) -> Result[Tensor]:
        return self._restore(self._engine, request, *observers, settings=settings)

    def _restore(
        self, engine: Engine, request: Request, *observers: Observer, settings: Settings | None = None
    ) -> Result[Tensor]:
        callbacks = getattr(self._trainer, "callbacks", [])
        listening = [callback for callback in callbacks if isinstance(callback, Observer)]
        with no_gradients(), torch.autocast(self.device.type, enabled=False):
            return engine.restore(request, self.device, [*observers, *listening], settings)

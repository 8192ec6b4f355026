"""Block-PHILA as a deepinv `Reconstructor`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from deepinv import physics as dinv
from deepinv.models import Reconstructor
from torch import Tensor

from bpp.problem.kernels import Blur, normalised
from bpp.restoration.arrays import choose_device
from bpp.restoration.engine import Engine
from bpp.restoration.observation import Request
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.runtime.tensors import Region


class BlockPHILAReconstructor(Reconstructor):
    """`model(y, physics)` for `Blur`, `BlurFFT`, `Downsampling`, `Inpainting` and `Denoising`.

    `options` are fields of `Settings`. The physics sets the task, kernel, mask and border, and its Gaussian
    noise model the noise level, unless that is given. With any other noise model the level is estimated.
    """

    def __init__(
        self, settings: Settings | None = None, *, device: torch.device | str | None = None, **options: Any
    ) -> None:
        super().__init__()
        self._settings, self._device = replace(settings or Settings(), **options), device
        require(self._settings.crop is None, "a reconstructor returns the whole picture; leave crop out")
        self._engine = Engine(self._settings)

    def forward(self, y: Tensor, physics: Any, **kwargs: Any) -> Tensor:
        require(y.ndim == 4 and y.is_floating_point(), f"y must be a B×C×H×W tensor of floats, not {tuple(y.shape)}")
        if kwargs:
            physics.update(**kwargs)
        device = choose_device(self._device, y)
        return torch.stack([self._restore(picture, physics, index, device) for index, picture in enumerate(y)]).to(y)

    def _restore(self, picture: Tensor, physics: Any, index: int, device: torch.device) -> Tensor:
        settings = _settings_for(physics, index, self._settings)
        gain = 1.0 if settings.kernel is None else float(np.asarray(settings.kernel).sum())
        if settings.kernel is not None:  # the physics is exact, so it is not corrected as a measured one may be
            settings = replace(settings, kernel=Blur("array", normalised(settings.kernel)))
        level = settings.noise_level
        if level is None and type(physics.noise_model) is dinv.GaussianNoise:
            level = float(_item(torch.as_tensor(physics.noise_model.sigma).flatten(), index)) / abs(gain or 1.0)
        extent = _extent(physics, settings, picture.shape[1:])
        # With an extent, the size is no multiple of the factor or the padding is `valid`, so nothing wraps evenly.
        boundary = "open" if extent else settings.boundary
        self._engine.settings = replace(settings, noise_level=level, boundary=boundary)
        return self._engine.restore(Request(picture.detach().float() / gain, extent=extent), device).image


def _settings_for(physics: Any, index: int, given: Settings) -> Settings:
    """Subclasses are refused too: they change A, as `Upsampling` does."""
    kind = type(physics)
    plain = replace(given, task="denoise", kernel=None, mask=None, boundary="open", simulate=False)
    if kind in (dinv.Blur, dinv.BlurFFT, dinv.Downsampling):
        kernels = torch.ones(1, 1, 1) if physics.filter is None else _item(physics.filter, index)
        require(
            kernels.ndim == 3 and (kernels == kernels[0]).all(),
            f"{kind.__name__} must have one 2-D filter for all channels",
        )
        boundary = "circular" if getattr(physics, "padding", "circular") == "circular" else "open"
        task, scale = ("sr", int(physics.factor)) if kind is dinv.Downsampling else ("deblur", plain.scale)
        return replace(plain, task=task, scale=scale, kernel=kernels[0], boundary=boundary)
    if kind is dinv.Inpainting:
        require(physics.mask is not None, "Inpainting has no mask")
        seen = physics.mask if physics.mask.ndim < 4 else _item(physics.mask, index)
        require(((seen == 0) | (seen == 1)).all(), "the mask of Inpainting must hold only 0 and 1")
        return replace(plain, task="inpaint", mask=seen == 0) if (seen == 0).any() else plain
    require(
        kind is dinv.Denoising,
        f"the physics {kind.__name__} is not supported; use Blur, BlurFFT, Downsampling, Inpainting or Denoising",
    )
    return plain


def _extent(physics: Any, settings: Settings, shape: torch.Size) -> Region | None:
    """Where deepinv's x lies relative to the frame, if that is not the frame. `valid` padding adds the margin."""
    scale, valid = settings.factor, getattr(physics, "padding", None) == "valid"
    known = getattr(physics, "imsize", None) or getattr(physics, "imsize_dynamic", (0, 0))
    parts = []
    for measured, taps, length in zip(shape, settings.blur.kernel.shape if valid else (1, 1), known[-2:], strict=True):
        if math.ceil((length - taps + 1) / scale) != measured:
            length = measured * scale + taps - 1
        parts.append(slice(-((taps - 1) // 2), length - (taps - 1) // 2))
    return None if parts == [slice(0, side * scale) for side in shape] else (parts[0], parts[1])


def _item(batch: Tensor, index: int) -> Tensor:
    return batch[index if len(batch) > 1 else 0]

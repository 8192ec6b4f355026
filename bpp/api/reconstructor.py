"""Block-PHILA as a deepinv `Reconstructor`."""

import math
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import torch
from deepinv import physics as dinv
from deepinv.models import Reconstructor
from deepinv.utils import TensorList
from torch import Tensor

from bpp.api.session import Session, settings_from
from bpp.operators.functions import WrongAdjoint
from bpp.operators.kernels import Blur, normalised
from bpp.restoration.arrays import as_picture
from bpp.restoration.observation import Request
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.runtime.tensors import Region


class BlockPHILAReconstructor(Reconstructor):
    """`model(y, physics)` for any deepinv `LinearPhysics`. The result has no gradient.

    The physics is taken as exact, so nothing is done about hot pixels, captions or a camera's processing. Its noise
    model sets the noise level, unless that is given.

    Args:
        settings: The options, if they are not given by name.
        device: Where the network runs. By default on y's own GPU, or else on any.
        log_dir: A folder below which each picture's run is logged for TensorBoard.
        options: Fields of `Settings`, which win over `settings`.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        device: torch.device | str | None = None,
        log_dir: str | PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._session, self._restored = Session(settings_from(settings, options), device, log_dir), 0
        require(self._session.settings.crop is None, "a reconstructor returns the whole picture; leave crop out")

    def forward(self, y: Tensor | TensorList, physics: Any, **kwargs: Any) -> Tensor:
        """`y` is a batch of measurements. Any `kwargs` update the physics first."""
        require(isinstance(y, Tensor | TensorList), f"y must be a tensor, not {type(y).__name__}")
        require(isinstance(physics, dinv.LinearPhysics), f"the physics {type(physics).__name__} is not a LinearPhysics")
        if kwargs:
            physics.update(**kwargs)
        return torch.stack([self._restore(y, physics, index) for index in range(len(_parts(y)[0]))])

    def _restore(self, y: Tensor | TensorList, physics: Any, index: int) -> Tensor:
        self._restored += 1  # which names each picture's log
        plain = replace(self._session.settings, task="deblur", kernel=None, mask=None, boundary="open", simulate=False)
        is_picture = isinstance(y, Tensor) and y.ndim == 4 and y.is_floating_point() and y.shape[1] in (1, 3)
        if is_picture and (settings := _as_convolution(physics, index, plain)):
            return self._deconvolve(y[index], physics, index, settings)
        item, level = _Item(y, physics, index), plain.noise_level
        level = level if isinstance(level, float) else _simulated_level(y, physics, index)
        arguments = level, None, plain, str(self._restored)
        try:
            return self._session.reconstruct(item.measured, (item.forward, item.adjoint), *arguments).image
        except WrongAdjoint:  # some of deepinv's adjoints are approximate, and A alone defines the problem
            return self._session.reconstruct(item.measured, (item.forward, item.exact_adjoint), *arguments).image

    def _deconvolve(self, y: Tensor, physics: Any, index: int, settings: Settings) -> Tensor:
        """By bpp's own operator, whose cost for a block does not grow with the picture."""
        gain = 1.0 if settings.kernel is None else float(np.asarray(settings.kernel).sum())
        if settings.kernel is not None:  # it is exact, so it is not corrected as a measured one may be
            settings = replace(settings, kernel=Blur("array", normalised(settings.kernel)))
        extent, model = _extent(physics, settings, y.shape[1:]), physics.noise_model
        request = Request.of(as_picture(y.float() / gain, None).plane((), slice(None)), None, name=str(self._restored))
        white, level, noise = request.data_range or 1.0, settings.noise_level, settings.noise
        if level is None and type(model) is dinv.GaussianNoise:
            level = float(_item(torch.as_tensor(model.sigma).flatten(), index)) / abs(gain) / white
        if noise == "auto":
            counts_photons = isinstance(model, dinv.PoissonNoise | dinv.PoissonGaussianNoise)
            noise = "poisson" if counts_photons and settings.may_count_photons else "gaussian"
        # With an extent, the size is no multiple of the factor or the padding is `valid`, so nothing wraps evenly.
        settings = replace(settings, noise=noise, noise_level=level, boundary="open" if extent else settings.boundary)
        return (white * self._session.solver_for(y)(replace(request, extent=extent), settings).image).to(y)


class _Item:
    """One item of a batch, as a problem of its own. Its measurements are laid out in one row."""

    def __init__(self, y: Tensor | TensorList, physics: Any, index: int) -> None:
        batch = len(_parts(y)[0])
        # A physics that holds a mask or a filter for each item only takes a whole batch.
        self._batch = batch if any(held.shape[:1] == (batch,) for held in physics.buffers()) else 1
        self._y, self._physics, self._index = y, physics, index
        self.measured = self._row(y)

    def forward(self, x: Tensor) -> Tensor:
        return self._row(self._physics.A(x.expand(self._batch, *x.shape).contiguous()))

    def adjoint(self, row: Tensor) -> Tensor:
        likes = _parts(self._y)
        pieces = row.split([like[0].numel() for like in likes])
        parts = [
            piece.view(like.shape[1:]).expand(self._batch, *like.shape[1:]).contiguous()
            for piece, like in zip(pieces, likes, strict=True)
        ]
        return _item(
            self._physics.A_adjoint(parts[0] if isinstance(self._y, Tensor) else TensorList(parts)), self._index
        )

    def exact_adjoint(self, row: Tensor) -> Tensor:
        """By automatic differentiation of A."""
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros_like(self._like).requires_grad_()
            return torch.autograd.grad(self.forward(x), x, row)[0]

    @cached_property
    def _like(self) -> Tensor:
        return self.adjoint(self.measured)

    def _row(self, y: Tensor | TensorList) -> Tensor:
        return torch.cat([_item(part, self._index).flatten() for part in _parts(y)])


def _simulated_level(y: Tensor | TensorList, physics: Any, index: int) -> float:
    """The standard deviation of what the physics' noise model adds to measurements like these."""
    if type(physics.noise_model) is dinv.GaussianNoise:
        return float(_item(torch.as_tensor(physics.noise_model.sigma).flatten(), index))
    parts = _parts(y)
    with torch.random.fork_rng(devices=[parts[0].device] if parts[0].is_cuda else []):
        added = [
            _item(noisy - part, index).flatten() for noisy, part in zip(_parts(physics.noise(y)), parts, strict=True)
        ]
    noise = torch.cat(added)
    return (torch.view_as_real(noise) if noise.is_complex() else noise).square().mean().sqrt().item()


def _as_convolution(physics: Any, index: int, plain: Settings) -> Settings | None:
    """The settings that describe it, if it is a plain blur, reduction or mask. A subclass may well have another A."""
    kind = type(physics)
    if kind in (dinv.Blur, dinv.BlurFFT, dinv.Downsampling):
        kernels = torch.ones(1, 1, 1) if physics.filter is None else _item(physics.filter, index)
        if kernels.ndim != 3 or (kernels != kernels[0]).any() or kernels[0].sum().abs() <= 1e-6 * kernels.abs().sum():
            return None
        boundary = "circular" if getattr(physics, "padding", "circular") == "circular" else "open"
        task, scale = ("sr", int(physics.factor)) if kind is dinv.Downsampling else ("deblur", Settings.scale)
        return replace(plain, task=task, scale=scale, kernel=kernels[0], boundary=boundary)
    if kind is dinv.Inpainting:
        require(physics.mask is not None, "Inpainting has no mask")
        seen = physics.mask if physics.mask.ndim < 4 else _item(physics.mask, index)
        if ((seen != 0) & (seen != 1)).any():
            return None
        return replace(plain, task="inpaint", mask=seen == 0) if (seen == 0).any() else replace(plain, task="denoise")
    return replace(plain, task="denoise") if kind is dinv.Denoising else None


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


def _parts(y: Tensor | TensorList) -> list[Tensor]:
    return [y] if isinstance(y, Tensor) else list(y.x)

"""From a picture to measurements: on their device, simulated if asked, and checked against mask and reference."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bpp._errors import require
from bpp._tensors import Region
from bpp.estimates.hot_pixels import mend_hot_pixels
from bpp.images.picture import Picture
from bpp.problem.operator import Operator
from bpp.problem.problem import degrade
from bpp.restoration.given import missing_pixels
from bpp.restoration.settings import Settings


@dataclass(frozen=True)
class Request:
    """One picture to restore, as C×H×W floats, with what its file says about it."""

    picture: Tensor
    reference: Tensor | None = None
    name: str = "picture"
    integer: bool = False
    compression_noise: float = 0.0
    data_range: float | None = None
    """The value that stood for white, if the floats were scaled by one."""
    extent: Region | None = None
    """The part of the scene to return, relative to the frame, if it is not the frame itself."""

    @classmethod
    def of(
        cls, picture: Picture, data_range: float, reference: Tensor | None = None, name: str = "picture"
    ) -> "Request":
        # With a white of the user's own, values at 1 were not clipped by the file.
        integer = picture.pixels.dtype.kind == "u" and data_range == picture.data_range()
        values = torch.from_numpy(picture.floats(data_range))
        return cls(values, reference, name, integer, picture.compression_noise, data_range)


@dataclass(frozen=True)
class Observation:
    """What the plan is made from. Simulated measurements are neither rounded nor compressed."""

    measured: Tensor
    seen: Tensor | None
    reference: Tensor | None
    data_range: float | None
    integer: bool = False
    compression_noise: float = 0.0
    simulated_level: float | None = None
    hot: Tensor | None = None
    """Hot and dead pixels, which `measured` has interpolated."""


def observe(request: Request, settings: Settings, device: torch.device) -> Observation:
    picture, reference, scale = request.picture, request.reference, settings.factor
    require(math.isfinite(picture.sum().item()), "the picture holds NaN or infinity")
    picture = picture.to(device)
    shape = tuple(side // scale if settings.simulate else side for side in picture.shape[1:])
    require(min(shape), f"the picture is too small to be reduced {scale} times")
    seen = None if settings.mask is None else _seen(settings.mask, (len(picture), *shape)).to(device)
    due = (len(picture), shape[0] * scale, shape[1] * scale)
    if reference is not None:
        require(
            reference.shape == due, f"the reference is {_describe(reference.shape)}, and the result {_describe(due)}"
        )
    if not settings.simulate:
        # A reduced picture has real detail of one pixel.
        mends = settings.screens and seen is None and settings.task != "sr"
        picture, hot = mend_hot_pixels(picture) if mends else (picture, None)
        return Observation(
            picture, seen, reference, request.data_range, request.integer, request.compression_noise, hot=hot
        )

    model, clean = settings.noise_model, picture[:, : due[1], : due[2]]
    level = settings.noise_level if isinstance(settings.noise_level, float) else model.simulated_level
    operator = Operator(settings.blur.kernel, shape, scale, settings.boundary == "circular", seen)
    measured = degrade(clean, operator, model(level), settings.seed)
    return Observation(
        measured, seen, clean if reference is None else reference, request.data_range, simulated_level=level
    )


def _seen(mask: Any, shape: tuple[int, ...]) -> Tensor:
    missing = torch.from_numpy(missing_pixels(mask))
    missing = missing[None] if missing.ndim == 2 else missing
    fits = missing.shape[1:] == shape[1:] and len(missing) in (1, shape[0])
    require(fits, f"the mask is {_describe(missing.shape)}, and the picture {_describe(shape)}")
    require(not missing.all(), "the mask is all white, so nothing was seen; white marks the missing pixels")
    return ~missing


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) != 3:
        return f"of shape {tuple(shape)}"
    return f"{shape[2]}×{shape[1]} " + {1: "grey", 3: "colour"}.get(shape[0], f"with {shape[0]} channels")

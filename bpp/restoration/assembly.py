"""From a picture and its settings to a problem: simulating, and estimating what was not given."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bpp._errors import require
from bpp._tensors import Region
from bpp.images.picture import Picture
from bpp.images.read import read_picture
from bpp.images.sources import locate
from bpp.prior.tuning import LOWEST_NOISE
from bpp.problem.blur_estimate import estimate_blur
from bpp.problem.kernels import named_kernel
from bpp.problem.noise_estimate import estimate_noise
from bpp.problem.operator import Operator
from bpp.problem.problem import Problem, degrade
from bpp.problem.start import median_filtered
from bpp.restoration.settings import Settings


@dataclass(frozen=True)
class Request:
    """One picture to restore, as C×H×W floats, with what its file says about it."""

    picture: Tensor
    reference: Tensor | None = None
    name: str = "picture"
    integer: bool = False
    compression_noise: float = 0.0
    extent: Region | None = None
    """The part of the scene to return, relative to the frame, if it is not the frame itself."""

    @classmethod
    def of(
        cls, picture: Picture, data_range: float, reference: Tensor | None = None, name: str = "picture"
    ) -> "Request":
        # With a white of the user's own, values at 1 were not clipped by the file.
        integer = picture.pixels.dtype.kind == "u" and data_range == picture.data_range()
        return cls(torch.from_numpy(picture.floats(data_range)), reference, name, integer, picture.compression_noise)


@dataclass(frozen=True)
class Assembly:
    problem: Problem
    reference: Tensor | None
    values: dict[str, Any]
    """The kernel, noise level and clipping that were used, and under `estimated` which were estimated."""


def assemble(request: Request, settings: Settings, device: torch.device) -> Assembly:
    picture, reference, scale = request.picture, request.reference, settings._factor
    require(math.isfinite(picture.sum().item()), "the picture holds NaN or infinity")
    picture, circular = picture.to(device), settings.boundary == "circular"
    name, kernel = settings._given_kernel()
    shape = tuple(side // scale if settings.simulate else side for side in picture.shape[1:])
    require(min(shape), f"the picture is too small to be reduced {scale} times")
    seen = None if settings.mask is None else _seen(settings.mask, (len(picture), *shape)).to(device)

    level = settings.noise_level
    if settings.simulate:
        simulated = level if isinstance(level, float) else {"gaussian": 0.03, "cauchy": 0.01}[settings.noise]
        level = level if level == "auto" else simulated
        clean = picture[:, : shape[0] * scale, : shape[1] * scale]
        reference = clean if reference is None else reference
        picture = degrade(
            clean, Operator(kernel, shape, scale, circular, seen), settings.noise, simulated, settings.seed
        )
    due = (len(picture), shape[0] * scale, shape[1] * scale)
    if reference is not None:
        require(
            reference.shape == due, f"the reference is {_describe(reference.shape)}, and the result {_describe(due)}"
        )

    estimated = []
    if not isinstance(level, float):
        blur = kernel if settings.task == "deblur" and not settings._estimates_blur else None
        compression = 0.0 if settings.simulate else request.compression_noise
        level = estimate_noise(picture, settings.noise, blur, seen, compression, noisy=settings.task == "denoise")
        level = round(min(level, 0.5), 4)  # as it is printed, so that pasting it back gives the same picture
        estimated.append("noise_level")
    if settings._estimates_blur:
        name = estimate_blur(median_filtered(picture) if settings.noise == "cauchy" else picture, level)
        kernel = named_kernel(name)
        estimated.append("kernel")

    operator = Operator(kernel, shape, scale, circular, seen)
    clipped = settings.clipped
    if clipped is None:  # without a blur, nothing can ring
        clipped = request.integer and not settings.simulate and operator.kernel.size > 1
    problem = Problem(operator, picture, settings.noise, max(level, LOWEST_NOISE), clipped)
    return Assembly(
        problem, reference, {"kernel": name, "noise_level": level, "clipped": clipped, "estimated": estimated}
    )


def _seen(mask: Any, shape: tuple[int, ...]) -> Tensor:
    if isinstance(mask, str):
        picture = read_picture(locate(mask))
        white = 1.0 if picture.pixels.max() <= 1 else picture.data_range()  # masks are often saved as 0 and 1
        mask = picture.pixels.mean(axis=2, dtype=np.float32) / white
    missing = torch.from_numpy(np.asarray(mask) >= 0.5)
    missing = missing[None] if missing.ndim == 2 else missing
    fits = missing.shape[1:] == shape[1:] and len(missing) in (1, shape[0])
    require(fits, f"the mask is {_describe(missing.shape)}, and the picture {_describe(shape)}")
    require(not missing.all(), "the mask is all white, so nothing was seen; white marks the missing pixels")
    return ~missing


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) != 3:
        return f"of shape {tuple(shape)}"
    return f"{shape[2]}×{shape[1]} " + {1: "grey", 3: "colour"}.get(shape[0], f"with {shape[0]} channels")

"""Restoring an array or a tensor, which every entry point for Python does in this one way."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bpp.images.picture import Picture, from_array
from bpp.restoration.output import Output
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Stack
from bpp.runtime.devices import why_cuda_fails
from bpp.runtime.errors import InputError, RestorationWarning, require

Array = TypeVar("Array", NDArray[Any], Tensor)


Solve = Callable[..., Result[Tensor]]
"""Restores one plane. It takes the `Request`, its `Settings`, and any number of `Observer`s."""


def restore_array(image: Array, settings: Settings, reference: Array | None, name: str, solve: Solve) -> Result[Array]:
    """By the same steps as a file's pixels. The result's pictures are of the same kind as `image`."""
    picture = as_picture(image, settings.axes)
    stack = Stack(picture, settings, None, None if reference is None else as_picture(reference, settings.axes), name)
    wide = settings.restores_volumes and not picture.is_float  # the peaks of a volume grow many times over
    for output in ("image", "degraded") if settings.simulate else ("image",):
        stack.outputs[output] = Output(stack.shown, np.float32 if wide else picture.pixels.dtype, stack.white)
    last = stack.restore(lambda request, own: solve(request, own, stack))

    def like_input(output: Picture) -> Any:
        if isinstance(image, Tensor):
            values = torch.from_numpy(output.stored())
            return values.to(image.device) if wide else values.to(image)
        dtype = np.asarray(image).dtype
        return output.stored().astype(dtype, copy=False) if dtype.kind == "f" else output.stored()

    for line in stack.outputs["image"].warnings():
        warnings.warn(line, RestorationWarning, stacklevel=3)
    pictures = {name: output.picture for name, output in stack.outputs.items()}
    result: Result[Any] = last if stack.is_one_plane else stack.result(pictures["image"], stack.white)
    return replace(result, **{name: like_input(picture) for name, picture in pictures.items()})


def choose_device(device: torch.device | str | None, image: Any) -> torch.device:
    """The device asked for, else the tensor's accelerator, else a GPU if there is one."""
    if device is None and isinstance(image, Tensor) and image.device.type != "cpu":
        return image.device
    if device is None:
        if not torch.cuda.device_count():
            return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
        if reason := why_cuda_fails():
            line = f"the GPU cannot be used ({reason}); going on with the CPU"
            warnings.warn(line, RestorationWarning, stacklevel=3)
        return torch.device("cpu" if reason else "cuda")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device {device} is not available") from error


def as_picture(image: Any, axes: str | None) -> Picture:
    """An array has its channels last, and a tensor has them before its rows, unless `axes` says otherwise."""
    if isinstance(image, Tensor):
        shape = tuple(image.shape)
        require(
            axes or len(shape) in (2, 3) or (len(shape) == 4 and shape[0] == 1),
            f"a tensor must be H×W, C×H×W or 1×C×H×W, not {shape}, unless its axes are given",
        )
        axes = axes or ("ZSYX" if len(shape) < 3 or shape[-3] <= 4 else "TZYX")[-len(shape) :]
        image = image.detach().cpu()
        image = (image.float() if image.is_floating_point() and image.dtype != torch.float64 else image).numpy()
    try:
        array = np.asarray(image)
    except ValueError:
        raise InputError("the picture: its rows are not of one length") from None
    require(array.ndim, f"the picture must be an array or a tensor, not {type(image).__name__}; restore.py reads files")
    try:
        require(not axes or len(axes) == array.ndim, f"axes {axes} do not fit its shape, {array.shape}")
        return from_array(array, axes)
    except InputError as error:
        raise InputError(f"the picture: {error}") from error

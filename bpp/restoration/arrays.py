"""`bpp.restore`: one call from an array or tensor to a result."""

import warnings
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bpp.images.picture import Picture, from_array
from bpp.restoration.engine import Engine
from bpp.restoration.output import Output
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Stack
from bpp.runtime.devices import why_cuda_fails
from bpp.runtime.errors import InputError, RestorationWarning, require

Array = TypeVar("Array", NDArray[Any], Tensor)


def restore(
    image: Array,
    settings: Settings | None = None,
    *,
    reference: Array | None = None,
    device: torch.device | str | None = None,
    **options: Any,
) -> Result[Array]:
    """Restore one picture. `options` are fields of `Settings`, and win over `settings`.

    An array is H×W or H×W×C; a tensor is H×W, C×H×W or 1×C×H×W. Either may be a stack, whose `axes` can be named.
    The result's `image` has the kind, layout, type, units and device of `image`.

        result = bpp.restore(blurred, kernel="gaussian:1.6", noise_level=0.03)
    """
    settings = replace(settings, **options) if settings else Settings(**options)
    picture, clean = (
        _as_picture(image, settings.axes),
        None if reference is None else _as_picture(reference, settings.axes),
    )
    stack, engine, chosen = (
        Stack(picture, settings, None, clean, "picture"),
        Engine(settings),
        choose_device(device, image),
    )
    for name in ("image", "degraded")[: 1 + settings.simulate]:
        stack.outputs[name] = Output(stack.shown, picture.pixels.dtype, stack.white)
    last = stack.restore(lambda request, own: engine.restore(request, chosen, [stack], own))

    def like_input(output: Picture) -> Any:
        if isinstance(image, Tensor):
            return torch.from_numpy(output.stored()).to(image)
        dtype = np.asarray(image).dtype
        return output.stored().astype(dtype, copy=False) if dtype.kind == "f" else output.stored()

    for line in stack.outputs["image"].warnings():
        warnings.warn(line, RestorationWarning, stacklevel=2)
    pictures = {name: output.picture for name, output in stack.outputs.items()}
    result: Result[Any] = stack.result(pictures["image"], stack.white) if len(stack.parts) > 1 else last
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
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"device {device} is not available") from error


def _as_picture(image: Any, axes: str | None) -> Picture:
    if isinstance(image, Tensor):
        shape = tuple(image.shape)
        require(
            axes or len(shape) in (2, 3) or (len(shape) == 4 and shape[0] == 1),
            f"a tensor must be H×W, C×H×W or 1×C×H×W, not {shape}, unless its axes are given",
        )
        axes = axes or ("ZSYX" if len(shape) < 3 or shape[-3] <= 4 else "TZYX")[-len(shape) :]
        image = image.detach().cpu()
        image = (image.float() if image.is_floating_point() and image.dtype != torch.float64 else image).numpy()
    array = np.asarray(image)
    try:
        require(not axes or len(axes) == array.ndim, f"axes {axes} do not fit its shape, {array.shape}")
        return from_array(array, axes)
    except InputError as error:
        raise InputError(f"the picture: {error}") from error

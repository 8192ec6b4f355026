"""`bpp.restore`: one call from an array or tensor to a result."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bpp._errors import InputError, require
from bpp.images.picture import Picture, from_array
from bpp.restoration.engine import Engine
from bpp.restoration.observation import Request
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings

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

    An array is H×W or H×W×C; a tensor is H×W, C×H×W or 1×C×H×W. Floats have white at 1, and integers at their
    type's maximum. The result's `image` has the kind, layout, type and device of `image`.

        result = bpp.restore(blurred, kernel="gaussian:1.6", noise_level=0.03)
    """
    picture = _as_picture(image)
    white = picture.data_range()
    clean = None if reference is None else torch.from_numpy(_as_picture(reference).reference_floats(picture, white))
    engine = Engine(replace(settings or Settings(), **options))
    result: Result[Any] = engine.restore(Request.of(picture, white, clean), choose_device(device, image))

    def like_input(values: Tensor) -> Any:
        output = picture.with_floats(values.cpu().numpy(), white, picture.pixels.dtype).array()
        if isinstance(image, Tensor):
            return torch.from_numpy(output).permute(2, 0, 1).reshape(*image.shape[:-2], *output.shape[:2]).to(image)
        output = output.reshape(*output.shape[:2], *np.shape(image)[2:])
        return output.astype(np.asarray(image).dtype) if np.asarray(image).dtype.kind == "f" else output

    degraded = None if result.degraded is None else like_input(result.degraded)
    return replace(result, image=like_input(result.image), degraded=degraded)


def choose_device(device: torch.device | str | None, image: Any) -> torch.device:
    """The device asked for, else the tensor's accelerator, else a GPU if there is one."""
    if device is None and isinstance(image, Tensor) and image.device.type != "cpu":
        return image.device
    if device is None:
        return torch.device(
            "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        )
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"device {device} is not available") from error


def _as_picture(image: Any) -> Picture:
    if isinstance(image, Tensor):
        shape = tuple(image.shape)
        require(
            len(shape) in (2, 3) or (len(shape) == 4 and shape[0] == 1),
            f"a tensor must be H×W, C×H×W or 1×C×H×W, not {shape}",
        )
        image = image.detach().cpu().reshape((1, *shape)[-3:]).permute(1, 2, 0)
        image = (image.float() if image.is_floating_point() else image).numpy()
    try:
        return from_array(np.asarray(image))
    except InputError as error:
        raise InputError(f"the picture: {error}") from error

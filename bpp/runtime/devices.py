"""What differs between kinds of device."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any
from unittest.mock import patch

import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from bpp.runtime.errors import first_line

_OUT_OF_MEMORY = re.compile(r"out of memory|ALLOC(ATION)?_FAILED|(CUFFT|CUDNN_STATUS|CUSOLVER_STATUS)_INTERNAL_ERROR")


def why_cuda_fails(index: int | None = None) -> str | None:
    """The reason why this GPU cannot compute, or None if it can.

    A GPU is listed even when its driver is too old for PyTorch's build, or the build has no code for it.
    """
    try:
        torch.ones(1, device="cuda" if index is None else f"cuda:{index}").add(1).item()
    except (RuntimeError, AssertionError) as error:
        return first_line(error)
    return None


def import_deepinv(name: str) -> Any:
    """A module of deepinv, such as `models`. Importing that library takes seconds, so it is put off until needed.

    Its import asks each listed GPU for its free memory, and fails if one cannot answer. Such a GPU is hidden from it.
    """
    if "deepinv" not in sys.modules and torch.cuda.is_available() and why_cuda_fails():
        with patch("torch.cuda.is_available", return_value=False):
            import_module("deepinv")
    return import_module(f"deepinv.{name}")


def load_libraries(device: torch.device) -> None:
    """Make a GPU load its libraries now. They load on first use, and take much of the host's memory."""
    if device.type != "cpu":
        x = torch.ones(1, 8, 8, 8, device=device)
        torch.fft.rfft2(F.conv2d(x, x[..., :3, :3]) @ x[..., :6, :])
        wait_for(device)


def upload(array: NDArray[Any], device: torch.device) -> Tensor:
    """Copy a small array to the device, without waiting for the work that is queued there."""
    tensor = torch.from_numpy(array)
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def wait_for(device: torch.device) -> None:
    """An accelerator works behind the host's back, so the clock means nothing until it is done."""
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(*[device] * (device.type != "mps"))


def is_out_of_memory(error: RuntimeError) -> bool:
    """MPS raises a plain `RuntimeError`, and so do NVIDIA's libraries, which may call it an internal error."""
    return isinstance(error, torch.OutOfMemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def release_memory(device: torch.device) -> None:
    if device.type == "cuda":
        with torch.cuda.device(device):  # the device may have no index
            torch.backends.cuda.cufft_plan_cache.clear()
    if empty_cache := getattr(torch.get_device_module(device), "empty_cache", None):
        empty_cache()


@contextmanager
def full_precision() -> Iterator[None]:
    """No TF32, which cuDNN uses by default. Its rounding is larger than the changes that the line search tests.

    cuDNN also keeps to algorithms that add in a fixed order, so that the same command gives the same image.
    """
    cudnn: Any = torch.backends.cudnn
    layers = cudnn.conv, cudnn.rnn
    before, allowed = [layer.fp32_precision for layer in layers], None
    with suppress(RuntimeError):  # the older switch cannot be read once the newer ones disagree with it
        allowed, cudnn.allow_tf32 = cudnn.allow_tf32, False
    was_deterministic, cudnn.deterministic = cudnn.deterministic, True
    try:
        for layer in layers:
            layer.fp32_precision = "ieee"
        yield
    finally:
        cudnn.deterministic = was_deterministic
        if allowed is not None:
            cudnn.allow_tf32 = allowed
        for layer, value in zip(layers, before, strict=True):
            layer.fp32_precision = value

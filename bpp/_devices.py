"""What differs between kinds of device."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch


def wait_for(device: torch.device) -> None:
    """An accelerator works behind the host's back, so the clock means nothing until it is done."""
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(*[device] * (device.type != "mps"))


def is_out_of_memory(error: RuntimeError) -> bool:
    """MPS raises a plain `RuntimeError`."""
    return isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error)


def release_memory(device: torch.device) -> None:
    if empty_cache := getattr(torch.get_device_module(device), "empty_cache", None):
        empty_cache()


@contextmanager
def full_precision() -> Iterator[None]:
    """No TF32, which cuDNN uses by default. Its rounding is larger than the changes that the line search tests."""
    cudnn: Any = torch.backends.cudnn
    layers = cudnn.conv, cudnn.rnn
    before, allowed = [layer.fp32_precision for layer in layers], None
    with suppress(RuntimeError):  # the older switch cannot be read once the newer ones disagree with it
        allowed, cudnn.allow_tf32 = cudnn.allow_tf32, False
    try:
        for layer in layers:
            layer.fp32_precision = "ieee"
        yield
    finally:
        if allowed is not None:
            cudnn.allow_tf32 = allowed
        for layer, value in zip(layers, before, strict=True):
            layer.fp32_precision = value

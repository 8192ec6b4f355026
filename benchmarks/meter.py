"""Passes through the network. As a program, it runs a script and leaves their seconds and pixels in `network.json`."""

import json
import runpy
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import deepinv
import torch


@dataclass
class Meter:
    forward: int = 0
    backward: int = 0
    seconds: float = 0.0
    pixels: int = 0
    """In passes of either direction, with their halos."""

    def timed(self, function: Callable[..., Any], counter: str) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            began = time.perf_counter()
            result = function(*args, **kwargs)
            self.seconds += time.perf_counter() - began
            self.pixels += (result[0] if counter == "backward" else result).shape[-2:].numel()
            setattr(self, counter, getattr(self, counter) + 1)
            return result

        return wrapper


METER = Meter()


@contextmanager
def metered() -> Iterator[None]:
    forward = METER.timed(deepinv.models.DRUNet.forward_unet, "forward")
    with (
        patch.object(deepinv.models.DRUNet, "forward_unet", forward),
        patch("torch.autograd.grad", METER.timed(torch.autograd.grad, "backward")),
    ):
        yield


if __name__ == "__main__":
    del sys.argv[0]
    try:
        with metered():
            runpy.run_path(sys.argv[0], run_name="__main__")
    finally:
        Path("network.json").write_text(json.dumps([METER.seconds, METER.pixels]))

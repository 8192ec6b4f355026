"""Passes through the network, and their time. As a program, it runs a script and leaves that time in `network.txt`."""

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

    def timed(self, function: Callable[..., Any], counter: str) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            began = time.perf_counter()
            result = function(*args, **kwargs)
            self.seconds += time.perf_counter() - began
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
        Path("network.txt").write_text(str(METER.seconds))

"""`precision="auto"`: when bfloat16 is taken, and when it is given up."""

import time

import torch

from bpp.prior.network import Network
from bpp.prior.potential import Potential
from bpp.runtime.devices import full_precision, wait_for
from bpp.runtime.tensors import whole
from bpp.solver.progress import Step

LEAST_PIXELS = 500_000
"""A smaller picture would gain little beside the imports, and stays the same on every machine."""
STALLED = "the line search stalled in bfloat16, so the rest ran in float32"
_LEAST_LEAD = 1.2
_TURNS = 4
_MOST_BACKTRACKS = 3


def is_faster(network: Network, rival: Network) -> bool:
    """Emulated bfloat16 is so slow that a small patch shows it."""

    def ratio(side: int) -> float:
        """Of the best times. The two take turns, so that a busy moment slows both."""
        turns = [(_seconds(network, side), _seconds(rival, side)) for _ in range(_TURNS)]
        own, other = map(min, zip(*turns, strict=True))
        return own / other

    try:
        return ratio(32) < 3 and ratio(128 if network.device.type == "cpu" else 512) < 1 / _LEAST_LEAD
    except (RuntimeError, TypeError):  # the device lacks the type, or the memory
        return False


def stalls(step: Step) -> bool:
    return not step.accepted or step.backtracks > _MOST_BACKTRACKS


def _seconds(network: Network, side: int) -> float:
    patch, began = torch.full((3, side, side), 0.5, device=network.device), time.perf_counter()
    with full_precision():
        Potential(network, 0.05).denoise(patch, [whole(patch)])
    wait_for(network.device)
    return time.perf_counter() - began

"""The peak memory that tensors take during a piece of work."""

from collections.abc import Callable
from functools import cache
from itertools import accumulate
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile

from bpp.prior.architecture import GRID
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.prior.weights import load_weights
from bpp.restoration.arrays import choose_device
from bpp.restoration.memory import choose_layout
from bpp.runtime.tensors import grow, partition, size


def peak_tensor_bytes(work: Callable[[], Any]) -> int:
    """From PyTorch's own count of allocations, so it does not depend on what the process did before."""
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        work()
    events: Any = profiler.profiler
    changes = sorted(
        (event.start_ns(), event.nbytes()) for event in events.kineto_results.events() if event.name() == "[memory]"
    )
    return max(accumulate(change for _, change in changes))


@cache
def _network(weights: str) -> FrozenNetwork:
    return FrozenNetwork(load_weights(weights), choose_device(None, None))


def gradient_memory(weights: str, side: int, count: int) -> int:
    """For the largest of `count` padded blocks of a square colour picture."""
    potential = Potential(_network(weights), 0.05)
    x = torch.zeros(3, side, side)
    blocks = partition(x.shape, *choose_layout(count, (side, side), potential.halo, 0, 0), grid=GRID)
    largest = max(blocks, key=lambda block: torch.Size(size(grow(block, potential.halo, x.shape)[0])).numel())
    return peak_tensor_bytes(lambda: potential.at(x, largest))

"""Fitting a restoration into memory: how many blocks, and where picture-sized state lives."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil
import torch

from bpp.prior.architecture import GRID
from bpp.runtime.errors import InputError, require
from bpp.runtime.host_memory import available_bytes
from bpp.runtime.tensors import grow, partition, size

_DEFAULT_HOST_BUDGET = 1_000_000_000
_room: ContextVar[int | None] = ContextVar("room", default=None)


@contextmanager
def limited_to(room: int) -> Iterator[None]:
    """The caller has seen to the state, and leaves these bytes of the host for the network."""
    token = _room.set(room)
    try:
        yield
    finally:
        _room.reset(token)


def require_state(needed: int) -> None:
    if _room.get() is None:
        require_host_memory(needed)


def host_available() -> int:
    """The bytes that this process may still take."""
    if (room := _room.get()) is not None:
        return room
    return available_bytes()


def device_available(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return host_available()


def default_budget(device: torch.device, for_volume: bool = False) -> int:
    """Half of a GPU. On a CPU, larger blocks than 1 GB holds are no faster.

    A volume's blocks overlap by the width of its PSF, so small ones waste much, and it takes more of the room.
    """
    available = device_available(device)
    if device.type == "cuda":
        return available // 2
    return min(_DEFAULT_HOST_BUDGET, available * 3 // 4 if for_volume else available // 4)


def state_bytes(values: int, method: str | None, simulate: bool) -> int:
    """The picture-sized memory for a result of `values` numbers.

    Six float32 copies: measurements, iterate, prediction, last steps, result, and the file's own pixels and masks.
    """
    parts = (method or "").split("-")
    return 4 * values * (6 + ("bb" in parts) + ("vm" in parts) + simulate)


def require_host_memory(needed: int) -> None:
    available = host_available()
    require(
        needed <= available,
        f"this needs about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is available; "
        "crop or split the picture, or use more blocks",
    )


def state_device(device: torch.device, state: int, budget: int) -> torch.device:
    """Picture-sized state goes to a CUDA device if it fits beside the network's budget, and else stays on the host."""
    fits = device.type == "cuda" and state + budget <= 0.8 * device_available(device)
    return device if fits else torch.device("cpu")


def patch_pixels(canvas: tuple[int, ...], layout: tuple[int, ...], halo: int, wraps: bool = False) -> int:
    """The area of the largest padded block. If the prior `wraps`, a block has its halo at the picture's edges too."""

    def longest(side: int, count: int) -> int:
        parts = partition((side,), count, grid=GRID)
        if wraps:
            padded = max(size(part)[0] for part in parts) + 2 * halo
            return padded if padded <= side else side + 2 * halo
        return max(size(grow(part, halo, (side,))[0])[0] for part in parts)

    return math.prod(GRID * math.ceil(longest(side, count) / GRID) for side, count in zip(canvas, layout, strict=True))


def choose_layout(
    blocks: object,
    canvas: tuple[int, ...],
    halo: int,
    bytes_per_pixel: float,
    budget: int,
    processes: int = 1,
    wraps: bool = False,
) -> tuple[int, int]:
    """Rows and columns. `auto` takes the layout within the budget that pads least, which is the fastest.

    It gives several processes the same number of rows each, and two or more, so that none waits for its neighbour.
    """
    most = [math.ceil(side / GRID) for side in canvas]

    def padded_area(layout: tuple[int, int]) -> int:
        return (canvas[0] + 2 * max(halo, 1) * (layout[0] - 1)) * (canvas[1] + 2 * max(halo, 1) * (layout[1] - 1))

    if isinstance(blocks, int):
        count = min(blocks, most[0] * most[1])
        blocks = min(((rows, count // rows) for rows in range(1, count + 1) if count % rows == 0), key=padded_area)
    if isinstance(blocks, tuple):
        return min(blocks[0], most[0]), min(blocks[1], most[1])

    def fits(layout: tuple[int, int]) -> bool:
        return patch_pixels(canvas, layout, halo, wraps) * bytes_per_pixel <= budget

    # Candidates are near-square blocks of falling size, and their neighbours.
    for side in range(GRID * max(most), 0, -GRID):
        rows, columns = (math.ceil(length / side) for length in canvas)
        near = [(max(1, rows - 1), columns), (rows, max(1, columns - 1)), (rows, columns)]
        if fits(near[-1]):
            if processes == 1:
                return min(filter(fits, near), key=padded_area)
            rows = min(most[0], processes * max(2, math.ceil(rows / processes)))
            return next(filter(fits, ((rows, count) for count in range(1, columns))), (rows, columns))
    needed = patch_pixels(canvas, (most[0], most[1]), halo, wraps) * bytes_per_pixel
    raise InputError(f"even the smallest block needs {needed / 1e6:.0f} MB; raise max_memory or lower the halo")


def peak_bytes(device: torch.device) -> int:
    """The most memory used so far: allocated on a CUDA device, else resident in this process."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

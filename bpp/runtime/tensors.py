"""Regions of a C×H×W picture, and sums that keep their precision."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch import Tensor

Region = tuple[slice, slice]
"""Rows and columns, with explicit starts and stops. `x[:, *region]` is that part of a picture."""

Filling = Callable[[Tensor, list[Region]], Iterable[Region]]
"""Yields the regions of a new picture that the caller is to fill. Once it has ended, all are filled."""


def all_of(picture: Tensor, regions: list[Region]) -> Iterable[Region]:
    return regions


def total(values: Tensor) -> float:
    """Σ values: rows in the tensor's own type, and their sums in float64, which not every device has."""
    return values.sum(-1).cpu().sum(dtype=torch.float64).item()


def dot(a: Tensor, b: Tensor) -> float:
    return total(a * b)


def whole(x: Tensor) -> Region:
    return slice(0, x.shape[-2]), slice(0, x.shape[-1])


def size(region: Region) -> tuple[int, int]:
    return region[0].stop - region[0].start, region[1].stop - region[1].start


def grow(region: Region, by: int, shape: tuple[int, ...]) -> tuple[Region, Region]:
    """`region` with `by` pixels more on each side that has them, and where it lies within that."""
    outer = [slice(max(0, part.start - by), min(n, part.stop + by)) for part, n in zip(region, shape[-2:], strict=True)]
    inner = [slice(part.start - out.start, part.stop - out.start) for part, out in zip(region, outer, strict=True)]
    return (outer[0], outer[1]), (inner[0], inner[1])


def partition(shape: tuple[int, ...], rows: int, columns: int, grid: int = 1) -> list[Region]:
    """Near-equal blocks in reading order, cut at multiples of `grid`. There are fewer if no more fit."""

    def cut(length: int, count: int) -> list[slice]:
        cells = math.ceil(length / grid)
        count = min(count, cells)
        edges = [min(length, grid * round(index * cells / count)) for index in range(count + 1)]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    return [(row, column) for row in cut(shape[-2], rows) for column in cut(shape[-1], columns)]


def tiles(shape: tuple[int, ...], side: int = 640) -> list[Region]:
    """Pieces of at most `side` a side, for work on a whole picture that must not copy all of it."""
    return partition(shape, math.ceil(shape[-2] / side), math.ceil(shape[-1] / side))


@contextmanager
def no_gradients() -> Iterator[None]:
    """Gradients off, in a way that `torch.enable_grad` can undo. Inference mode would ignore it."""
    with torch.inference_mode(False), torch.no_grad():
        yield

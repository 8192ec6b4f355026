"""Regions of a picture whose first axis is its channels, and sums that keep their precision."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise, product

import torch
from torch import Tensor

Region = tuple[slice, ...]
"""A slice for each axis after the channels, with explicit starts and stops. `x[:, *region]` is that part."""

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
    return tuple(slice(0, side) for side in x.shape[1:])


def within(x: Tensor, region: Region) -> Tensor:
    """That part of its last axes, so that a region of a plane goes through all planes of a volume."""
    return x[(slice(None),) * (x.ndim - len(region)) + tuple(region)]


def size(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def grow(region: Region, by: int, shape: tuple[int, ...]) -> tuple[Region, Region]:
    """`region` with `by` pixels more on each side that has them, and where it lies within that."""
    sides = shape[-len(region) :]
    outer = tuple(slice(max(0, part.start - by), min(n, part.stop + by)) for part, n in zip(region, sides, strict=True))
    return outer, tuple(
        slice(own.start - out.start, own.stop - out.start) for own, out in zip(region, outer, strict=True)
    )


def partition(shape: tuple[int, ...], *counts: int, grid: int = 1) -> list[Region]:
    """Near-equal blocks in reading order: so many along each of the last axes, or fewer if no more fit.

    They are cut at multiples of `grid`.
    """

    def cut(length: int, count: int) -> list[slice]:
        cells = math.ceil(length / grid)
        count = min(count, cells)
        edges = [min(length, grid * round(index * cells / count)) for index in range(count + 1)]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    return list(product(*map(cut, shape[-len(counts) :], counts)))


def tiles(shape: tuple[int, ...], side: int | None = None) -> list[Region]:
    """Pieces of at most `side` a side, for work on a whole picture or volume that must not copy all of it."""
    side = side or (640 if len(shape) <= 3 else 128)
    return partition(shape, *(math.ceil(length / side) for length in shape[1:]))


@contextmanager
def no_gradients() -> Iterator[None]:
    """Gradients off, in a way that `torch.enable_grad` can undo. Inference mode would ignore it."""
    with torch.inference_mode(False), torch.no_grad():
        yield

"""What the page shows of a picture: pairs of 8-bit PNGs, within a number of bytes."""

import math
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bpp.images.picture import Picture
from bpp.operators.kernels import Kernel
from bpp.runtime.storage import strips

_DETAILS = 4
_DARK = 0.3
"""An 8-bit picture is stretched if nearly all of it lies under this share of white, and a deeper one under twice it."""
_LARGEST_PROFILE = 4000


class View(NamedTuple):
    label: str
    before: bytes
    after: bytes
    size: tuple[int, int]
    """The width and height of `after`. `before` covers the same part, perhaps with fewer pixels."""
    reduction: int = 1
    """How many of the result's pixels make one of these, along a side."""
    corner: tuple[int, int] = (0, 0)
    """The column and row in the result at which it starts."""
    transparent: bool = False


class Side(NamedTuple):
    """One plane, and the value that stands for white in it."""

    picture: Picture
    white: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.picture.pixels.shape[:2]

    def cut(self, rows: slice, columns: slice) -> "Side":
        return Side(self.picture.cut(rows, columns), self.white)

    def values(self) -> NDArray[Any]:
        """H×W×S with white at 1, and NaN where it is missing."""
        return self.picture.marked_floats(self.white).transpose(1, 2, 0)

    def opacity(self) -> list[NDArray[Any]]:
        """As H×W×1 from 0 to 255, in a list that is empty if it has no alpha."""
        alpha = self.picture.alpha
        opaque = 1.0 if self.picture.is_float else np.iinfo(self.picture.pixels.dtype).max
        return [] if alpha is None else [alpha[..., None] * np.float32(255 / opaque)]


class Pair:
    """Two sides under one stretch. Its `levels`, which are shown as black and as white, suit them unless given."""

    def __init__(self, before: Side, after: Side, levels: tuple[float, float] | None = None) -> None:
        self._sides, self._zoom = (before, after), max(1, round(after.shape[1] / before.shape[1]))
        self.levels, picture = levels or _levels(before, after), before.picture
        self._profile = picture.icc_profile if len(picture.icc_profile or b"") <= _LARGEST_PROFILE else None
        self._transparent = picture.alpha is not None
        low, high = (level * before.white for level in self.levels)
        self.stretch = "" if self.levels == (0, 1) else f"Both sides show {low:.6g} as black and {high:.6g} as white."

    def views(self, budget: int) -> list[View]:
        """All of it, or else an overview and the parts that changed most."""
        before, after = self._sides
        height, width = after.shape
        if height * width * 2 <= budget:
            whole = self._view("Whole picture", before, after)
            if len(whole.before) + len(whole.after) <= budget:
                return [whole]
        # Noise does not compress. The overview gets one half, and the details the other.
        pixels = 0.9 * budget / (4 * (after.picture.pixels.shape[-1] + self._transparent))
        factor = math.ceil(math.sqrt(height * width / pixels))
        while math.ceil(height / factor) * math.ceil(width / factor) > pixels:
            factor += 1
        small = self._bytes(before, math.ceil(factor / self._zoom)), self._bytes(after, factor)
        label, (first, second) = f"Overview, reduced {factor} times", map(self._png, small)
        overview = View(label, first, second, small[1].size, factor, transparent=self._transparent)
        side = max(1, int(math.sqrt(pixels / _DETAILS) / self._zoom))
        return [overview, *(self._detail(place, side) for place in self._most_changed(*small, side))]

    def _most_changed(self, before: Image.Image, after: Image.Image, side: int) -> list[tuple[int, int]]:
        """The corners of squares in a grid over the input, in reading order."""
        height, width = self._sides[0].shape
        rows, columns = max(1, height // side), max(1, width // side)
        change = np.abs(np.asarray(before.resize(after.size).convert("L"), np.float32) - np.asarray(after.convert("L")))
        means = np.asarray(Image.fromarray(change).resize((columns, rows), Image.Resampling.BOX))
        cells = (divmod(int(cell), columns) for cell in sorted(np.argsort(-means, axis=None)[:_DETAILS]))
        return [(row * height // rows, column * width // columns) for row, column in cells]

    def _detail(self, corner: tuple[int, int], side: int) -> View:
        parts = (
            one.cut(*(slice(zoom * at, zoom * (at + side)) for at in corner))
            for one, zoom in zip(self._sides, (1, self._zoom), strict=True)
        )
        left, top = self._zoom * corner[1], self._zoom * corner[0]
        return self._view(f"Detail at {left}, {top}", *parts)._replace(corner=(left, top))

    def _view(self, label: str, before: Side, after: Side) -> View:
        restored = self._bytes(after)
        return View(
            label, self._png(self._bytes(before)), self._png(restored), restored.size, transparent=self._transparent
        )

    def _bytes(self, side: Side, factor: int = 1) -> Image.Image:
        """Each pixel is the mean of a square of `factor` a side. What is missing is black."""
        (low, high), step = self.levels, strips(side.picture.pixels.shape, 0)[0].stop
        step, parts = factor * math.ceil(step / factor), []
        for top in range(0, side.shape[0], step):
            strip = side.cut(slice(top, top + step), slice(None))
            values = np.concatenate([(strip.values() - low) * (255 / (high - low)), *strip.opacity()], axis=2)
            values = np.rint(np.nan_to_num(values).clip(0, 255)).astype(np.uint8)
            parts.append(np.asarray(Image.fromarray(values[..., 0] if values.shape[2] == 1 else values).reduce(factor)))
        return Image.fromarray(np.concatenate(parts))

    def _png(self, image: Image.Image) -> bytes:
        return _png(image, icc_profile=self._profile)


def kernel_png(kernel: Kernel) -> bytes:
    """With white at its peak."""
    return _png(Image.fromarray(np.rint(kernel.clip(0) / kernel.max() * 255).astype(np.uint8)))


def _png(image: Image.Image, **options: Any) -> bytes:
    buffer = BytesIO()
    image.save(buffer, "PNG", compress_level=3, **options)
    return buffer.getvalue()


def _levels(*sides: Side) -> tuple[float, float]:
    """What is shown as black and as white, with the file's own white at 1."""
    steps = (slice(None, None, 1 + math.isqrt(math.prod(side.shape)) // 500) for side in sides)
    values = np.concatenate([side.cut(step, step).values().ravel() for side, step in zip(sides, steps, strict=True)])
    values, picture = values[np.isfinite(values)], sides[0].picture
    low, high = np.quantile(values, [0.001, 0.999]).tolist() if values.size else (0, 1)
    plain = high >= _DARK if picture.pixels.itemsize == 1 else high - low >= 2 * _DARK and low > -0.1 and high < 1.1
    return (0, 1) if plain or low == high else (low, high)

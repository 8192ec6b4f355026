"""A picture as its file held it, and the way to and from floats on a scale of 0 to 1."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bpp.images.optics import Optics
from bpp.runtime.errors import require
from bpp.runtime.storage import converted, in_strips, joined, new_array, strips

MAX_MEGAPIXELS = 400.0
"""Larger pictures are refused from their header, unless the user raises the limit."""
OVERSHOOT = 0.1
"""Of the full range. Values that pass black or white by less are not counted as cut off."""


class Header(NamedTuple):
    """What only the format named can carry over. A picture that has one holds measurements, whose units matter."""

    format: str
    holds: str = ""
    """In words, for the line that says when it is lost."""
    content: Any = None


class Grid(NamedTuple):
    """The centre of the file's pixel i lies at `zoom` × i + `shift` in the picture, in rows and in columns."""

    zoom: float = 1.0
    shift: tuple[float, float] = (0.0, 0.0)
    cropped: bool = False

    @property
    def keeps_frame(self) -> bool:
        """Whether the picture still covers exactly the file's part of the scene."""
        return not self.cropped and np.allclose(self.shift, (self.zoom - 1) / 2)


class Sampling(NamedTuple):
    """What a header says of the size of its pixels."""

    arcseconds: float | None = None
    oversampling: float = 1.0
    """How many of a PSF's pixels make one of the detector's, along a side."""


@dataclass(frozen=True)
class Picture:
    """`pixels` is …×H×W×S, upright, in the file's own type; `alpha` is …×H×W in that type.

    S is 1 for grey and 3 for colour, and else counts bands. Any axes before H make it a stack.
    """

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    xmp: bytes | None = None
    comment: bytes | None = None
    chunks: tuple[tuple[bytes, bytes], ...] = ()
    """PNG's own, on colour and with text, each with its name."""
    compression_noise: float = 0.0
    """The error that lossy compression left in the low frequencies, as a share of full range."""
    axes: str = "YXS"
    """In the file's order: rows Y, columns X, samples S, channels C, and any other letters for planes and times."""
    no_data: float | None = None
    alpha_hides: bool = True
    """Whether the colour of a transparent pixel counts as missing."""
    header: Header | None = None
    grid: Grid = Grid()  # noqa: RUF009
    remarks: tuple[str, ...] = ()
    """What the file holds that is not restored or not carried over, or how it was converted."""
    orientation: int = 1
    """The EXIF orientation by which it was turned upright."""
    bottom_up: bool = False
    """Whether its first row is the lowest, as FITS may say. It is restored in that order, which its PSF shares."""
    sampling: Sampling = Sampling()  # noqa: RUF009
    optics: Optics = Optics()  # noqa: RUF009
    mosaic: NDArray[np.bool_] | None = None
    """3×2×2: where each colour was measured in the first cell of a colour mosaic. The other values are interpolated."""
    history: str = ""
    """What bpp did to it, for formats that keep a history."""
    origin: str = ""
    """The mark that says which input and settings it came from."""

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.pixels.shape[-2], self.pixels.shape[-3]

    @property
    def is_float(self) -> bool:
        return self.pixels.dtype.kind == "f"

    @property
    def is_counts(self) -> bool:
        """Floats and wide integers have no white of their own."""
        return self.is_float or self.pixels.itemsize > 2

    @property
    def planes(self) -> tuple[int, ...]:
        return self.pixels.shape[:-3]

    @property
    def plane_axes(self) -> str:
        return "".join(axis for axis in self.axes if axis not in "YXS")

    @property
    def channel_count(self) -> int:
        """The length of its axis C, if it has one."""
        return math.prod(length for axis, length in zip(self.plane_axes, self.planes, strict=True) if axis == "C")

    def depth_axis(self) -> int:
        """Which of its `planes` is Z, or else the one that its file does not name. Without either, an `InputError`."""
        long = [(axis, index) for index, axis in enumerate(self.plane_axes) if self.planes[index] > 1]
        found = [index for axis, index in long if axis == "Z"] or [index for axis, index in long if axis in "IQ"]
        advice = (
            f"its axes are {self.axes}; name them with --axes" if long else "it is a single plane; give a 2-D kernel"
        )
        require(len(found) == 1, f"a 3-D PSF needs a stack of planes along Z, and {advice}")
        return found[0]

    @property
    def is_plain(self) -> bool:
        """Whether it is one plane, grey or colour."""
        return math.prod(self.planes) == 1 and self.pixels.shape[-1] in (1, 3)

    def plane(self, index: tuple[int, ...], bands: slice = slice(None)) -> "Picture":
        alpha = None if self.alpha is None else self.alpha[index]
        return replace(self, pixels=self.pixels[index][..., bands], alpha=alpha, axes="YXS")

    def cut(self, rows: slice, columns: slice) -> "Picture":
        """That part of each plane, without a copy."""
        alpha = None if self.alpha is None else self.alpha[..., rows, columns]
        return replace(self, pixels=self.pixels[..., rows, columns, :], alpha=alpha)

    def flipped(self) -> "Picture":
        """With its rows in the other order."""
        return replace(self.cut(slice(None, None, -1), slice(None)), bottom_up=not self.bottom_up)

    def upright(self) -> "Picture":
        return self.flipped() if self.bottom_up else self

    def data_range(self) -> float:
        """The value that stands for white: the type's maximum, or 1 for floats.

        Floats far from 0 to 1, such as detector counts, give their 99.99th percentile of magnitude.
        """
        if not self.is_counts:
            return float(np.iinfo(self.pixels.dtype).max)
        step = max(1, int((self.pixels.size / 4e6) ** 0.5))
        values = self.pixels[..., ::step, ::step, :]
        values = values[~self._lacks(values)].astype(np.float32)
        # The 95th percentile decides, so that a few outliers (Cauchy noise) don't rescale a picture.
        bulk, top = np.quantile(np.abs(values), [0.95, 0.9999]) if values.size else (0, 0)
        return float(top) if bulk > 2 or (top > 4 and values.min() >= -2) else 1.0

    def array(self) -> NDArray[Any]:
        """…×H×W×S, with alpha as the last sample."""
        if self.alpha is None:
            return self.pixels
        return in_strips(lambda *parts: np.concatenate(parts, axis=-1), self.pixels, self.alpha[..., None], axis=-3)

    def squeezed(self) -> NDArray[Any]:
        """The `array` of a single plane, as H×W if there is one sample."""
        array = self.array().reshape(*self.pixels.shape[-3:-1], -1)
        return array[..., 0] if array.shape[2] == 1 else array

    def stored(self) -> NDArray[Any]:
        """`array`, along `axes`."""
        array = self.array() if "S" in self.axes else self.array()[..., 0]
        return array.transpose(np.argsort(_order(self.axes)))

    def floats(self, data_range: float, dtype: Any = np.float32) -> NDArray[Any]:
        """A plane as C×H×W, with white at 1."""
        pixels = self.pixels.transpose(2, 0, 1)
        return np.divide(pixels, data_range, dtype=dtype, out=new_array(pixels.shape, dtype))

    def marked_floats(self, data_range: float) -> NDArray[Any]:
        """`floats` that lose no precision, with NaN where there are no data or the pixel is transparent."""
        with np.errstate(over="ignore"):  # the no-data value is often the type's least
            values = self.floats(data_range, np.result_type(self.pixels.dtype, np.float32))
        for rows in strips(values.shape):
            if self.is_float or self.no_data is not None:
                values[:, rows][self._lacks(self.pixels[rows]).transpose(2, 0, 1)] = np.nan
            if self.alpha is not None and self.alpha_hides:
                values[:, rows][:, self.alpha[rows] == 0] = np.nan
        return values

    def reference_floats(self, scored: "Picture", data_range: float) -> NDArray[np.float32]:
        """`marked_floats` of a clean plane. If it is of the same type as the one it scores, they share their white.

        So do floats on the scale of the integers that they score, such as the mean of many frames.
        """
        own = self.data_range()
        shared = self.pixels.dtype == scored.pixels.dtype or (self.is_counts and own != 1)
        return self.marked_floats(data_range if shared else own).astype(np.float32, copy=False)

    def with_floats(self, values: NDArray[Any], data_range: float, dtype: Any) -> "Picture":
        """This plane with new C×H×W content of type `dtype`. Alpha and resolution follow a change of size.

        Where `values` is NaN, the pixel stays what it was, as far as `dtype` can say that.
        """
        values, dtype = values.transpose(1, 2, 0), np.dtype(dtype)
        height, width = values.shape[:2]
        no_data = self.no_data if dtype == self.pixels.dtype else None
        alpha = None if self.alpha is None else _resized_alpha(self.alpha, height, width, dtype)
        zoom = width / self.pixels.shape[1]
        if alpha is not None and zoom != 1:  # its soft edge reaches over pixels that had no colour
            reach = math.ceil(max(zoom, 1 / zoom))
            values = in_strips(partial(_bled, reach=reach), values, alpha[..., None], reach=reach, axis=-3)

        def pixels(strip: slice) -> NDArray[Any]:
            part = _from_floats(values[strip], data_range, dtype)
            if no_data is not None and not self.is_float:  # a real value must not pass for a missing one
                part[part == no_data] = no_data + (1 if no_data < np.iinfo(dtype).max else -1)
            if np.isnan(values[strip].sum()):
                rows, columns, bands = np.nonzero(np.isnan(values[strip]))
                old_rows = (strip.start + rows) * len(self.pixels) // height
                old = self.pixels[old_rows, columns * self.pixels.shape[1] // width, bands]
                if dtype != old.dtype:
                    shares = np.where(self._lacks(old), np.nan, old) / (1.0 if self.is_float else self.data_range())
                    old = _from_floats(shares, data_range, dtype)
                part[rows, columns, bands] = old
            return part

        dpi = self.dpi and (self.dpi[0] * zoom, self.dpi[1] * zoom)
        return replace(self, pixels=joined(pixels, values.shape, -3), alpha=alpha, dpi=dpi, no_data=no_data)

    def cut_off(self, values: NDArray[Any], white: float, dtype: Any) -> int:
        """How many of the `values` `with_floats` would cut off.

        Not counted are a photo's overshoot, what this picture had clipped itself, and what is darker than no light.
        """
        if np.dtype(dtype).kind == "f" or self.compression_noise:
            return 0
        least, most, pixels = np.iinfo(dtype).min, np.iinfo(dtype).max, self.pixels
        margin = OVERSHOOT * min(white, most)
        clipped = not self.is_float and pixels.max() == np.iinfo(pixels.dtype).max
        top = np.inf if clipped else (most + margin) / white
        bottom = (least - margin) / white if np.fmin.reduce(pixels, axis=None) < 0 else -np.inf
        return int(np.count_nonzero(in_strips(lambda part: (part > top) | (part < bottom), values)))

    def unmultiplied(self) -> "Picture":
        """For a file whose colours are stored times their alpha."""
        if self.alpha is None:
            return self
        dtype = self.pixels.dtype
        white = 1.0 if self.is_float else np.iinfo(dtype).max

        def divided(pixels: NDArray[Any], alpha: NDArray[Any]) -> NDArray[Any]:
            pixels = pixels / np.maximum(alpha / np.float32(white), 1e-6)
            return (pixels if self.is_float else np.rint(pixels).clip(0, white)).astype(dtype)

        return replace(self, pixels=in_strips(divided, self.pixels, self.alpha[..., None], axis=-3))

    def with_axes(self, axes: str) -> "Picture":
        """The same values, with the user's names for their axes."""
        stored = self.stored()
        if stored.ndim != len(axes):  # axes of length 1 need no name
            stored = stored.squeeze()
        require(stored.ndim == len(axes), f"axes {axes} do not fit its shape, {'×'.join(map(str, stored.shape))}")
        named = from_array(stored, axes, exact=True)
        mosaic = self.mosaic if named.pixels.shape[-3:] == self.pixels.shape[-3:] else None
        return replace(self, pixels=named.pixels, alpha=named.alpha, axes=axes, mosaic=mosaic)

    def _lacks(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        return ~np.isfinite(values) | (values == self.no_data if self.no_data is not None else False)


def from_array(array: NDArray[Any], axes: str | None = None, alpha: bool = True, exact: bool = False) -> Picture:
    """An array as a picture, without a copy. A second or fourth sample is `alpha`, or else a band.

    Wide types become float32, unless the type must stay `exact` or that would cost the picture its contrast.
    """
    axes = axes or guess_axes(array.shape)
    require(array.size, f"its array has the shape {array.shape}, so no pixels")
    require(array.dtype.kind in "buif", f"its values are of type {array.dtype}, not real numbers")
    remarks: tuple[str, ...] = ()
    if array.dtype.kind == "b":
        array = np.multiply(array, np.uint8(255), out=new_array(array.shape, np.uint8))
    elif not exact and (array.dtype.kind == "f" or array.dtype.itemsize > 2):
        low, high = (float(extreme.reduce(array, axis=None)) for extreme in (np.fmin, np.fmax))
        faint = array.dtype.itemsize > 4 and 0 < high - low < 1e-3 * abs(high)
        dtype = np.dtype(np.float64 if faint else np.float32)
        if not np.can_cast(array.dtype, dtype):
            remarks = (f"its {array.dtype.name} values are restored as {dtype}, on the same scale",)
        array = array if array.dtype == dtype else converted(array, dtype)
    array = (array if array.dtype.isnative else converted(array, array.dtype.newbyteorder("="))).transpose(_order(axes))
    array = array if "S" in axes else array[..., None]
    if alpha and array.shape[-1] in (2, 4):
        return Picture(array[..., :-1], array[..., -1], axes=axes, remarks=remarks)
    return Picture(array, axes=axes, remarks=remarks)


def guess_axes(shape: tuple[int, ...]) -> str:
    """A last axis that is short holds samples. Those before the rows are in ImageJ's order."""
    require(2 <= len(shape) <= 5, f"its array has the shape {shape}, not H×W, H×W×C or a stack of those")
    samples = len(shape) > 2 and (shape[-1] <= 4 or shape[-1] < min(shape[-3:-1]))
    return ("", "Z", "ZC", "TZC")[len(shape) - 2 - samples] + "YX" + "S" * samples


def _order(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda place: "YXS".find(axes[place]))


def _resized_alpha(alpha: NDArray[Any], height: int, width: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    old, new = (1.0 if kind.kind == "f" else np.iinfo(kind).max for kind in (alpha.dtype, dtype))
    ratio = len(alpha) / height

    def strip(rows: slice) -> NDArray[Any]:
        first = max(0, math.floor((rows.start - 1) * ratio) - 1)
        opacity = Image.fromarray(alpha[first : math.ceil((rows.stop + 1) * ratio) + 1].astype(np.float32) / old)
        box = 0, rows.start * ratio - first, opacity.width, min(rows.stop * ratio - first, opacity.height)
        opacity = opacity.resize((width, rows.stop - rows.start), Image.Resampling.BILINEAR, box)
        return _from_floats(np.asarray(opacity), new, dtype)

    return joined(strip, (height, width))


def _bled(values: NDArray[Any], alpha: NDArray[Any], reach: int) -> NDArray[Any]:
    """H×W×S, in which a NaN that is not fully transparent has the mean of the colours within `reach`."""
    from scipy import ndimage

    known, side = np.isfinite(values), (2 * reach + 1, 2 * reach + 1, 1)
    sums, counts = (ndimage.uniform_filter(np.where(known, one, np.float32(0)), side) for one in (values, 1))
    filled = ~known & (alpha > 0) & (counts * math.prod(side) > 0.5)
    return np.where(filled, sums / np.where(filled, counts, 1), values)


def _from_floats(values: NDArray[Any], data_range: float, dtype: Any) -> NDArray[Any]:
    scaled = np.multiply(values, data_range, dtype=np.result_type(dtype, np.float32), order="C")
    if np.dtype(dtype).kind != "f":
        np.clip(np.rint(scaled, out=scaled), np.iinfo(dtype).min, np.iinfo(dtype).max, out=scaled)
        np.nan_to_num(scaled, copy=False)
    return scaled.astype(dtype, copy=False)

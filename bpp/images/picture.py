"""A picture as its file held it, and the way to and from floats on a scale of 0 to 1."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bpp._errors import require

MAX_MEGAPIXELS = 400.0
"""Larger pictures are refused from their header, unless the user raises the limit."""


@dataclass(frozen=True)
class Picture:
    """`pixels` is H×W×1 or H×W×3, upright, in the file's own type; `alpha` is H×W in that type."""

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    compression_noise: float = 0.0
    """The error that lossy compression left in the low frequencies, as a share of full range."""

    @property
    def is_float(self) -> bool:
        return self.pixels.dtype.kind == "f"

    def data_range(self) -> float:
        """The value that stands for white: the type's maximum, or 1 for floats.

        Floats far from 0 to 1, such as detector counts, give their 99.99th percentile of magnitude.
        """
        if not self.is_float:
            return float(np.iinfo(self.pixels.dtype).max)
        step = max(1, int((self.pixels.size / 4e6) ** 0.5))
        magnitude = np.abs(self.pixels[::step, ::step])
        # The 95th percentile decides, so that a few outliers (Cauchy noise) don't rescale a picture.
        bulk, top = np.quantile(magnitude, [0.95, 0.9999])
        return float(top) if bulk > 2 or (top > 4 and np.mean(self.pixels[::step, ::step] < -2) == 0) else 1.0

    def array(self) -> NDArray[Any]:
        """H×W×C, with alpha as the last channel."""
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])

    def squeezed(self) -> NDArray[Any]:
        """`array`, but H×W if there is one channel."""
        array = self.array()
        return array[..., 0] if array.shape[2] == 1 else array

    def reference_floats(self, scored: "Picture", data_range: float) -> NDArray[np.float32]:
        """`floats` of a clean picture. If it is of the same type as the one it scores, they share their white."""
        return self.floats(data_range if self.pixels.dtype == scored.pixels.dtype else self.data_range())

    def floats(self, data_range: float) -> NDArray[np.float32]:
        """C×H×W, with white at 1."""
        values = np.array(self.pixels.transpose(2, 0, 1), dtype=np.float32, order="C")
        values /= data_range
        return values

    def with_floats(self, values: NDArray[np.float32], data_range: float, dtype: Any) -> "Picture":
        """This picture with new C×H×W content of type `dtype`. Alpha and resolution follow a change of size."""
        pixels = _from_floats(values.transpose(1, 2, 0), data_range, dtype)
        height, width = pixels.shape[:2]
        alpha = self.alpha
        if alpha is not None:
            opacity = alpha.astype(np.float32) / (1.0 if self.is_float else np.iinfo(alpha.dtype).max)
            opacity = np.asarray(Image.fromarray(opacity).resize((width, height), Image.Resampling.BILINEAR))
            alpha = _from_floats(opacity, 1.0 if pixels.dtype.kind == "f" else np.iinfo(dtype).max, dtype)
        zoom = width / self.pixels.shape[1]
        return replace(self, pixels=pixels, alpha=alpha, dpi=self.dpi and (self.dpi[0] * zoom, self.dpi[1] * zoom))


def from_array(array: NDArray[Any]) -> Picture:
    """An H×W or H×W×C array as a picture. A second or fourth channel is alpha."""
    require(array.ndim in (2, 3) and array.size, f"its array has the shape {array.shape}, not H×W or H×W×C")
    array = array[..., None] if array.ndim == 2 else array
    require(array.dtype.kind in "buif", f"its values are of type {array.dtype}, not real numbers")
    require(
        1 <= array.shape[2] <= 4,
        f"it has {array.shape[2]} channels; only grey and RGB, with or without alpha, are restored",
    )
    if array.dtype.kind == "b":
        array = array.astype(np.uint8) * 255
    elif array.dtype.kind == "f" or array.dtype.itemsize > 2:  # wide integers are counts, with no white of their own
        array = array.astype(np.float32, copy=False)
        require(np.isfinite(array).all(), "it holds NaN or infinity")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.shape[2] in (2, 4):
        return Picture(array[..., :-1], array[..., -1])
    return Picture(array)


def _from_floats(values: NDArray[np.float32], data_range: float, dtype: Any) -> NDArray[Any]:
    scaled = np.multiply(values, data_range, dtype=np.float32, order="C")
    if np.dtype(dtype).kind != "f":
        np.clip(np.rint(scaled, out=scaled), np.iinfo(dtype).min, np.iinfo(dtype).max, out=scaled)
    return scaled.astype(dtype, copy=False)

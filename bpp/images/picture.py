"""A picture as its file held it, and the way to and from floats on a scale of 0 to 1."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image


@dataclass(frozen=True)
class Picture:
    """`pixels` is H×W×1 or H×W×3, upright, in the file's own type; `alpha` is H×W in that type."""

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    format: str = "PNG"
    lossy: bool = False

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

    def floats(self, data_range: float) -> NDArray[np.float32]:
        """C×H×W, with white at 1."""
        values = np.array(self.pixels.transpose(2, 0, 1), dtype=np.float32, order="C")
        values /= data_range
        return values

    def with_floats(self, values: NDArray[np.float32], data_range: float) -> "Picture":
        """This picture with new C×H×W content. Alpha and resolution follow a change of size."""
        scaled = np.multiply(values.transpose(1, 2, 0), data_range, dtype=np.float32, order="C")
        pixels = scaled if self.is_float else quantise(scaled, self.pixels.dtype)
        if pixels.shape[:2] == self.pixels.shape[:2]:
            return replace(self, pixels=pixels)
        height, width = pixels.shape[:2]
        zoom = width / self.pixels.shape[1]
        alpha = self.alpha
        if alpha is not None:
            resized = np.array(Image.fromarray(alpha.astype(np.float32)).resize((width, height), Image.Resampling.BILINEAR))
            alpha = resized if self.is_float else quantise(resized, alpha.dtype)
        return replace(self, pixels=pixels, alpha=alpha, dpi=self.dpi and (self.dpi[0] * zoom, self.dpi[1] * zoom))


def quantise(values: NDArray[np.float32], dtype: Any) -> NDArray[Any]:
    """Round and clip to an integer type. `values` is overwritten."""
    limits = np.iinfo(dtype)
    wide = values if limits.bits <= 16 else values.astype(np.float64)
    return np.clip(np.rint(wide, out=wide), limits.min, limits.max, out=wide).astype(dtype)

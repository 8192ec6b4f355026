"""Blur kernels by name. A kernel acts as in `scipy.ndimage.convolve`: its centre is at `shape // 2`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpp.runtime.errors import InputError, require

Kernel = NDArray[np.float64]

MAX_SIDE = 255
MICROSCOPES = ("widefield", "confocal")
FORMS = (
    "gaussian:STD, gaussian:STD1,STD2,DEGREES, disk:RADIUS, motion:LENGTH,DEGREES, box:SIZE, "
    "lens:CENTRE,HALFWAY,CORNER, bicubic"
)
_LENS_CELLS = 9


@dataclass(frozen=True)
class Blur:
    """A kernel, and what the user calls it. The kernel is a matrix, a 3-D PSF, or a 4-D field of matrices."""

    name: str
    kernel: Kernel = field(repr=False, compare=False)
    error: float = 0.0
    """If it is an estimate: the level of noise that its inexactness is worth."""
    remarks: tuple[str, ...] = ()
    """What was corrected in it."""
    arcseconds: float | None = None
    """The side of its pixels, if its file says."""
    voxel: tuple[float | None, ...] = (None, None, None)
    """The depth, height and width of a 3-D one's voxels in micrometres, as far as they are known."""
    source: str = ""
    """What it was computed from, if its name does not say."""
    alternative: "Blur | None" = field(default=None, repr=False, compare=False)
    """Another that may fit better, if it was computed from a model. The measurements decide between them."""
    amount: float = 1.0
    """The share of it that is to be undone, which is less than all if it is an uncertain estimate."""

    def decided_as(self, name: str) -> "Blur":
        """Itself or its alternative, whichever has this name, with no choice left."""
        other = self.alternative
        return other if other and other.name == name else replace(self, alternative=None)

    @property
    def is_found_shake(self) -> bool:
        """Whether it is an estimate of free form. All the named shapes look the same upside down."""
        return bool(self.error) and not np.allclose(self.kernel, self.kernel[..., ::-1, ::-1])

    @property
    def typical(self) -> Kernel:
        """The kernel itself, or the mean of a field."""
        return self.kernel.mean(axis=(0, 1)) if self.kernel.ndim == 4 else self.kernel

    @property
    def sharpest(self) -> Kernel:
        """The kernel itself, or the one of a field that blurs least."""
        if self.kernel.ndim < 4:
            return self.kernel
        return max((psf for row in self.kernel for psf in row), key=lambda psf: np.square(psf).sum())

    @classmethod
    def named(cls, spec: str, scale: int = 1) -> "Blur":
        return cls(spec, named_kernel(spec, scale))


def is_named(spec: str) -> bool:
    return spec.partition(":")[0].strip().lower() in (*_SHAPES, "bicubic")


def named_kernel(spec: str, scale: int = 1) -> Kernel:
    """Build a kernel from one of `FORMS`. Angles run anticlockwise from the horizontal, as displayed."""
    name, _, text = spec.lower().partition(":")
    if spec.strip().lower() == "bicubic":
        return bicubic(scale)
    try:
        build, counts = _SHAPES[name.strip()]
        numbers = [float(part) for part in text.split(",")]
        if len(numbers) not in counts or not all(map(math.isfinite, numbers)):
            raise ValueError
    except (KeyError, ValueError):
        raise InputError(f"kernel {spec!r} is not one of {FORMS}") from None
    try:
        kernel = build(*numbers)
        return kernel if kernel.ndim == 4 else normalised(kernel)
    except InputError as error:
        raise InputError(f"kernel {spec!r}: {error}") from error


def normalised(values: Any, dimensions: int = 2) -> Kernel:
    """Check a matrix, or a volume if it has three `dimensions`, and scale it to sum 1."""
    kernel = np.asarray(values)
    require(kernel.dtype.kind in "buif", "a kernel must hold real numbers")
    kernel = np.atleast_2d(kernel.squeeze() if kernel.ndim > dimensions else kernel).astype(np.float64)
    require(kernel.ndim == dimensions and kernel.size, f"a kernel must be a matrix, not of shape {kernel.shape}")
    _require_side(max(kernel.shape))
    require(np.isfinite(kernel).all(), "the kernel holds NaN or infinity")
    require(abs(kernel.sum()) > 1e-6 * np.abs(kernel).sum(), "the kernel sums to 0, so it is not a blur")
    return kernel / kernel.sum()


def trimmed(kernel: Kernel) -> Kernel:
    """A square kernel without its empty margin, about the same centre."""
    margin = min(min(index.min(), len(kernel) - 1 - index.max()) for index in np.nonzero(kernel))
    return kernel[margin : len(kernel) - margin, margin : len(kernel) - margin]


def spreads(kernel: Kernel) -> NDArray[np.float64]:
    """The standard deviations of a non-negative kernel along its shortest and its longest axis."""
    if kernel.size == 1:
        return np.zeros(2)
    covariance = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0)
    return np.sqrt(np.linalg.eigvalsh(covariance).clip(0))


def gaussian(std: float, std_across: float | None = None, degrees: float = 0.0) -> Kernel:
    """`std` lies along the angle. The kernel is cut at 4.5 standard deviations; 0 means no blur."""
    std_across = std if std_across is None else std_across
    require(min(std, std_across) >= 0, "a standard deviation must not be negative")
    require(max(std, std_across) <= MAX_SIDE / 6, f"the kernel would be over {MAX_SIDE} px a side")
    along, across = _axes(min(MAX_SIDE // 2, math.ceil(4.5 * max(std, std_across))), degrees)
    return np.exp(-0.5 * ((along / max(std, 1e-3)) ** 2 + (across / max(std_across, 1e-3)) ** 2))


def disk(radius: float) -> Kernel:
    """Defocus: each pixel weighs the share of it that the disk covers."""
    require(radius > 0, "the radius must be positive")
    x, y = _axes(math.ceil(radius - 0.5), 0.0)
    offsets = (np.arange(9) - 4) / 9
    return np.sum([np.hypot(x + dx, y + dy) <= radius for dx in offsets for dy in offsets], axis=0, dtype=np.float64)


def motion(length: float, degrees: float) -> Kernel:
    """A straight smear, one pixel wide."""
    require(length > 0, "the length must be positive")
    along, across = _axes(math.ceil(length / 2 - 0.5), degrees)
    return np.clip(length / 2 + 0.5 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1).round(12)


def box(side: float) -> Kernel:
    require(side >= 1 and side == int(side), "the size must be a whole number of pixels")
    _require_side(side)
    return np.ones((int(side), int(side)))


def lens(centre: float, halfway: float, corner: float, aspect: float = 1.0) -> Kernel:
    """A field of Gaussians, with these standard deviations on the way from the frame's middle to any corner.

    `aspect` is the frame's width over its height, which makes the lines of equal blur circles.
    """
    require(min(centre, halfway, corner) >= 0, "a standard deviation must not be negative")
    require(aspect > 0, "the frame's width over its height must be positive")
    down, across = np.meshgrid(*[(2 * np.arange(_LENS_CELLS) + 1) / _LENS_CELLS - 1] * 2, indexing="ij")
    stds = lens_widths((centre, halfway, corner), np.hypot(down, aspect * across) / math.hypot(1, aspect))
    side = len(gaussian(stds.max()))
    psfs = (normalised(gaussian(std)) for std in stds.flat)
    return np.reshape([np.pad(psf, (side - len(psf)) // 2) for psf in psfs], (*stds.shape, side, side))


def lens_widths(stds: Any, distances: Any) -> NDArray[np.float64]:
    """On the parabola through a `lens`'s three `stds`, at `distances` from 0 in the middle to 1 in a corner."""
    return np.polyval(np.polyfit([0, 0.5, 1], stds, 2), np.asarray(distances)).clip(0)


def tiled(kernel: Kernel) -> Kernel:
    """For showing: a field's PSFs side by side, each with its peak at 1. Any other kernel stays as it is."""
    if kernel.ndim < 4:
        return kernel
    rows, columns = (slice(None, None, math.ceil(count / _LENS_CELLS)) for count in kernel.shape[:2])
    return np.block([[psf / psf.max() for psf in row] for row in kernel[rows, columns]])


def bicubic(scale: int) -> Kernel:
    """Followed by `[::scale, ::scale]`, this is Pillow's bicubic reduction, which aligns pixel centres."""
    offsets = np.arange(3 * scale, -3 * scale - 1, -1)
    taps = cubic((offsets - (scale - 1) / 2) / scale)
    return np.outer(taps, taps) / taps.sum() ** 2


def cubic(distance: NDArray[np.float64]) -> NDArray[np.float64]:
    """Keys' interpolation weights, with a = −1/2."""
    t = np.abs(distance)
    return np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, np.where(t < 2, ((2.5 - 0.5 * t) * t - 4) * t + 2, 0.0))


def _axes(radius: int, degrees: float) -> tuple[Kernel, Kernel]:
    _require_side(2.0 * radius + 1)
    down, right = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return right * cos - down * sin, right * sin + down * cos


def _require_side(side: float) -> None:
    require(side <= MAX_SIDE, f"the kernel is {side:g} px a side, over the limit of {MAX_SIDE}")


_SHAPES: dict[str, tuple[Callable[..., Kernel], tuple[int, ...]]] = {
    "gaussian": (gaussian, (1, 3)),
    "disk": (disk, (1,)),
    "motion": (motion, (2,)),
    "box": (box, (1,)),
    "lens": (lens, (3, 4)),
}

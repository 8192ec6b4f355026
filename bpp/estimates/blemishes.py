"""What a blur and noise do not explain: hot pixels, clipped highlights, and what was drawn and not photographed."""

from functools import reduce

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp._tensors import Region
from bpp.estimates.sampling import Array, Mask, Plane, cell_means, fine_detail
from bpp.problem.kernels import Kernel

_LEAST_PEAK = 0.1
_PAIRS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
_STEEP, _LEAST_RIM = 1.2, 0.1
"""Gamma encoding and noise make rims somewhat steeper too."""
_SOFT = 0.012
"""In `fine_detail`: a hard step of 0.06, which no blur is worth leaving out."""


def mend_hot_pixels(picture: Tensor) -> tuple[Tensor, Tensor | None]:
    """The picture with its hot and dead pixels interpolated, and where they are if there are any."""
    mended, hot = picture, None
    for channel, plane in enumerate(picture.cpu().numpy() if min(picture.shape[1:]) >= 16 else ()):
        places, values = _lone_peaks(plane)
        if len(values):
            if hot is None:
                mended, hot = picture.clone(), torch.zeros_like(picture, dtype=torch.bool)
            index = (channel, *torch.from_numpy(places).to(picture.device))
            mended[index], hot[index] = torch.from_numpy(values).to(picture), True
    return mended, hot


def _lone_peaks(plane: Plane) -> tuple[np.ndarray, Plane]:
    """Their rows and columns, and what their neighbours suggest.

    Light that came through a lens also raises the four nearest pixels over the diagonal ones, and a hot pixel does not.
    """
    excess = np.abs(plane - ndimage.uniform_filter(plane, 3, mode="mirror"))
    noise = float(np.median(excess[::3, ::3])) / 0.636
    least = max(_LEAST_PEAK, 7 * noise)
    places = np.array(np.nonzero(excess > 0.7 * least))
    around = np.pad(plane, 1, mode="reflect")
    means = np.sort([(around[*(places.T + 1 + step).T] + around[*(places.T + 1 - step).T]) / 2 for step in _PAIRS], 0)
    middle = (means[1] + means[2]) / 2
    peak = np.abs(plane[*places] - middle)
    spread = np.minimum(means[2] - means[0], means[3] - means[1])  # one direction may hold another hot pixel
    lone = (spread < peak / 10 + noise) & (means[3] - means[0] < 0.6 * peak)
    # Among peaks no higher than the picture's own fine detail, the few lone ones are flukes.
    for flukes in range(4):
        high = peak > least * (1 + flukes)
        if (high & lone).sum() > 0.4 * high.sum() + flukes:
            return places[:, high & lone], middle[high & lone]
    return places[:, :0], middle[:0]


def unblemished(picture: Tensor, marks: Mask | None) -> tuple[Plane, Mask]:
    """In grey, without its frame, and with marks and clipped highlights filled in; and where nothing was filled."""
    usable = ~ndimage.maximum_filter(2 * _clipped(picture).sum(axis=0) > len(picture), 7)
    grey = picture.mean(0).float().cpu().numpy()
    if marks is not None:
        (inside,) = ndimage.find_objects(np.uint8(~marks))
        grey, usable = grey[inside], (usable & ~marks)[inside]
    if usable.all() or not usable.any():
        return grey, usable
    near, share = (ndimage.uniform_filter(values, 31, np.float32) for values in (grey * usable, usable))
    return np.where(usable, grey, (near + 1e-3 * grey) / (share + 1e-3)), usable


def lamps(picture: Tensor, kernel: Kernel) -> Mask | None:
    """Clipped lights whose rims are steeper than any that the kernel makes of a scene between black and white.

    How bright they were is unknown, and the prior would answer any guess with rings.
    """
    clipped = _clipped(picture).any(axis=0)
    if not clipped.any():
        return None
    steep, slopes = np.zeros_like(clipped), _steepest_slopes(kernel)
    for plane in picture.cpu().numpy():
        down, across = (np.diff(plane, axis=axis, append=plane.take([-1], axis)) for axis in (0, 1))
        places = np.nonzero(down**2 + across**2 > _LEAST_RIM**2)
        down, across = down[places], across[places]
        directions = np.rint(np.arctan2(down, across) / np.pi * len(slopes)).astype(int) % len(slopes)
        steep[places] |= np.hypot(down, across) > _STEEP * slopes[directions] + _LEAST_RIM
    rims = ndimage.maximum_filter(steep, 5)
    found = ndimage.binary_dilation(rims & clipped, iterations=max(kernel.shape), mask=rims | clipped)
    return ndimage.maximum_filter(found, 5) if found.any() else None


def with_whole_highlights(picture: Tensor) -> Tensor:
    """JPEG leaves a clipped area speckled with values just under white, which would be fitted as if they were true."""
    beside = torch.from_numpy(ndimage.maximum_filter((picture == 1).cpu().numpy(), (1, 5, 5))).to(picture.device)
    return picture.masked_fill(beside & (picture > 0.9), 1)


def _steepest_slopes(kernel: Kernel, count: int = 16) -> Array:
    """Those of a blurred step from black to white, for directions over half a turn, each with its neighbours'."""
    rows, columns = np.indices(kernel.shape).reshape(2, -1)
    spans = (rows * np.sin(a) + columns * np.cos(a) + kernel.shape[1] for a in np.arange(count) * np.pi / count)
    slopes = [np.bincount(np.rint(span).astype(int), kernel.ravel()).max() for span in spans]
    return ndimage.maximum_filter1d(slopes, 3, mode="wrap")


def _clipped(picture: Tensor) -> Mask:
    """At white, or as near it as JPEG leaves that. Floats that go beyond white were not clipped."""
    return ((picture >= 0.98) & (picture.max() <= 1)).cpu().numpy()


def overlay(picture: Tensor) -> Mask | None:
    """A border, a stamp or a caption on a soft photo: steps far harder than any in the picture's middle."""
    if min(picture.shape[1:]) < 96:
        return None
    planes = picture.float().cpu().numpy()
    middle = tuple(slice(3 * side // 10, 7 * side // 10) for side in planes.shape[1:])
    details = [reduce(np.maximum, (fine_detail(plane, axis) for plane in planes)) for axis in (0, 1)]
    frame = np.logical_or.outer(*(_frame(details[axis].mean(axis=1 - axis), middle[axis]) for axis in (0, 1)))
    detail = np.maximum(*details) * ~frame
    own = max(_SOFT, 1.25 * float(np.quantile(detail[middle], 0.999)))
    hard = detail > 1.6 * own
    if hard.sum() >= 20:
        marks = ndimage.maximum_filter(ndimage.maximum_filter(hard, 9) & (detail > own), 11)
        if (detail[~marks] > own).sum() > 0.3 * hard.sum():  # a sharp part of the scene has fainter texture too
            return None
        frame |= marks
    return frame if frame.any() and not frame[middle].any() else None


def _frame(lines: Plane, middle: slice) -> Mask:
    """The lines from each edge to the innermost one that is a step along its whole length."""
    steps = np.flatnonzero(lines > 2 * lines[middle].max() + _SOFT / 2)
    first, last = steps[steps < middle.start].max(initial=-3), steps[steps >= middle.stop].min(initial=len(lines) + 2)
    return (np.arange(len(lines)) <= first + 2) | (np.arange(len(lines)) >= last - 2)


def clear_part(marks: Mask) -> Region:
    """A rectangle round the centre that is free of marks: each side in turn grows until it meets one."""
    top, left = bottom, right = [side // 2 for side in marks.shape]
    for _ in range(max(marks.shape)):
        top -= top > 0 and not marks[top - 1, left:right].any()
        bottom += bottom < len(marks) and not marks[bottom, left:right].any()
        left -= left > 0 and not marks[top:bottom, left - 1].any()
        right += right < marks.shape[1] and not marks[top:bottom, right].any()
    return slice(top, bottom), slice(left, right)


def is_drawing(picture: Tensor) -> bool:
    """A screenshot or a drawing has exactly flat spots nearly everywhere, which noise forbids, and hard steps."""
    grey = picture.mean(0).float().cpu().numpy()
    if min(grey.shape) <= 16:
        return False
    down, across = np.diff(grey, axis=0), np.diff(grey, axis=1)
    flat = (down[:, 1:] == 0) & (down[:, :-1] == 0) & (across[1:] == 0)
    if (cell_means(flat, 16) >= 0.2).mean() < 0.9:
        return False
    return all(
        (fine_detail(grey, axis) ** 2).sum() >= 0.012 * (steps**2).sum() for axis, steps in enumerate((down, across))
    )

"""What was drawn and not photographed: borders, stamps and captions."""

from functools import partial, reduce

import numpy as np
from scipy import ndimage
from torch import Tensor

from bpp.estimates.sampling import Mask, Plane, fine_detail
from bpp.runtime.storage import in_strips, joined, thinned

_SOFT = 0.012
"""In `fine_detail`: a hard step of 0.06, which no blur is worth leaving out."""


def overlay(picture: Tensor) -> Mask | None:
    """A border, a stamp or a caption on a soft photo: steps far harder than any in the picture's middle."""
    if min(picture.shape[1:]) < 96:
        return None
    planes = picture.float().cpu().numpy()
    middle = tuple(slice(3 * side // 10, 7 * side // 10) for side in planes.shape[1:])
    details = [in_strips(partial(_hardest, axis=axis), planes, reach=2) for axis in (0, 1)]
    rows, columns = (_frame(details[axis].mean(axis=1 - axis), middle[axis]) for axis in (0, 1))
    frame = joined(lambda strip: rows[strip, None] | columns, planes.shape[1:])
    detail = in_strips(lambda down, across, framed: np.maximum(down, across) * ~framed, *details, frame)
    own = max(_SOFT, 1.25 * float(np.quantile(thinned(detail[middle]), 0.999)))
    hard, faint = in_strips(lambda part: part > 1.6 * own, detail), in_strips(lambda part: part > own, detail)
    if hard.sum() >= 20:
        marks = in_strips(_marks, hard, faint, reach=9)
        if in_strips(np.greater, faint, marks).sum() > 0.3 * hard.sum():  # a sharp part has fainter texture too
            return None
        frame |= marks
    return frame if frame.any() and not frame[middle].any() else None


def _hardest(planes: Plane, axis: int) -> Plane:
    return reduce(np.maximum, (fine_detail(plane, axis) for plane in planes))


def _marks(hard: Mask, faint: Mask) -> Mask:
    return ndimage.maximum_filter(ndimage.maximum_filter(hard, 9) & faint, 11)


def _frame(lines: Plane, middle: slice) -> Mask:
    """The lines from each edge to the innermost one that is a step along its whole length."""
    steps = np.flatnonzero(lines > 2 * lines[middle].max() + _SOFT / 2)
    first, last = steps[steps < middle.start].max(initial=-3), steps[steps >= middle.stop].min(initial=len(lines) + 2)
    return (np.arange(len(lines)) <= first + 2) | (np.arange(len(lines)) >= last - 2)

"""Odd planes in a stack, such as a chart, static or a flash, which must not set the estimates for the others."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bpp.estimates.sampling import Mask

_ODD = 0.5
"""A plane is odd if it differs from its neighbours by this share of their contrast, or of their roughness."""


class Look(NamedTuple):
    brightness: float
    contrast: float
    roughness: float
    """The mean size of the differences along its rows."""


def look_of(values: NDArray[Any]) -> Look:
    """Of a plane's C×H×W values, with NaN where they are missing."""
    known, steps = (array[np.isfinite(array)].astype(np.float64) for array in (values, np.diff(values)))
    return Look(known.mean(), known.std(), np.abs(steps).mean()) if steps.size else Look(0.0, 0.0, 0.0)


def odd_planes(looks: list[Look]) -> Mask:
    """Those that stand out from the planes before and after them. Focus and bleaching change slowly, and do not."""
    table = np.array(looks)
    usual = np.array([np.median(table[max(0, min(at - 2, len(table) - 5)) :][:5], axis=0) for at in range(len(table))])
    odd = (np.abs(table - usual) > _ODD * usual[:, [1, 1, 2]]).any(axis=1)
    return np.asarray(odd & (len(table) > 2) & ~odd.all())

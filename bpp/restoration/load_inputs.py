"""Kernels and masks that settings name as files. It is the only place here that reads a picture file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpp.images.masks import marked_pixels
from bpp.images.matrices import read_matrix, stated_error_and_amount, stated_sampling, stated_voxel
from bpp.images.read import read_picture
from bpp.images.sources import locate
from bpp.operators import kernels
from bpp.operators.kernels import Blur
from bpp.operators.psf import measured_blur, resampled
from bpp.runtime.errors import InputError, require

_EMPTY_MASK = "the mask marks nothing; white marks the missing pixels"


def given_blur(spec: Any, scale: int = 1) -> Blur:
    """From a kernel's name, a file or an array."""
    if isinstance(spec, Blur):
        return spec
    if not isinstance(spec, str):
        return measured_blur("array", spec)
    if kernels.is_named(spec):
        return Blur.named(spec, scale)
    try:
        return _from_file(spec, scale)
    except InputError as error:
        hint = (
            f"; the kernels by name are auto, shake, stars, widefield, confocal, {kernels.FORMS}"
            if "no such file" in str(error)
            else ""
        )
        named = str(error).startswith(spec.rpartition(":")[0] or spec)
        raise InputError(f"kernel {error}{hint}" if named else f"kernel {spec}: {error}") from error


def _from_file(spec: str, scale: int) -> Blur:
    """A PSF that says it is oversampled is binned to the result's pixels."""
    arcseconds, oversampling = stated_sampling(spec)
    ratio = oversampling / scale if oversampling > 1 else 1.0
    matrix, remarks = read_matrix(spec, int(kernels.MAX_SIDE * min(max(ratio, 1), 16))), []
    if ratio != 1 and np.squeeze(matrix).ndim == 2 and np.isfinite(matrix).all():
        matrix, arcseconds = resampled(np.squeeze(matrix), ratio), arcseconds and arcseconds * ratio
        remarks.append(
            f"the kernel {spec} is oversampled {oversampling:g} times, and was binned to the result's pixels"
        )
    error, amount = stated_error_and_amount(spec)
    blur = measured_blur(spec, matrix, error)
    blur = replace(blur, voxel=stated_voxel(spec)) if blur.kernel.ndim == 3 else replace(blur, amount=amount)
    return replace(blur, arcseconds=arcseconds, remarks=(*remarks, *blur.remarks))


def missing_pixels(mask: Any, check: Callable[[tuple[int, ...]], object] = tuple) -> tuple[NDArray[np.bool_], str]:
    """From a file, or an array in which white is missing. With a line on how it was read, if that is not plain.

    `check` is given its shape first.
    """
    if not isinstance(mask, str):
        check(np.shape(mask))
        marked = np.asarray(mask) >= 0.5
        return marked, "" if marked.any() else _EMPTY_MASK  # a program's masks may well include an empty one
    picture = read_picture(locate(mask))
    check(picture.pixels.shape[:2])
    marked, remark = marked_pixels(picture)
    require(marked.any(), _EMPTY_MASK)
    return marked, remark

"""Kernels and masks that settings name as files. It is the only place here that reads a picture file."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpp._errors import InputError, require
from bpp.images.masks import marked_pixels
from bpp.images.matrices import read_matrix, stated_error
from bpp.images.read import read_picture
from bpp.images.sources import locate
from bpp.problem import kernels
from bpp.problem.kernels import Blur
from bpp.problem.psf import measured_blur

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
        return measured_blur(spec, read_matrix(spec), stated_error(spec))
    except InputError as error:
        hint = f"; the kernels by name are auto, shake, {kernels.FORMS}" if "no such file" in str(error) else ""
        named = str(error).startswith(spec.rpartition(":")[0] or spec)
        raise InputError(f"kernel {error}{hint}" if named else f"kernel {spec}: {error}") from error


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

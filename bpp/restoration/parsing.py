"""Turn each setting's value, as typed on a command line or passed from Python, into the form that `Settings` keeps."""

import re
from os import PathLike, fspath
from typing import Any

import numpy as np

from bpp.images.optics import IMMERSIONS, positive
from bpp.operators.kernels import Blur
from bpp.runtime.errors import InputError, require
from bpp.solver.settings import require_number


def parse_fraction(name: str, value: Any) -> float:
    """A share of full range, such as `0.03` or `7.65/255`."""
    above, slash, below = str(value).partition("/")
    try:
        share = float(above) / (float(below) if slash else 1.0)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name} must be a number such as 0.03 or 7.65/255, not {value!r}") from None
    require(slash or not 1 <= share <= 255, f"{name} is a share of full range: did you mean {share:g}/255?")
    require_number(name, share, 0, 1)
    return share


def _parse_blocks(value: Any) -> int | str | tuple[int, ...]:
    text = "x".join(map(str, value)) if isinstance(value, tuple | list) else str(value).lower().replace("×", "x")
    if text == "auto":
        return text
    require(
        re.fullmatch(r"[1-9]\d{0,8}(x[1-9]\d{0,8}){0,2}", text), f"blocks must be N, ROWSxCOLS or auto, not {value!r}"
    )
    return tuple(map(int, text.split("x"))) if "x" in text else int(text)


def _parse_numbers(name: str, value: Any, example: str) -> tuple[float, ...]:
    """From a number, a sequence, or text in which commas or an x part them."""
    parts = re.split(r"[,x×]", value.lower()) if isinstance(value, str) else np.ravel(value).tolist()
    try:
        return tuple(map(float, parts))
    except (ValueError, TypeError):
        raise InputError(f"{name} must be numbers such as {example}, not {value!r}") from None


def _parse_wavelengths(value: Any) -> tuple[float, ...]:
    lengths = _parse_numbers("wavelength", value, "461,520")
    require(lengths and all(200 <= one <= 2000 for one in lengths), f"wavelength is from 200 to 2000 nm, not {value!r}")
    return lengths


def _parse_voxel(value: Any) -> tuple[float, ...]:
    """Its depth, height and width. The last two may be given as one."""
    sides = _parse_numbers("voxel_size", value, "0.3,0.13,0.13")
    fits = len(sides) in (2, 3) and all(0.001 <= side <= 50 for side in sides)
    require(fits, f"voxel_size must be Z,Y,X in micrometres, each from 0.001 to 50, not {value!r}")
    return (*sides, sides[-1])[:3]


def _parse_immersion(value: Any) -> float:
    index = IMMERSIONS.get(str(value).strip().lower()) or positive(value) or 0.0
    require(1 <= index <= 2, f"immersion must be {', '.join(IMMERSIONS)} or a refractive index, not {value!r}")
    return index


def _parse_crop(value: Any) -> tuple[int, ...]:
    text = ",".join(map(str, value)) if isinstance(value, tuple | list | np.ndarray) else str(value)
    parts = [part.strip() for part in text.split(",")]
    valid = len(parts) == 4 and all(re.fullmatch(r"\d{1,9}", part) for part in parts) and all(map(int, parts[2:]))
    require(valid, f"crop must be X,Y,W,H: whole pixels from the top left, and a size above 0, not {value!r}")
    return tuple(map(int, parts))


def _parse_halo(value: Any) -> int | str:
    text = str(value).lower()
    require(re.fullmatch(r"exact|\d{1,9}", text), f"halo must be a number of pixels or exact, not {value!r}")
    return text if text == "exact" else int(text)


def parse_memory(value: Any, name: str = "max_memory") -> int:
    match = re.fullmatch(r"(\d{1,18}(?:\.\d*)?) *(?:([kmgt])(i?))?b?", str(value).strip().lower())
    if not match:
        raise InputError(f"{name} must be a size such as 500MB or 4GB, not {value!r}")
    size = int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))
    require(size >= 1e6, f"{name} must be at least 1MB, not {value!r}; give a unit, as in 500MB")
    return size


def _path_or_array(value: Any) -> Any:
    if isinstance(value, str | PathLike):
        return fspath(value)
    if isinstance(value, Blur):
        return value
    try:
        array = np.array(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
    except ValueError:
        raise InputError("the rows of a kernel or a mask must be of one length") from None
    require(
        array.dtype.kind != "O", f"a kernel or a mask must be a name, a file or an array, not {type(value).__name__}"
    )
    return array


def _parse_weights(value: Any) -> Any:
    require(
        callable(value) or isinstance(value, str | PathLike),
        f"weights must be a name, a file or a network, not {value!r}",
    )
    return value if callable(value) else fspath(value)


def _parse_kernel(value: Any) -> Any:
    """A list of names or matrices, one for each channel, becomes a tuple."""
    if isinstance(value, list | tuple) and all(isinstance(v, str | PathLike | Blur) or np.ndim(v) >= 2 for v in value):
        require(value, "the list of kernels is empty")
        return tuple(map(_path_or_array, value)) if len(value) > 1 else _path_or_array(value[0])
    return _path_or_array(value)


def _parse_axes(value: Any) -> str:
    axes = str(value).upper()
    valid = set("YX") <= set(axes) <= set("TZCYXS") and len(set(axes)) == len(axes)
    require(valid, f"axes must be Y, X and any of T, Z, C and S (red, green and blue), as in ZCYX, not {value!r}")
    return axes


PARSERS: dict[str, Any] = {
    "kernel": _parse_kernel,
    "axes": _parse_axes,
    "mask": _path_or_array,
    "weights": _parse_weights,
    "denoiser": str,
    **dict.fromkeys(("task", "boundary", "noise", "method"), lambda value: str(value).lower()),
    "precision": lambda value: str(value).lower().removesuffix("-mixed").removesuffix("-true"),
    "noise_level": lambda value: "auto" if str(value).lower() == "auto" else parse_fraction("noise_level", value),
    "sigma": lambda value: parse_fraction("sigma", value),
    "blocks": _parse_blocks,
    "crop": _parse_crop,
    "wavelength": _parse_wavelengths,
    "voxel_size": _parse_voxel,
    "immersion": _parse_immersion,
    "halo": _parse_halo,
    "max_memory": parse_memory,
}

"""What a microscope's file says of its voxels and its lens."""

from typing import NamedTuple

IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
"""Their refractive indices."""

_MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "um": 1.0, "micron": 1.0, "microns": 1.0, "nm": 1e-3, "å": 1e-4}


class Optics(NamedTuple):
    """None stands for what is not stated."""

    voxel: tuple[float | None, float | None, float | None] = (None, None, None)
    """Its depth, height and width, in micrometres."""
    aperture: float | None = None
    immersion: float | None = None
    """Its refractive index."""
    wavelengths: tuple[float | None, ...] = ()
    """Those that the channels emit, in nanometres."""


def positive(value: object) -> float | None:
    """A stated number, unless it is missing, malformed or not above 0, as programs write for what they do not know."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 < number < float("inf") else None


def micrometres(value: object, unit: str) -> float | None:
    """A stated length. None if it is not `positive`, or its unit is no length."""
    unit = unit.strip().lower().replace("\\u00b5", "u").replace("µ", "u").replace("μ", "u")
    length = positive(value)
    return length * _MICROMETRES[unit] if length and unit in _MICROMETRES else None

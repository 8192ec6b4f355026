"""Leica's LIF, through liffile. Each image is a series, and so is each tile of a mosaic."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import liffile
from numpy.typing import NDArray

from bpp.images.formats.microscopes import Series
from bpp.images.optics import Optics, positive


@contextmanager
def series(path: Path) -> Iterator[list[Series]]:
    with liffile.LifFile(path) as file:
        yield [_series_of(image) for image in file.images if not image.is_flim]


def _series_of(image: Any) -> Series:
    def load(place: dict[str, int]) -> NDArray[Any]:
        return image.asarray()[tuple(place.get(axis, slice(None)) for axis in image.sizes)]

    def step(axis: str, factor: float) -> float | None:
        places = image.coords.get(axis, ())
        return positive(factor * abs(places[1] - places[0])) if len(places) > 1 else None

    settings = [one for one in image.xml_element.iter() if one.tag.endswith("SettingDefinition")]
    stated: Any = next((one for one in settings if one.get("NumericalAperture")), {})
    count, channels = image.sizes.get("C", 1), _detected(settings)
    if len(channels) != count:
        channels = [(one.get("LUTName", ""), None) for one in image.xml_element.iter("ChannelDescription")]
    optics = Optics(
        voxel=(step("Z", 1e6), step("Y", 1e6), step("X", 1e6)),
        aperture=positive(stated.get("NumericalAperture")),
        immersion=positive(stated.get("RefractionIndex")),
        wavelengths=tuple(wavelength for _, wavelength in channels),
    )
    return Series(image.name, dict(image.sizes), load, optics, tuple(name for name, _ in channels), step("T", 1))


def _detected(settings: list[Any]) -> list[tuple[str, float | None]]:
    """The name of each channel of a confocal scan, and the middle of the band of wavelengths that its detector takes.

    A file with several settings is a sequential scan, whose detectors do not say which channel they fill.
    """
    if len(settings) != 1:
        return []
    active = {one.get("Channel") for one in settings[0].iter("Detector") if one.get("IsActive") == "1"}
    bands = [one for one in settings[0].iter("MultiBand") if one.get("Channel") in active]
    middles = ((float(one.get("LeftWorld", 0)) + float(one.get("RightWorld", 0))) / 2 for one in bands)
    return [
        (one.get("DyeName") or one.get("ChannelName", ""), positive(middle))
        for one, middle in zip(bands, middles, strict=True)
    ]

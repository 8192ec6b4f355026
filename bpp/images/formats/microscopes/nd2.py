"""Nikon's ND2, through the library nd2. Each stage position is a series."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nd2
from numpy.typing import NDArray

from bpp.images.formats.microscopes import Series
from bpp.images.optics import Optics, positive
from bpp.runtime.storage import copied


@contextmanager
def series(path: Path) -> Iterator[list[Series]]:
    with nd2.ND2File(path) as file:

        def load(place: dict[str, int]) -> NDArray[Any]:
            index = tuple(0 if axis == "P" else place.get(axis, slice(None)) for axis in file.sizes)
            return copied(file.asarray(place.get("P"))[index])  # it may be a view of the mapped file

        channels = getattr(file.metadata, "channels", None) or []
        optics = Optics(wavelengths=tuple(positive(one.channel.emissionLambdaNm) for one in channels))
        if channels:
            volume, lens = channels[0].volume, channels[0].microscope
            pairs = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
            width, height, depth = (positive(length) if known else None for length, known in pairs)
            aperture, immersion = positive(lens.objectiveNumericalAperture), positive(lens.immersionRefractiveIndex)
            optics = optics._replace(voxel=(depth, height, width), aperture=aperture, immersion=immersion)
        periods = [positive(loop.parameters.periodMs / 1e3) for loop in file.experiment if loop.type == "TimeLoop"]
        names = tuple(one.channel.name for one in channels)
        yield [Series(path.stem, dict(file.sizes), load, optics, names, next(iter(periods), None))]

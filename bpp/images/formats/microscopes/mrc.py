"""MRC, through mrcfile. Its sections are taken in their stored order."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mrcfile

from bpp.images.formats.microscopes import Series
from bpp.images.optics import Optics, micrometres
from bpp.runtime.storage import copied


@contextmanager
def series(path: Path) -> Iterator[list[Series]]:
    with mrcfile.mmap(path) as file:
        header, data = file.header, file.data
        axes = "TYX" if file.is_image_stack() else "TZYX"[-data.ndim :]
        # The header says which axis of the cell runs along the sections, the rows and the columns.
        steps = dict(enumerate(file.voxel_size.item(), start=1))
        depth, height, width = (micrometres(steps.get(int(at)), "Å") for at in (header.maps, header.mapr, header.mapc))
        optics = Optics((depth if "Z" in axes else None, height, width))
        yield [Series(path.stem, dict(zip(axes, data.shape, strict=True)), lambda place: copied(data), optics)]

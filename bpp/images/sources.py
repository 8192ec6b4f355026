"""Finding pictures: in folders, and among scikit-image's samples."""

import importlib.util
import os
from pathlib import Path

from bpp.images.foreign import foreign_format
from bpp.images.formats import FORMATS, OTHER, PACKED_ENDINGS, PNG, recognise, split_series
from bpp.runtime.errors import require

SAMPLE = "sample:"

# Only files inside scikit-image's wheel: its other samples are downloads.
_SAMPLES = {
    "astronaut": "astronaut.png",
    "brick": "brick.png",
    "camera": "camera.png",
    "cell": "cell.png",
    "chelsea": "chelsea.png",
    "clock": "clock_motion.png",
    "coffee": "coffee.png",
    "coins": "coins.png",
    "grass": "grass.png",
    "gravel": "gravel.png",
    "hubble": "hubble_deep_field.jpg",
    "immunohistochemistry": "ihc.png",
    "moon": "moon.png",
    "motorcycle": "motorcycle_left.png",
    "page": "page.png",
    "retina": "retina.jpg",
    "rocket": "rocket.jpg",
    "text": "text.png",
}
_ALIASES = {"cat": "chelsea", "hubble_deep_field": "hubble", "clock_motion": "clock", "ihc": "immunohistochemistry"}


def locate(source: str) -> Path:
    """The file that a path or `sample:NAME` stands for."""
    if not source.startswith(SAMPLE):
        return Path(source)
    name = source.removeprefix(SAMPLE)
    name = _ALIASES.get(name, name)
    require(name in _SAMPLES, f"there is no {source}; the samples are {', '.join(_SAMPLES)}")
    spec = importlib.util.find_spec("skimage")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "data" / _SAMPLES[name]


def files_in(folder: Path) -> list[Path]:
    """The files below `folder` that are not hidden, in a fixed order. A Zarr store counts as one file."""
    found = []
    for path in folder.iterdir() if os.access(folder, os.R_OK | os.X_OK) else ():
        if path.name.startswith("."):
            continue
        if path.is_file() or (path.is_dir() and foreign_format(path)):
            found.append(path)
        elif path.is_dir() and not path.is_symlink():
            found += files_in(path)
    return sorted(found)


def looks_like_picture(path: Path) -> bool:
    """Whether the name or the first bytes of a file say that it is a picture."""
    return any(path.suffix.lower() in row.endings for row in FORMATS) or recognise(path) is not OTHER


def lossless_name(path: Path, place: Path) -> Path:
    """`place`, with the picture's ending in an output folder: its own format's if that is kept, else PNG's."""
    kind = recognise(split_series(path)[0])
    if kind.has_series:
        return place.with_suffix(".ome.tif")
    endings = (kind if kind.kept else PNG).endings
    place = place.with_suffix("") if place.suffix.lower() in PACKED_ENDINGS else place
    return place if place.suffix.lower() in endings else place.with_suffix(endings[0])

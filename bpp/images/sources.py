"""Finding pictures: in folders, and among scikit-image's samples."""

import importlib.util
from pathlib import Path

from bpp._errors import require
from bpp.images.formats import FORMATS, OTHER, PNG, recognise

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
    """The files below `folder` that are not hidden, in a fixed order."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def looks_like_picture(path: Path) -> bool:
    """Whether the name or the first bytes of a file say that it is a picture."""
    return any(path.suffix.lower() in row.endings for row in FORMATS) or recognise(path) is not OTHER


def lossless_ending(path: Path) -> str:
    """The name ending under which a picture is written into a folder: its own format's if that is kept, else PNG's."""
    kind = recognise(path)
    endings = (kind if kind.kept else PNG).endings
    return path.suffix if path.suffix.lower() in endings else endings[0]

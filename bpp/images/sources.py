"""Finding pictures: in folders, and among scikit-image's samples."""

import importlib.util
from pathlib import Path

from bpp._errors import require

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

WRITABLE = {
    ".png": "PNG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".npy": "NPY",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".bmp": "BMP",
}
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NPY_SIGNATURE = b"\x93NUMPY"

_ENDINGS = {*WRITABLE, ".jfif", ".gif", ".pgm", ".ppm", ".avif", ".heic"}
_SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", NPY_SIGNATURE, *TIFF_SIGNATURES)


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
    head = _head(path)
    return path.suffix.lower() in _ENDINGS or head.startswith(_SIGNATURES) or head[8:] == b"WEBP"


def lossless_ending(path: Path) -> str:
    """The name ending under which a picture is written into a folder: TIFF, NumPy and BMP stay so, the rest is PNG."""
    head = _head(path)
    kind = "TIFF" if head.startswith(TIFF_SIGNATURES) else "NPY" if head.startswith(NPY_SIGNATURE) else "PNG"
    kind = "BMP" if head.startswith(b"BM") else kind
    if WRITABLE.get(path.suffix.lower()) == kind:
        return path.suffix
    return next(ending for ending, name in WRITABLE.items() if name == kind)


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(12)
    except OSError:
        return b""

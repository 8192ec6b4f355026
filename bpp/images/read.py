"""Reading a picture by its content, at its own depth, upright."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from bpp._errors import InputError, first_line, require
from bpp.images.formats import Codec, recognise
from bpp.images.picture import MAX_MEGAPIXELS, Picture


def read_picture(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """Read a file, or raise an `InputError` that names it."""
    read_shape(path, max_megapixels)
    with _reading(path) as codec:
        return codec.read(path)


def read_shape(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> tuple[int, int, int]:
    """Colour channels, height and width as stored, from the header alone."""
    with _reading(path) as codec:
        height, width, bands = codec.shape(path)
        require(height and width, "it has no pixels")
        require(
            height * width <= max_megapixels * 1e6,
            f"its header claims {width}×{height}, over the limit of {max_megapixels:g} megapixels (--max-megapixels)",
        )
        return (1 if bands <= 2 else 3), height, width


@contextmanager
def _reading(path: Path) -> Iterator[Codec]:
    """Yield the codec of a file, and turn whatever a decoder raises into an `InputError`."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # `read_shape` applies our own
    try:
        with path.open("rb") as file:
            require(file.read(1), "the file is empty")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield recognise(path).codec
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except UnidentifiedImageError as error:
        raise InputError(f"{path}: not a picture in a known format, or damaged") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"truncated or damaged ({first_line(error)})"
        raise InputError(f"{path}: {cause}") from error
    finally:
        Image.MAX_IMAGE_PIXELS = limit

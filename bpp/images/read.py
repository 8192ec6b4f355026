"""Reading a picture by its content, at its own depth, upright."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
from PIL import Image, UnidentifiedImageError

from bpp.images.foreign import foreign_format, refusal
from bpp.images.formats import OTHER, Codec, recognise, split_series
from bpp.images.picture import MAX_MEGAPIXELS, Picture, Sampling
from bpp.runtime.errors import InputError, first_line, missing_library, require


def read_picture(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """`read_stack`, for uses that need one plane, grey or colour, with every pixel."""
    picture = read_stack(path, max_megapixels)
    pages, bands = math.prod(picture.planes), picture.pixels.shape[-1]
    require(pages == 1, f"{path}: it has {pages} pages, where one is needed")
    require(picture.is_plain, f"{path}: it has {bands} channels, where grey or RGB is needed")
    require(not picture.is_float or np.isfinite(picture.pixels).all(), f"{path}: it holds NaN or infinity")
    return picture.plane((0,) * len(picture.planes))


def read_stack(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> Picture:
    """Read a file, or raise an `InputError` that names it."""
    read_shape(path, max_megapixels)
    with _reading(path) as codec:
        return codec.read(path)


def read_shape(path: Path, max_megapixels: float = MAX_MEGAPIXELS) -> tuple[int, int, int]:
    """Colour channels, height and width of one plane as stored, from the header alone."""
    with _reading(path) as codec:
        height, width, bands, *planes = codec.shape(path)
        require(height and width, "it has no pixels")
        count = math.prod(planes) * (bands if bands > 4 else 1)
        claimed = f"{count} planes of " * (count > 1) + f"{width}×{height}"
        require(
            count * height * width <= max_megapixels * 1e6,
            f"its header claims {claimed}, over the limit of {max_megapixels:g} megapixels (--max-megapixels)",
        )
        return (3 if bands in (3, 4) else 1), height, width


def series_in(path: Path) -> list[str]:
    """What follows its path to name each series of a microscope's file: `:0`, `:1` and so on.

    There is one empty entry for any other file, and for one that cannot be read, since reading it will say why.
    """
    with suppress(InputError):
        if recognise(path).has_series:
            with _reading(path) as codec:
                count = cast(Any, codec).count(path)
            return [f":{index}" for index in range(count)] if count > 1 else [""]
    return [""]


def read_sampling(path: Path) -> Sampling:
    """The size of the pixels of a FITS file, from its header alone."""
    with _reading(path) as codec:
        return cast(Any, codec).sampling(path)


def read_cost(path: Path) -> tuple[int, int]:
    """The count of values in all planes, and about the bytes that its decoder takes beside them."""
    with _reading(path) as codec:
        count = math.prod(codec.shape(path))
        return count, 3 * count * recognise(split_series(path)[0]).decoded_whole


@contextmanager
def _reading(path: Path) -> Iterator[Codec]:
    """Yield the codec of a file, and turn whatever a decoder raises into an `InputError`."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # `read_shape` applies our own
    try:
        whole = split_series(path)[0]
        kind = recognise(whole)
        if kind is OTHER and (name := foreign_format(path)):
            raise InputError(refusal(name))
        with whole.open("rb") as file:
            require(file.read(1), "the file is empty")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield kind.codec
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except UnidentifiedImageError as error:
        raise InputError(f"{path}: not a picture in a known format, or damaged") from error
    except ImportError as error:
        raise InputError(f"{path}: {missing_library(error)}") from error
    except MemoryError as error:
        raise InputError(f"{path}: there is not enough memory to read it") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"truncated or damaged ({first_line(error)})"
        raise InputError(f"{path}: {cause}") from error
    finally:
        Image.MAX_IMAGE_PIXELS = limit

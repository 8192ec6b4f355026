"""A camera's raw file, developed through rawpy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bpp.images.picture import Picture, from_array
from bpp.runtime.errors import InputError, first_line

try:
    import rawpy
except ImportError:
    raise InputError("camera raw needs rawpy: pip install 'block-phila[raw]'") from None

_DEVELOPED = (
    "the raw data were developed to 16-bit sRGB, with the camera's white balance and no brightening; "
    "its EXIF is not carried over"
)


def shape(path: Path) -> tuple[int, int, int]:
    with _opened(path) as raw:
        return raw.sizes.height, raw.sizes.width, 3


def read(path: Path) -> Picture:
    with _opened(path) as raw:
        pixels = raw.postprocess(use_camera_wb=True, no_auto_bright=True, gamma=(2.4, 12.92), output_bps=16)
    return replace(from_array(pixels), remarks=(_DEVELOPED,))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    library: Any = rawpy
    try:
        with library.RawPy() as raw, path.open("rb") as file:
            raw.open_buffer(file)
            yield raw
    except library.LibRawError as error:
        cause = error.args[0].decode() if error.args and isinstance(error.args[0], bytes) else first_line(error)
        raise InputError(
            f"it is a raw file that is damaged, or of a camera that LibRaw does not know ({cause})"
        ) from error

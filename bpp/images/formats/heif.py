"""HEIC and HIF, through pillow-heif, which turns the picture upright itself."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pillow_heif
from PIL import Image

from bpp.images.metadata import ORIENTATION, coded_colours, upright, with_full_range
from bpp.images.picture import Picture, from_array
from bpp.runtime.errors import InputError, first_line

_TYPICAL_NOISE = 0.003
"""Of a camera's own compression."""


def shape(path: Path) -> tuple[int, int, int]:
    file = _open(path)
    return file.size[1], file.size[0], 3 if file.mode.startswith("RGB") else 1


def read(path: Path) -> Picture:
    file = _open(path)
    info, exif = file.info, Image.Exif()
    picture = from_array(with_full_range(np.array(file), 2 ** info["bit_depth"] - 1))
    exif.load(info.get("exif") or b"")
    exif.pop(ORIENTATION, None)
    codes = info.get("nclx_profile")
    extras = {
        f"only the main one of its {len(file)} pictures is restored": len(file) > 1,
        "its depth map, HDR gain map or mattes are not carried over": info.get("depth_images") or info.get("aux"),
    }
    picture = replace(
        picture.unmultiplied() if file.premultiplied_alpha else picture,
        icc_profile=info.get("icc_profile"),
        chunks=coded_colours(codes["color_primaries"], codes["transfer_characteristics"]) if codes else (),
        xmp=info.get("xmp"),
        compression_noise=_TYPICAL_NOISE,
        remarks=tuple(line for line, applies in extras.items() if applies),
    )
    return upright(picture, exif)


def _open(path: Path) -> Any:
    try:
        return pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    except (ValueError, EOFError, SyntaxError, RuntimeError) as error:
        raise InputError(f"it is a truncated or damaged HEIC file ({first_line(error)})") from error

"""The ways in which GDAL declares pixels of a TIFF missing: a no-data value, one for each band, or a mask."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from bpp.runtime.storage import in_strips

METADATA, NO_DATA = 42112, 42113


def no_data_value(path: Path, page: tifffile.TiffPage) -> float | None:
    """From its tag, or else from the `.aux.xml` file that GDAL keeps beside a TIFF that it may not change."""
    value, beside = page.tags.valueof(NO_DATA), path.with_name(f"{path.name}.aux.xml")
    if not value and beside.is_file():
        stated = re.search(rb"<NoDataValue[^>]*>([^<]+)", beside.read_bytes())
        value = stated and stated[1].decode()
    return float(value.replace(",", ".")) if value else None


def valid_pixels(path: Path, tiff: tifffile.TiffFile, pixels: NDArray[Any]) -> NDArray[np.bool_] | None:
    """For H×W×S `pixels`: from a mask in the file, a `.msk` file beside it, or a colour that stands for no data."""
    beside = path.with_name(f"{path.name}.msk")
    masks = [one.asarray() for one in tiff.series if one.keyframe.is_mask and one.shape == pixels.shape[:2]]
    if masks or beside.is_file():
        mask = masks[0] if masks else tifffile.imread(beside, key=0)
        return mask != 0 if mask.shape == pixels.shape[:2] else None
    stated = re.search(r'name="NODATA_VALUES"[^>]*>([^<]+)', tiff.pages.first.tags.valueof(METADATA) or "")
    colour = [float(value) for value in stated[1].split()] if stated else []
    if len(colour) != pixels.shape[2]:
        return None
    return in_strips(lambda part: (part != colour).any(axis=2, keepdims=True), pixels, axis=-3)[..., 0]


def without_statistics(metadata: bytes) -> bytes:
    """GDAL's XML without the least, mean and other values that it has measured on the old pixels."""
    return re.sub(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', b"", metadata)

"""Which files of the user's folders are trained on, and which validate."""

import logging
import math
from pathlib import Path

from bpp.images.picture import Picture
from bpp.images.read import read_picture, read_shape
from bpp.images.sources import SAMPLE, files_in, locate
from bpp.restoration.observation import Request
from bpp.restoration.settings import Settings
from bpp.runtime.errors import InputError, require

_log = logging.getLogger(__name__)

_TRAIN_SAMPLES = ("astronaut", "rocket", "motorcycle", "immunohistochemistry", "camera", "brick", "gravel")
_VAL_SAMPLES = ("coffee", "chelsea")


def split_folders(
    train_dir: str | None, val_dir: str | None, train_side: int, val_side: int, val_count: int
) -> tuple[dict[Path, int], list[Path]]:
    """The training files with their pixel counts, and at most `val_count` files to validate on.

    Without folders they are scikit-image's photos. Without `val_dir`, a tenth of the training files is held out.
    """
    train = _usable(train_dir, _TRAIN_SAMPLES, train_side)
    if val_dir or not train_dir:
        val = list(_usable(val_dir, _VAL_SAMPLES, val_side))
    elif len(train) == 1:
        _log.warning("%s holds one picture, so it is also the validation set; give --data.val_dir", train_dir)
        val = list(train)
    else:
        val = list(train)[::10][:val_count]
        train = {path: size for path, size in train.items() if path not in val}
    return train, val[:: math.ceil(len(val) / val_count)]


def read_or_warn(path: Path) -> Picture | None:
    """On the scale that it would be restored on, so that 12 bits in a file of 16 are not a nearly black picture."""
    try:
        picture = read_picture(path)
    except InputError as error:
        _log.warning("skipped %s", error)
        return None
    request = Request.of(picture, None)
    units = request.calibrated(Settings(noise="gaussian"), request.picture)
    return picture if units.is_identity else Picture(units.inward(request.picture).clamp(0, 1).permute(1, 2, 0).numpy())


def _usable(folder: str | None, samples: tuple[str, ...], side: int) -> dict[Path, int]:
    """The pixel count of each picture that is at least `side` a side, from the headers alone."""
    require(folder is None or Path(folder).is_dir(), f"{folder} is not a folder")
    sizes = {}
    for path in files_in(Path(folder)) if folder else [locate(SAMPLE + name) for name in samples]:
        try:
            _, height, width = read_shape(path)
            require(min(height, width) >= side, f"{path}: {width}×{height} is smaller than a crop of {side}×{side}")
            sizes[path] = height * width
        except InputError as error:
            _log.warning("skipped %s", error)
    require(sizes, f"{folder or 'the sample set'} holds no picture of at least {side}×{side} pixels")
    return sizes

"""Which files of the user's folders are trained on, and which validate."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from statistics import median

import torch

from bpp.estimates.noise import read_noise
from bpp.images.picture import Picture
from bpp.images.read import read_cost, read_shape, read_stack, series_in
from bpp.images.sources import SAMPLE, files_in, locate
from bpp.operators.interpolation import fill_holes
from bpp.problem.noise.gaussian import Gaussian
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Stack
from bpp.runtime.errors import InputError, require

_log = logging.getLogger(__name__)

_TRAIN_SAMPLES = ("astronaut", "rocket", "motorcycle", "immunohistochemistry", "camera", "brick", "gravel")
_VAL_SAMPLES = ("coffee", "chelsea")
_SETTINGS = Settings(noise="gaussian")
_NOISE_SAMPLES, _NOISY = 5, 0.015
"""So many files are looked at. A folder is noisy from this level, which is four grey levels of 255."""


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


def planes_of(path: Path, quiet: bool = False) -> list[Picture]:
    """The planes of a file, in grey or colour, with that of most contrast first. A broken one has none.

    Each channel is on the scale that it would be restored on, so that 12 bits in a file of 16 are not nearly black.
    """
    try:
        stack = Stack(replace(read_stack(path), alpha=None), _SETTINGS, None, None, "")
    except InputError as error:
        if not quiet:
            _log.warning("skipped %s", error)
        return []
    planes, units = [], [stack.units_of(channel, _SETTINGS) for channel in range(stack.channels)]
    for part in stack.parts:
        plane = stack.picture.plane(part.place, part.bands)
        values = torch.from_numpy(plane.marked_floats(stack.white))
        if units[part.channel].is_identity and values.isfinite().all() and plane.data_range() == stack.white:
            planes.append(plane)  # it takes the least memory in its own type
        elif (known := values.isfinite()).any():
            scaled = fill_holes(units[part.channel].inward(values), known)
            planes.append(Picture(scaled.clamp(0, 1).permute(1, 2, 0).numpy()))
    return planes


def warn_if_noisy(folder: str, files: list[Path]) -> None:
    """Training takes its pictures for the truth, so from noisy ones the prior would learn to keep noise."""
    levels = []
    for path in files[:: math.ceil(len(files) / _NOISE_SAMPLES)]:
        for plane in planes_of(path, quiet=True)[:1]:  # a broken file gets its warning when training comes to it
            reading = read_noise(torch.from_numpy(plane.floats(plane.data_range())), Gaussian)
            levels.append(reading.deviation if reading and reading.clean < 0.5 else 0.0)
    if levels and (level := median(levels)) > _NOISY:
        _log.warning(
            "the pictures in %s are noisy (about %.0f%% of their range), and training needs clean ones: its weights "
            "will keep noise, whatever the validation says. Average several frames, or keep the bundled weights.",
            folder,
            100 * level,
        )


def _usable(folder: str | None, samples: tuple[str, ...], side: int) -> dict[Path, int]:
    """The pixel count, over all its planes, of each picture that is at least `side` a side, from the headers."""
    require(folder is None or Path(folder).is_dir(), f"{folder} is not a folder")
    sizes = {}
    files = files_in(Path(folder)) if folder else [locate(SAMPLE + name) for name in samples]
    for path in (Path(f"{file}{series}") for file in files for series in series_in(file)):
        try:
            colours, height, width = read_shape(path)
            require(min(height, width) >= side, f"{path}: {width}×{height} is smaller than a crop of {side}×{side}")
            sizes[path] = max(height * width, read_cost(path)[0] // colours)
        except InputError as error:
            _log.warning("skipped %s", error)
    require(sizes, f"{folder or 'the sample set'} holds no picture of at least {side}×{side} pixels")
    return sizes

"""What the benchmarks share. Degradations here use SciPy and Pillow, never the product's own operator."""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage
from torch import Tensor

from bpp.images.formats.pillow import compression_noise
from bpp.images.picture import Picture
from bpp.images.read import read_picture
from bpp.images.sources import files_in, locate, looks_like_picture
from bpp.restoration.arrays import choose_device
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Request
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.runtime.allocator import keep_freed_memory

Array = NDArray[Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    keep_freed_memory()  # as `restore.py` does
    result = argparse.ArgumentParser(description=description)
    result.add_argument("data", nargs="+", help="a folder of clean pictures, files, or sample:NAME")
    result.add_argument("--weights", default="bundled")
    return result


def load(sources: Sequence[str]) -> dict[str, Array]:
    """C×H×W floats by name."""
    paths = [path for root in map(locate, sources) for path in (files_in(root) if root.is_dir() else [root])]
    pictures = {path.stem: read_picture(path) for path in paths if looks_like_picture(path)}
    return {name: picture.floats(picture.data_range()) for name, picture in pictures.items()}


def centre(picture: Array, side: int) -> Array:
    top, left = (max(0, (length - side) // 2) for length in picture.shape[1:])
    return np.ascontiguousarray(picture[:, top : top + side, left : left + side])


def to_grey(picture: Array) -> Array:
    return np.tensordot([0.299, 0.587, 0.114], picture, 1)[None].astype(np.float32) if len(picture) == 3 else picture


def blurred(clean: Array, kernel: Any, side: int, circular: bool = False) -> Array:
    """Blurred and then cropped, as a camera does; or cropped and then blurred circularly, as papers do."""
    weights = Settings(kernel=kernel).blur.kernel[None]
    if circular:
        return ndimage.convolve(centre(clean, side), weights, mode="wrap")
    return centre(ndimage.convolve(centre(clean, side + 2 * max(weights.shape)), weights, mode="reflect"), side)


def as_file(picture: Array, level: float, seed: int = 0, jpeg: int | None = None) -> Picture:
    """With Gaussian noise, and rounded to 8 bits."""
    noisy = picture + level * np.random.default_rng(seed).standard_normal(picture.shape)
    pixels = np.rint(255 * noisy.clip(0, 1)).astype(np.uint8).transpose(1, 2, 0)
    if jpeg is None:
        return Picture(pixels)
    buffer = BytesIO()
    Image.fromarray(pixels.squeeze()).save(buffer, "JPEG", quality=jpeg)
    with Image.open(buffer) as image:
        return Picture(np.atleast_3d(np.array(image)), compression_noise=compression_noise(image, Path()))


def resized(picture: Picture, factor: float, method: Image.Resampling) -> Picture:
    height, width = picture.pixels.shape[:2]
    image = Image.fromarray(picture.pixels.squeeze()).resize((round(width * factor), round(height * factor)), method)
    return Picture(np.atleast_3d(np.array(image)))


def restore(
    picture: Picture | Array,
    clean: Array | None,
    settings: Settings,
    observers: Sequence[Observer] = (),
    **options: Any,
) -> Result[Tensor]:
    """As `bpp.restore`, but each network is loaded once."""
    settings = replace(settings, **options)
    engine = _engine(str(settings.weights), settings.precision, settings.denoiser)
    engine.settings = settings
    reference = None if clean is None else torch.from_numpy(clean)
    request = (
        Request.of(picture, None, reference)
        if isinstance(picture, Picture)
        else Request(torch.from_numpy(picture), reference)
    )
    return engine.restore(request, choose_device(None, None), observers)


@cache
def _engine(weights: str, precision: str, denoiser: str) -> Engine:
    return Engine(Settings())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Markdown. Floats get two decimals, and None a dash."""

    def cell(value: Any) -> str:
        return "–" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value).replace("|", r"\|")

    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in (header, ["---"] * len(header), *rows)) + "\n"

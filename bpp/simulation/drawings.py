"""Sharp, clean scenes that are easily taken for noise or for blur, and that a folder of photos has few of.

Each function takes a square photo, from which it may borrow colours, and returns an RGB image of the same size.
"""

import math
import string
from collections.abc import Callable
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageChops, ImageDraw, ImageFont

from bpp.simulation.draws import Planes, log_uniform, smooth_field, smoothed

Colour = tuple[int, ...]

_LETTERS = list(string.ascii_lowercase * 3 + "aeinorst" * 6 + string.ascii_uppercase + string.digits + ".,-()")


def text(photo: Image.Image, random: Generator) -> Image.Image:
    """A printed page, a screen or a sign, with letters from 6 to 40 pixels high."""
    zoom = int(random.choice([1, 1, 2]))
    side, (paper, ink) = zoom * photo.width, _paper_and_ink(random)
    page = Image.new("RGB", (side, side), paper)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "1" if random.random() < 0.1 else "L"
    size, spacing, top = log_uniform(6, 40, random), random.uniform(1.0, 1.6), 0.0
    file, ragged = _fonts()[random.integers(len(_fonts()))], random.random() < 0.4
    while top < side:
        height = zoom * size * (random.uniform(0.8, 1.8) if ragged and random.random() < 0.3 else 1)
        letters = random.choice(_LETTERS, int(2.6 * side / height * (random.uniform(0.1, 1) if ragged else 1)))
        line = "".join(np.where(random.random(len(letters)) < 0.16, " ", letters))
        colour = _colour(random) if ragged and random.random() < 0.15 else ink
        pen.text((2, top), line, colour, ImageFont.truetype(file, height, layout_engine=ImageFont.Layout.BASIC))
        top += height * spacing
    if zoom > 1 and random.random() < 0.5:  # photographed, so askew and unevenly lit
        page = page.rotate(random.normal(0, 6), Image.Resampling.BICUBIC, fillcolor=paper)
        page = _shaded(page, random)
    return _reduced(page, photo.width, random)


def line_art(photo: Image.Image, random: Generator) -> Image.Image:
    """A chart, a plan, a comic or a user interface: flat fills, thin outlines and hatching."""
    zoom = int(random.choice([1, 2, 3]))
    side, (paper, ink) = zoom * photo.width, _paper_and_ink(random)
    page = Image.new("RGB", (side, side), paper)
    pen, coloured = ImageDraw.Draw(page), random.random() < 0.6
    for _ in range(int(log_uniform(15, 400, random))):
        corner, extent = random.uniform(-0.1, 1, 2) * side, zoom * np.exp(random.uniform(1, 5, 2))
        box, width = [*corner, *(corner + extent)], int(zoom * log_uniform(0.8, 4, random) + 0.5)
        colour = _colour(random) if coloured and random.random() < 0.5 else ink
        fill, kind = _colour(random) if coloured and random.random() < 0.4 else None, random.integers(4)
        if kind == 0:
            pen.rectangle(box, fill, colour, width)
        elif kind == 1:
            pen.ellipse(box, fill, colour, width)
        elif kind == 2:
            velocity = random.normal(0, 1, (30, 2)).cumsum(0) * zoom
            pen.line((corner + velocity.cumsum(0)).ravel().tolist(), colour, width)
        else:
            step, along = random.normal(0, 2 * zoom + width, 2), random.normal(0, 25 * zoom, 2)
            for start in corner + step * np.arange(random.integers(2, 20))[:, None]:
                pen.line([*start, *(start + along)], colour, width)
    return _reduced(page, photo.width, random)


def pattern(photo: Image.Image, random: Generator) -> Image.Image:
    """Windows, tiles, cloth or a fence. Their repeats look like the ghosts that a shake leaves."""
    side, zoom = photo.width, 2
    width, height = (int(zoom * log_uniform(3, 40, random)) for _ in range(2))
    if random.random() < 0.5:
        left, top = (int(value) for value in random.integers(side // 2, size=2))
        tile = np.asarray(photo.crop((left, top, left + side // 3, top + side // 3)).resize((width, height)))
    else:
        tile = np.full((height, width, 3), _colour(random), np.uint8)
        for _ in range(random.integers(1, 5)):
            rows, columns = (np.sort(random.integers(-length // 3, length + 1, 2)).clip(0) for length in tile.shape[:2])
            tile[slice(*rows), slice(*columns)] = _colour(random)
    counts = [math.ceil(2 * zoom * side / length) for length in tile.shape[:2]]
    uneven = 1 + random.uniform(0, 0.2) * random.standard_normal(counts, np.float32).repeat(height, 0).repeat(width, 1)
    wall = Image.fromarray((np.tile(tile, (*counts, 1)) * uneven[..., None]).clip(0, 255).astype(np.uint8))
    slant = random.choice([0, 0.03, 0.15])
    a, b, c, d, e, f = random.uniform(-slant, slant, 6)
    view = 1 + a, b, zoom * side / 4, c, 1 + d, zoom * side / 4, e / (zoom * side), f / (zoom * side)
    wall = wall.transform((zoom * side,) * 2, Image.Transform.PERSPECTIVE, view, Image.Resampling.BILINEAR)
    return Image.blend(_reduced(_shaded(wall, random), side, random), photo, random.uniform(0, 0.4))


def facade(photo: Image.Image, random: Generator) -> Image.Image:
    """One or two walls of beams, slats and panes, seen at a slant. Their edges run in only a few directions."""
    down, right = np.indices((2 * photo.width,) * 2, np.float32) / photo.width - 1
    behind = np.asarray(photo.resize(down.shape, Image.Resampling.LANCZOS), np.float32)
    view = _wall(down, right, behind, random)
    if random.random() < 0.4:  # past the wall's end is another wall, or the photo
        angle = random.uniform(0, 2 * math.pi)
        past = down * math.cos(angle) + right * math.sin(angle) > random.uniform(0, 0.7)
        view[past] = (_wall(down, right, behind, random) if random.random() < 0.6 else behind)[past]
    view += log_uniform(0.02, 0.4, random) * (behind - behind.mean())  # stains, and light that varies
    return _reduced(_shaded(Image.fromarray(view.clip(0, 255).astype(np.uint8)), random), photo.width, random)


def _wall(down: Planes, right: Planes, behind: Planes, random: Generator) -> Planes:
    """H×W×3, at places that run from −1 to 1 over the frame. Its panes mirror what is `behind`."""
    depth = 1 + sum(random.uniform(-0.35, 0.35) * axis for axis in (down, right))
    angles = random.uniform(0, math.pi) + np.array([0, random.uniform(0.35, math.pi / 2)])
    counts = log_uniform(2, 50, random) * np.array([1, log_uniform(0.15, 1.3, random)])
    floors, bays = (
        count * (down * math.cos(angle) + right * math.sin(angle)) / depth
        for angle, count in zip(angles.tolist(), counts.tolist(), strict=True)
    )
    if (shape := random.random()) < 0.3:  # it is curved, or folded
        floors += random.uniform(0.3, 3) * (smooth_field(len(down), 2, random) if shape < 0.2 else abs(bays % 1 - 0.5))
    lights = np.exp(random.normal(0, log_uniform(0.02, 0.5, random), (16, 16, 1))).astype(np.float32)
    wall = behind + random.uniform(0.3, 1) * (np.array(_colour(random), np.float32) - behind)
    wall *= lights[np.floor(floors).astype(int) % 16, np.floor(bays).astype(int) % 16]
    paint = np.array(_colour(random), np.float32) / 2 + random.uniform(20, 128)
    for along, fewest_beams in ((bays, 0), (floors, 1)):
        for _ in range(random.integers(fewest_beams, 5)):
            period, width = random.choice([1, 1, 1, 2, 3]).item(), log_uniform(0.04, 0.5, random)
            across = (along + random.uniform(0, period)) % period / width
            on, shade = across < 1, random.uniform(-0.5, 0.5) * (random.random() < 0.5)
            wall[on] = paint * random.uniform(0.05, 1.4) * (1 + shade * across[on, None])
    return wall


def fur(photo: Image.Image, random: Generator) -> Image.Image:
    """Fur, hair, grass or foliage: thousands of strokes in the photo's colours, which follow a slow swirl."""
    side, zoom = photo.width, 2
    length, width = zoom * log_uniform(1.5, 25, random), int(log_uniform(1, 5, random))
    count = min(25_000, int(random.uniform(0.7, 2) * (zoom * side) ** 2 / (length * width)))
    columns, rows = random.integers(side, size=(2, count))
    angles = 1.5 * smooth_field(side, 3, random)[rows, columns] + random.normal(0, log_uniform(0.1, 2, random), count)
    lengths = length * np.exp(random.normal(0, 0.4, count))
    starts = zoom * (np.stack([columns, rows], 1) + random.random((count, 2)))
    ends = starts + lengths[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    lights = np.exp(random.normal(0, log_uniform(0.12, 0.6, random), (count, 1)))
    colours = ((np.asarray(photo)[rows, columns] + 10.0) * lights).clip(0, 255).astype(int)
    coat = photo.resize((zoom * side,) * 2)
    pen = ImageDraw.Draw(coat)
    for stroke, colour in zip(np.hstack([starts, ends]).tolist(), colours.tolist(), strict=True):
        pen.line(stroke, tuple(colour), width)
    return _reduced(coat, side, random)


def spots(photo: Image.Image, random: Generator) -> Image.Image:
    """Stars, beads or filaments on a dark ground, with a faint glow behind them."""
    side = photo.width
    light, count = np.zeros((side, side), np.float32), int(log_uniform(20, 1500, random))
    np.add.at(light, tuple(random.integers(side, size=(2, count))), 0.3 * random.pareto(1.2, count))
    for _ in range(random.integers(60) if random.random() < 0.5 else 0):
        angles = random.uniform(0, 2 * math.pi) + random.normal(0, 0.04, 400).cumsum()
        path = random.uniform(0, side, (2, 1)) + 0.4 * np.stack([np.cos(angles), np.sin(angles)]).cumsum(1)
        np.add.at(light, tuple(path.astype(int) % side), random.uniform(0.05, 0.5))
    glow = np.asarray(photo, np.float32) / 255 * random.uniform(0, 0.4) + random.uniform(0, 0.15)
    scene = glow + smoothed(light, random.uniform(0.6, 0.9))[..., None] * random.uniform(0.6, 1, 3)
    return Image.fromarray((255 * scene.clip(0, 1)).round().astype(np.uint8))


DRAWINGS: dict[str, Callable[[Image.Image, Generator], Image.Image]] = {
    "text": text,
    "line art": line_art,
    "pattern": pattern,
    "fur": fur,
    "spots": spots,
    "facade": facade,
}


@cache
def _fonts() -> list[Path]:
    """The fonts for running text that come with Matplotlib."""
    folder = Path(matplotlib.get_data_path()) / "fonts" / "ttf"
    names = "DejaVuSans.*", "DejaVuSans-*", "DejaVuSansMono.*", "DejaVuSerif.*", "STIXGeneral*", "cm[rb]10.*", "cmss*"
    return sorted(path for name in names for path in folder.glob(name))


def _colour(random: Generator) -> Colour:
    tint = random.normal(0, random.choice([10, 60]), 3)
    return tuple((random.uniform(0, 255) + tint).clip(0, 255).astype(int).tolist())


def _paper_and_ink(random: Generator) -> tuple[Colour, Colour]:
    if random.random() < 0.35:
        return (255, 255, 255), (0, 0, 0)
    light, dark = (
        tuple((random.uniform(*span) + random.normal(0, 12, 3)).clip(0, 255).astype(int).tolist())
        for span in ((150, 255), (0, 90))
    )
    return (light, dark) if random.random() < 0.7 else (dark, light)


def _shaded(image: Image.Image, random: Generator) -> Image.Image:
    light = 255 * (0.85 + 0.1 * smooth_field(image.width, 2, random)).clip(0, 1)
    return ImageChops.multiply(image, Image.fromarray(light.astype(np.uint8)).convert("RGB"))


def _reduced(image: Image.Image, side: int, random: Generator) -> Image.Image:
    filters = Image.Resampling.BOX, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS
    return image.resize((side, side), filters[random.integers(len(filters))])

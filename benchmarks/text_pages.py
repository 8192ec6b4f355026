"""Pages of made-up text, for the fine-tuning example: `train/`, `val/` and `test/` below a folder."""

import argparse
import random
import string
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont


def page(seed: int, side: int = 256) -> Image.Image:
    chance = random.Random(seed)
    image = Image.new("L", (side, side), chance.randint(215, 250))
    size, ink = chance.randint(12, 20), chance.randint(10, 60)
    for top in range(-chance.randrange(size), side, int(1.3 * size)):
        words = ("".join(chance.choices(string.ascii_lowercase, k=chance.randint(2, 8))) for _ in range(15))
        line = " ".join(word.title() if chance.random() < 0.2 else word for word in words)
        ImageDraw.Draw(image).text((-chance.randrange(size), top), line, fill=ink, font=ImageFont.load_default(size))
    return image


def main(arguments: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    folder = options.parse_args(arguments).folder
    for name, seeds in (("train", range(40)), ("val", range(40, 44)), ("test", range(44, 48))):
        (folder / name).mkdir(parents=True, exist_ok=True)
        for seed in seeds:
            page(seed).save(folder / name / f"{seed}.png")


if __name__ == "__main__":
    main()

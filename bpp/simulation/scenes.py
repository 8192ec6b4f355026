"""What the simulated camera looks at: crops of clean photos, and drawn scenes."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image
from scipy import signal

from bpp.operators.kernels import disk, normalised
from bpp.simulation.drawings import DRAWINGS
from bpp.simulation.draws import Planes, log_uniform, pick, smooth_field, smoothed

SHARES = {
    "photo": 0.53,
    "subject": 0.07,
    "object": 0.06,
    "gravel": 0.03,
    "text": 0.09,
    "line art": 0.05,
    "pattern": 0.07,
    "fur": 0.07,
    "spots": 0.03,
}
"""How often each kind of scene comes. `Scenes` puts `subject`, `object` and `gravel` together from the others."""

_DRAWN_SIDE = 320
_KEPT_DRAWINGS = 200
"""Of each kind. Drawing takes far longer than cropping, so crops are cut from so many again and again."""


class Scenes:
    """`photos` are H×W×3 arrays of 8 bits. Scenes with another `seed` have other drawings.

    Drawn façades stand in for the share `facades` of the photos, for a folder that has few buildings.
    """

    def __init__(self, photos: Sequence[NDArray[np.uint8]], seed: int, facades: float = 0.0) -> None:
        self._photos, self.seed, self._facades = photos, seed, facades
        self._drawings: dict[tuple[str, int], NDArray[np.uint8]] = {}

    def draw(self, side: int, random: Generator, kind: str | None = None) -> Planes:
        """A 3×side×side scene of one of the kinds in `SHARES`, or of any."""
        kind = kind or pick(SHARES, random)
        if composed := {"subject": self._subject, "object": self._object, "gravel": self._gravel}.get(kind):
            return composed(side, random)
        # Without façades no random number is drawn here, so the corpus keeps its cases.
        drawn = "facade" if kind == "photo" and self._facades and random.random() < self._facades else kind
        source = self._photo(side, random) if drawn == "photo" else self._drawing(drawn, random)
        scene = _crop(source, side, random).transpose(2, 0, 1).astype(np.float32, order="C") / 255
        if random.random() < 0.2:
            scene = scene[random.permutation(3)]
        if kind == "photo" and random.random() < 0.3:  # more or less contrast than the photographer chose
            mean = scene.mean()
            scene = (mean + random.uniform(-0.1, 0.2) + (scene - mean) * random.uniform(0.6, 1.7)).clip(0, 1)
        return scene.astype(np.float32, copy=False)

    def _photo(self, side: int, random: Generator) -> NDArray[np.uint8]:
        """Some are reduced, which packs more detail into each pixel than a camera does."""
        photo = self._photos[int(random.integers(len(self._photos)))]
        larger = min(int(side * random.uniform(1.1, 2.5)), *photo.shape[:2])
        if larger <= side or random.random() < 0.7:
            return photo
        return np.asarray(Image.fromarray(_crop(photo, larger, random)).resize((side, side), Image.Resampling.LANCZOS))

    def _drawing(self, kind: str, random: Generator) -> NDArray[np.uint8]:
        number = int(random.integers(_KEPT_DRAWINGS))
        if (kind, number) not in self._drawings:
            own = np.random.default_rng([self.seed, list(DRAWINGS).index(kind), number])
            photo = Image.fromarray(_crop(self._photo(_DRAWN_SIDE, own), _DRAWN_SIDE, own))
            self._drawings[kind, number] = np.asarray(DRAWINGS[kind](photo, own))
        return self._drawings[kind, number]

    def _subject(self, side: int, random: Generator) -> Planes:
        """It is sharp, though it may be small and dim. The rest is out of focus, by more in some parts than others."""
        subject = self.draw(side, random, pick({"photo": 0.8, "fur": 0.1, "text": 0.1}, random))
        subject *= log_uniform(0.15, 1, random) if random.random() < 0.4 else 1
        ground = self.draw(side, random, "photo")
        if random.random() < 0.5:
            ground = smoothed(ground, random.uniform(1.2, 4))
        else:
            near, far = (_defocused(ground, log_uniform(2, 10, random)) for _ in range(2))
            ground = near + smoothed(_region(side, 0.2, 0.8, random), side / 16) * (far - near)
        return ground + smoothed(_region(side, 0.05, 0.6, random), random.uniform(0.5, 2)) * (subject - ground)

    def _object(self, side: int, random: Generator) -> Planes:
        """One or a few things before a plain wall or a sky, so that few edges tell of the blur."""
        tint = random.uniform(0.1, 0.9) + random.normal(0, 0.05, (3, 1, 1)).astype(np.float32)
        scene = tint + log_uniform(0.005, 0.08, random) * smooth_field(side, 2, random)
        for _ in range(random.integers(1, 4)):
            angle, centre = random.uniform(0, np.pi), random.uniform(0.25, 0.75, (2, 1, 1))
            down, right = np.indices((side, side)) / side - centre
            along, across = down * np.cos(angle) + right * np.sin(angle), down * np.sin(angle) - right * np.cos(angle)
            radii = log_uniform(0.08, 0.35, random) * np.array([1, random.uniform(0.4, 1)])
            # The norm makes it a lozenge, an ellipse or a rectangle.
            distance = np.linalg.norm([along / radii[0], across / radii[1]], random.choice([1, 2, 2, np.inf]), axis=0)
            thing = self.draw(side, random, pick({"photo": 0.6, "text": 0.2, "line art": 0.2}, random))
            thing += random.uniform(0, 1) * (random.uniform(0, 1) - thing)  # some are nearly of one colour
            scene += smoothed((distance < 1).astype(np.float32), 0.6) * (thing - scene)
        return scene.clip(0, 1)

    def _gravel(self, side: int, random: Generator) -> Planes:
        """Sand, asphalt or stone. It is as random as noise, and only the rest of the scene shows that it is none."""
        speckles = random.standard_normal((4, side, side), np.float32)
        speckles = smoothed(speckles[:3] + log_uniform(0.1, 10, random) * speckles[3], random.uniform(0, 1.2))
        ground = self.draw(side, random, pick({"photo": 0.5, "object": 0.5}, random))
        strength = log_uniform(0.01, 0.12, random) / speckles.std()
        return (ground + strength * _region(side, 0.3, 0.85, random) * speckles).clip(0, 1)


def _defocused(scene: Planes, radius: float) -> Planes:
    kernel = normalised(disk(radius)).astype(np.float32)
    padded = np.pad(scene, [(0, 0), *[(len(kernel) // 2,) * 2] * 2], mode="symmetric")
    return signal.fftconvolve(padded, kernel[None], "valid", axes=(1, 2)).clip(0, 1)


def _region(side: int, least: float, most: float, random: Generator) -> Planes:
    """1 in a few rounded patches, which cover a share of the square from `least` to `most`, and 0 elsewhere."""
    field = smooth_field(side, 2, random)
    return (field < np.quantile(field[::4, ::4], random.uniform(least, most))).astype(np.float32)


def _crop(image: NDArray[np.uint8], side: int, random: Generator) -> NDArray[np.uint8]:
    """A random square, turned and flipped. An image that is too small is mirrored at its edges."""
    if min(image.shape[:2]) < side:
        lacking = [(0, max(0, side - length)) for length in image.shape[:2]]
        image = np.pad(image, [*lacking, (0, 0)], mode="symmetric")
    top, left = (random.integers(length - side + 1) for length in image.shape[:2])
    square = np.rot90(image[top : top + side, left : left + side], int(random.integers(4)))
    return square[:, ::-1] if random.random() < 0.5 else square

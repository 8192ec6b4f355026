"""What the chooser learns from: a simulated photo, the kernels that bpp really proposes for it, and how each fares."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from bpp.estimates.choice import Candidates
from bpp.estimates.chooser import Candidate, Impression
from bpp.estimates.crop import Crop
from bpp.estimates.noise import read_noise
from bpp.estimates.preview import Preview
from bpp.problem.noise.gaussian import Gaussian
from bpp.simulation import blurs
from bpp.simulation.camera import Shot, photograph
from bpp.simulation.draws import log_uniform, pick
from bpp.simulation.scenes import Scenes
from bpp.training.estimators.trials import Scorer

_SIDES = (96, 144, 192, 192, 192, 224, 288, 288, 384, 512)
"""Most are small, since the time grows with the area."""
_BLURS = {"none": 0.5, "softness": 0.11, "defocus": 0.08, "shake": 0.26, "smear": 0.05}
"""Few of the sharp photos get as far as a proposal."""
_NOISES = {"none": 0.2, "white": 0.2, "photons": 0.05, "grain": 0.05, "raw": 0.2, "processed": 0.3}


class Contest(NamedTuple):
    impression: Impression
    candidates: list[Candidate]
    gains: list[float]
    """The dB that each gains over only denoising."""
    is_sharp: bool


def draw_contest(scenes: Scenes, random: Generator) -> Contest:
    """Photos are taken until one has kernels proposed for it."""
    while True:
        shot = _shot(scenes, random)
        photo = torch.from_numpy(shot.photo)
        reading = read_noise(photo, Gaussian)
        level = reading.grey_level(len(photo)) if reading else 0.0
        candidates = Candidates(photo, None, level)
        if proposed := candidates.proposals():
            scorer = Scorer(shot, Preview(Crop.of(shot.photo.mean(axis=0)), level))
            gains = [scorer.score(one.blur.kernel, misreading=1.0)[0] for one in proposed]
            return Contest(candidates.impression, proposed, gains, shot.kernel.size == 1)


def _shot(scenes: Scenes, random: Generator) -> Shot:
    side = int(random.choice(_SIDES))
    kernel = blurs.draw_blur(pick(_BLURS, random), random, longest=side / 6)
    scene = max((scenes.draw(side + len(kernel) - 1, random) for _ in range(random.integers(1, 3))), key=np.std)
    scene = scene.mean(axis=0, keepdims=True) if random.random() < 0.3 else scene
    quality = round(99 - 30 * random.random() ** 2) if random.random() < 0.4 else None
    strength = log_uniform(0.08, 0.8, random) if kernel.size > 1 else 1.0
    return photograph(scene, kernel, pick(_NOISES, random), random, quality, strength=strength)

"""Deciding what happened to a picture: what the user gave, and estimates for the rest."""

import numpy as np

from bpp.estimates.blur import estimate_blur
from bpp.estimates.camera import camera_noise
from bpp.estimates.noise import estimate_noise
from bpp.prior.tuning import LOWEST_NOISE
from bpp.problem.kernels import Blur
from bpp.problem.problem import without_outliers
from bpp.restoration.observation import Observation
from bpp.restoration.plan import Degradation
from bpp.restoration.settings import Settings


def find_degradation(observation: Observation, settings: Settings) -> Degradation:
    picture, blur, model = observation.measured, settings.blur, settings.noise_model
    estimated, remarks = [], []

    level = observation.simulated_level if settings.noise_level is None else settings.noise_level
    if not isinstance(level, float):
        known = blur.kernel if settings.task == "deblur" and not settings.estimates_blur else None
        noisy, reduced = settings.task == "denoise", settings.factor > 1
        level = estimate_noise(picture, model, known, observation.seen, observation.compression_noise, noisy, reduced)
        # Soft texture looks like a camera's noise too, so it takes the user's word that there is noise to remove.
        if noisy and settings.noise == "auto" and (camera := camera_noise(picture)) > level:
            level = camera
            remarks.append("its noise was taken for a camera's, and not white; if detail is lost, try --noise gaussian")
        level = round(min(level, 0.5), 4)  # as it is printed, so that pasting it back gives the same picture
        estimated.append("noise_level")

    if settings.estimates_blur:
        blur = Blur.named(estimate_blur(without_outliers(picture, model), level))
        estimated.append("kernel")
        if blur.kernel.size == 1:
            remarks.append("no blur was found; give --kernel for camera shake, or --task denoise for a noisy photo")

    clipped = settings.clipped
    if clipped is None:  # without a blur, nothing can ring
        clipped = observation.integer and int(np.count_nonzero(blur.kernel)) > 1
    circular, noise = settings.boundary == "circular", model(max(level, LOWEST_NOISE))
    return Degradation(blur, settings.factor, circular, noise, level, clipped, tuple(estimated), tuple(remarks))

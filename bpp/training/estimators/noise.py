"""Training the noise network.

The simulation knows each photo's noise, and so its spectrum. It does not know the best level for the denoiser, which
depends on the scene too. That is learned through the frozen denoiser, from how its error changes with the level.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from bpp.estimates.noise_network import BAND_EDGES, FLOOR, PATCH, NoiseNetwork, amplitude, opponent_colours
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.prior.weights import load_weights
from bpp.runtime.tensors import no_gradients, whole
from bpp.simulation import blurs
from bpp.simulation.camera import photograph, stored
from bpp.simulation.draws import Planes, pick
from bpp.simulation.scenes import SHARES, Scenes
from bpp.training.estimators.module import Batch, EstimatorModule

_SIDE = 2 * PATCH
_JPEG_BLOCK = 8
_NOISES = {"none": 0.32, "white": 0.12, "photons": 0.05, "grain": 0.11, "raw": 0.1, "night": 0.06, "processed": 0.24}
_GOOD_JPEG = 80
"""From this quality up, what compression does to a sharp photo is no noise: the denoiser cannot take it back."""
_PROBE = 0.2
"""The denoiser is tried this far above and below the logarithm of the level."""
_INVISIBLE = 1e-5
"""A mean squared error that is added before a PSNR is taken, so that nothing is won beyond 50 dB."""


class NoiseModule(EstimatorModule):
    __doc__ = EstimatorModule.__doc__
    NETWORK = NoiseNetwork

    def draw_case(self, scenes: Scenes, random: Generator, step: int) -> dict[str, Any]:
        noise = pick(_NOISES, random)
        kernel = blurs.draw_blur(pick(blurs.SHARES, random) if random.random() < 0.3 else "none", random, longest=24)
        scene = _scene(scenes, _SIDE + _JPEG_BLOCK + len(kernel) - 1, random)
        if random.random() < (0.6 if noise == "night" else 0.08):  # dark but for its lights
            scene = scene.clip(0) ** random.uniform(2, 8)
        if random.random() < (0.7 if noise == "photons" else 0.25):
            scene = scene.mean(axis=0, keepdims=True)
        if random.random() < 0.15:  # a photo that was compressed before
            scene = stored(scene, int(random.integers(_GOOD_JPEG, 98)), subsampling=2)[0]
        quality = None
        if random.random() < {"processed": 0.6, "none": 0.45}.get(noise, 0.25):
            quality = round(99 - 55 * random.random() ** 2)
        shot = photograph(scene, kernel, noise, random, quality, rounded=random.random() < 0.7)
        is_clean = noise == "none" and (quality is None or (quality >= _GOOD_JPEG and kernel.size == 1))
        top, left = random.integers(_JPEG_BLOCK, size=2)
        photo, clean = (
            torch.from_numpy(image[:, top : top + _SIDE, left : left + _SIDE].copy())
            for image in (shot.photo, shot.photo if is_clean and quality else shot.noiseless)
        )
        errors, own = (_band_amplitudes(opponent_colours(image)) for image in (photo - clean, clean))
        return {
            "planes": opponent_colours(_overlaid(photo, random) if random.random() < 0.12 else photo),
            "photo": photo.expand(3, -1, -1),
            "clean": clean.expand(3, -1, -1),
            "channels": len(photo),
            "noise": errors[[0, 0]] if len(photo) == 1 else errors,
            "scene": own[0],
            "is_white": noise == "white" and quality is None,
            "is_clean": is_clean,
            "is_sharp": kernel.size == 1,
        }

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        reading = self.network(_patches(batch["planes"]))
        # In a sharp, clean photo the amplitudes are left free, to say how strong the noise would be if there were any.
        weights = ~(batch["is_clean"] & batch["is_sharp"])
        errors = (reading.noise - (batch["noise"] + FLOOR).log()).abs().mean(dim=(1, 2))
        # White noise needs no denoiser to tell its level, and users expect its standard deviation.
        deviations = (batch["photo"] - batch["clean"]).square().mean(dim=(1, 2, 3)).sqrt()
        white = (reading.level - (deviations + FLOOR).log()).abs() * batch["is_white"]
        return {
            "spectrum": (weights * errors).mean(),
            "scene": 0.1 * (reading.scene - (batch["scene"] + FLOOR).log()).abs().mean(),
            "white_level": 0.5 * white.mean(),
            "clean": F.binary_cross_entropy_with_logits(reading.clean, batch["is_clean"].float()),
            "denoiser": 0.12 * self._through_denoiser(batch, reading.level),
        }

    def scores(self, batch: Batch) -> dict[str, Tensor]:
        reading = self.network(_patches(batch["planes"]))
        levels, clean = amplitude(reading.level) * (reading.clean < 0), batch["is_clean"]
        gains = [_gain(batch, index, level, torch.float32) for index, level in enumerate(levels.tolist())]
        return {
            "gain": torch.tensor(gains),
            "spectrum_error": (reading.noise - (batch["noise"] + FLOOR).log()).abs().mean(dim=(1, 2))[~clean],
            "level_of_clean_photos": levels[clean],
        }

    def _through_denoiser(self, batch: Batch, levels: Tensor) -> Tensor:
        """A term that has the slope of the loss in dB, for one case. The denoiser is too slow for more."""
        indices = torch.nonzero(~(batch["is_white"] | batch["is_clean"]))[:1, 0].tolist()
        term = 0 * levels.sum()
        for index in indices:
            dtype = torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float32
            tried = amplitude(levels[index].detach() + levels.new_tensor([-_PROBE, _PROBE])).tolist()
            below, above = (_gain(batch, index, level, dtype) for level in tried)
            term = term + (below - above) / (2 * _PROBE) * (levels[index] - levels[index].detach())
        return term


def _scene(scenes: Scenes, side: int, random: Generator) -> Planes:
    """Patches from all over a large photo show different things, so most scenes are put together from four."""
    if random.random() < 0.55:
        # A scene that is rough all over is the hardest to tell from noise.
        return max((scenes.draw(side, random) for _ in range(random.integers(1, 4))), key=_least_roughness)
    kind, half = pick(SHARES, random) if random.random() < 0.7 else None, side // 2
    return np.block([[scenes.draw(half, random, kind) for _ in range(2)] for _ in range(2)])


def _least_roughness(scene: Planes) -> float:
    return float(np.quantile(np.abs(np.diff(scene[1, ::4])), 0.4))


def _overlaid(photo: Tensor, random: Generator) -> Tensor:
    """With a border or a label of one colour, which has no noise and says nothing of the photo's."""
    rows, columns = (slice(*np.sort(random.integers(-_SIDE // 2, _SIDE, 2)).clip(0)) for _ in range(2))
    photo, colour = photo.clone(), float(random.choice([0, 1, random.random()]))
    photo[:, rows, columns] = photo[:, : int(random.integers(_SIDE // 2))] = colour
    return photo


def _patches(planes: Tensor) -> Tensor:
    return planes.unfold(2, PATCH, PATCH).unfold(3, PATCH, PATCH).flatten(2, 3).transpose(1, 2)


def _band_amplitudes(planes: Tensor) -> Tensor:
    """2×4: in each octave, that of the first plane, and that of the other two together."""
    taper, bands = _taper_and_bands()
    power = torch.view_as_real(torch.fft.rfft2((planes - planes.mean(dim=(1, 2), keepdim=True)) * taper)).square()
    powers = (power[..., 0] + power[..., 1]).flatten(1) @ bands
    return torch.stack([powers[0], powers[1:].mean(dim=0)]).sqrt()


@cache
def _taper_and_bands() -> tuple[Tensor, Tensor]:
    """A window of unit norm that is flat but for its edges, and the weights that average a spectrum over each band."""
    places = torch.arange(_SIDE) + 0.5
    ramp = (torch.minimum(places, _SIDE - places) / _JPEG_BLOCK).clamp(max=1)
    radius = torch.hypot(torch.fft.fftfreq(_SIDE)[:, None], torch.fft.rfftfreq(_SIDE)).flatten()[:, None]
    bands = (radius > torch.tensor(BAND_EDGES[:-1])) & (radius <= torch.tensor(BAND_EDGES[1:]))
    return torch.outer(ramp, ramp) / ramp.square().sum(), bands / bands.sum(dim=0)


def _gain(batch: Batch, index: int, level: float, dtype: torch.dtype) -> float:
    """The dB that one pass of the bundled denoiser gains in the middle of a case."""
    middle = slice(PATCH // 2, -PATCH // 2)
    photo, clean = (batch[key][index, : int(batch["channels"][index]), middle, middle] for key in ("photo", "clean"))
    network = _denoiser(len(photo), photo.device, dtype)
    with no_gradients(), torch.autocast(photo.device.type, enabled=False):
        denoised = Potential(network, min(level, network.sigma_range[1])).denoise(photo.clone(), [whole(photo)])
    before, after = ((image.clamp(0, 1) - clean).square().mean().item() + _INVISIBLE for image in (photo, denoised))
    return 10 * math.log10(before / after)


@cache
def _denoiser(channels: int, device: torch.device, dtype: torch.dtype) -> FrozenNetwork:
    return FrozenNetwork(load_weights("bundled", channels), device, dtype)

"""A simulated camera: from a scene and a blur to the file that a user would bring.

Light is blurred, and lights brighter than white are clipped after that. The sensor's noise then takes the path that it
takes in a camera: through a colour mosaic, demosaicing, a colour matrix, smoothing, sharpening and the tone curve.
The scene does not take that path again, since the photos that it is cut from have been through a camera already.
"""

from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, signal

from bpp.operators.kernels import Kernel
from bpp.simulation.draws import Planes, log_uniform, smooth_field, smoothed

_GAMMA, _TOE = 2.2, 0.03
"""Light is ((value + toe) / (1 + toe)) to this power. The toe keeps the curve's slope finite at black, as sRGB's is."""


@dataclass(frozen=True)
class Shot:
    """A simulated photo and its truth. The three images have one shape."""

    photo: Planes
    noiseless: Planes
    """With the blur, but with no noise, rounding or compression."""
    sharp: Planes
    kernel: Kernel
    jpeg: bytes | None
    """The file that `photo` was decoded from, if it was compressed."""


def photograph(
    scene: Planes,
    kernel: Kernel,
    noise: str,
    random: Generator,
    quality: int | None = None,
    rounded: bool = True,
    strength: float = 1.0,
) -> Shot:
    """Photograph a grey or colour scene. The photo is smaller than the scene by the kernel's side less one.

    Args:
        scene: C×S×S.
        kernel: A square kernel with an odd side.
        noise: One of `NOISES`. Its strength is drawn at random.
        random: The source of all choices.
        quality: Compress the photo as a JPEG of this quality.
        rounded: Store the photo in 8 bits. Otherwise it holds floats, which may lie beyond black and white.
        strength: A factor on the noise.
    """
    scene = _through_lens(scene, random, strongly=noise in ("raw", "processed"))
    if noise == "processed" and random.random() < 0.7:
        scene = _without_faint_texture(scene, random)
    reach = len(kernel) // 2
    sharp = scene[:, reach : scene.shape[1] - reach, reach : scene.shape[2] - reach]
    noiseless = _blurred(scene, kernel, random) if reach else sharp
    photo = noiseless + np.float32(strength) * (NOISES[noise](noiseless, random) - noiseless)
    if not (rounded or quality):
        return Shot(photo, noiseless, sharp, kernel, None)
    photo, file = stored(photo, quality, int(random.integers(3)))
    return Shot(photo, noiseless, sharp, kernel, file)


def stored(values: Planes, quality: int | None, subsampling: int) -> tuple[Planes, bytes | None]:
    """As they are read back from a file of 8 bits. With a `quality` that is a JPEG, which is returned too."""
    pixels, file = np.rint(255 * values.clip(0, 1)).astype(np.uint8).transpose(1, 2, 0), BytesIO()
    if quality:
        image = Image.fromarray(pixels[..., 0] if len(values) == 1 else pixels)
        image.save(file, "JPEG", quality=quality, subsampling=subsampling)
        pixels = np.atleast_3d(np.asarray(Image.open(file)))
    return np.divide(pixels.transpose(2, 0, 1), 255, dtype=np.float32, order="C"), file.getvalue() or None


def to_light(values: Planes) -> Planes:
    return np.asarray(((values + _TOE) / (1 + _TOE)) ** _GAMMA)


def to_values(light: Planes) -> Planes:
    """The inverse of `to_light`, clipped at black and white."""
    return light.clip((_TOE / (1 + _TOE)) ** _GAMMA, 1) ** (1 / _GAMMA) * (1 + _TOE) - _TOE


def _through_lens(scene: Planes, random: Generator, strongly: bool) -> Planes:
    """The exposure, and the softness and sharpening that even a photo in focus has. These count as its truth.

    A camera's own pixels, which are the ones with its noise in them, are `strongly` softer than a reduced photo's.
    """
    if random.random() < (0.8 if strongly else 0.25):
        scene = smoothed(scene, random.uniform(0.4, 1.1 if strongly else 0.6))
    if random.random() < 0.15:
        scene = (scene + random.uniform(0.3, 1.2) * (scene - smoothed(scene, random.uniform(0.7, 1.5)))).clip(0, 1)
    return scene * log_uniform(0.2, 1, random) if random.random() < 0.3 else scene


def _without_faint_texture(scene: Planes, random: Generator) -> Planes:
    """A camera's noise reduction takes it away in every shot, so it is no part of the truth. Edges stay."""
    faint, coarse = log_uniform(0.004, 0.04, random), smoothed(scene, random.uniform(1.5, 3))
    detail = scene - coarse
    power = smoothed((detail**2).mean(axis=0, keepdims=True), 2.0)
    return coarse + detail * (power / (power + np.float32(faint**2)))


def _blurred(scene: Planes, kernel: Kernel, random: Generator) -> Planes:
    """Half of the photos are blurred as light. The rest stand for linear data, such as a microscope's."""

    def convolved(planes: Planes) -> Planes:
        return signal.fftconvolve(planes, kernel[None].astype(np.float32), "valid", axes=(1, 2))

    if random.random() < 0.5:
        return convolved(scene)
    light = to_light(scene)
    if random.random() < 0.3:  # what is white in the scene was brighter still
        light *= 1 + log_uniform(0.5, 8, random) * ((scene - 0.9) / 0.1).clip(0) ** 2
    return to_values(convolved(light))


def _white(values: Planes, random: Generator) -> Planes:
    return values + log_uniform(0.001, 0.25, random) * random.standard_normal(values.shape, np.float32)


def _photons(values: Planes, random: Generator) -> Planes:
    """A scientific detector, whose values are linear. A scanning one mixes each pixel with the next in its line."""
    peak = log_uniform(8, 5000, random)
    noise = random.poisson(peak * values.clip(0)).astype(np.float32) / peak - values
    noise += log_uniform(0.3, 5, random) / peak * random.standard_normal(values.shape, np.float32)
    if random.random() < 0.3:
        noise += random.uniform(0, 0.4) * np.roll(noise, 1, int(random.integers(1, 3)))
    return values + noise


def _grain(values: Planes, random: Generator) -> Planes:
    """Film: clumps that are mostly the same in all colours, and strongest in the middle tones."""
    shared = random.standard_normal((1, *values.shape[1:]), np.float32)
    grain = shared + random.uniform(0, 0.8) * random.standard_normal(values.shape, np.float32)
    grain = smoothed(grain, random.uniform(0.35, 1.2))
    return values + log_uniform(0.008, 0.08, random) / grain.std() * grain * (1 - 2 * (values - 0.5) ** 2)


def _raw(values: Planes, random: Generator) -> Planes:
    """A developed raw file, or a phone's frame before any smoothing."""
    return _developed(values, _sensor_noise(values, random), log_uniform(0.004, 0.22, random), random)


def _night(values: Planes, random: Generator) -> Planes:
    """A raw file that was brightened far too much. Its shadows are clipped at black, and full of bright specks."""
    noise = _sensor_noise(values, random)
    noise = noise.mean(0, keepdims=True) if len(values) == 1 else noise
    return to_values(to_light(values) + noise * (log_uniform(0.002, 0.12, random) / float(noise.std())))


def _processed(values: Planes, random: Generator) -> Planes:
    """What a camera's own noise reduction leaves: blotches of colour, and specks that its sharpening brings out."""
    noise = _sensor_noise(values, random)
    luminance = noise.mean(0, keepdims=True)
    colour = smoothed(noise - luminance, log_uniform(0.6, 5, random))
    smooth, coarse = smoothed(luminance, random.uniform(0.6, 2)), smoothed(luminance, random.uniform(2.5, 6))
    fine = luminance - smooth
    if random.random() < 0.5:  # only the strongest specks pass for detail
        fine = np.sign(fine) * (np.abs(fine) - random.uniform(0, 1.5) * fine.std()).clip(0)
    # The finer a scale is, the less of it is kept.
    reduced = coarse + log_uniform(0.3, 1, random) * (smooth - coarse + log_uniform(0.1, 1, random) * fine)
    if random.random() < 0.7:  # edges are smoothed less
        steepness = np.hypot(*np.gradient(smoothed(values.mean(0), 1.0)))
        reduced += (smooth + fine - reduced) * (steepness / log_uniform(0.01, 0.1, random)).clip(0, 1)
    luminance = reduced
    if random.random() < 0.5:
        luminance += random.uniform(0, 2) * (luminance - smoothed(luminance, random.uniform(0.7, 1.6)))
    colour *= log_uniform(0.2, 1.5, random) * luminance.std() / (colour.std() + 1e-12)
    return _developed(values, luminance + colour, log_uniform(0.004, 0.06, random), random)


def _sensor_noise(values: Planes, random: Generator) -> Planes:
    """Shot and read noise in the light of three colours, of any strength. A third of the photos were resampled."""
    side = values.shape[-1]
    own_side = round(side * log_uniform(0.5, 1.4, random)) if random.random() < 0.3 else side
    noise = _demosaiced(random.standard_normal((own_side, own_side), np.float32), random)
    if own_side != side:
        noise = np.stack([np.asarray(Image.fromarray(plane).resize((side, side))) for plane in noise])
    balance = np.array([random.uniform(1.3, 2.5), 1, random.uniform(1.3, 2.5)], np.float32).reshape(3, 1, 1)
    noise *= np.sqrt(to_light(values) * balance + log_uniform(0.001, 0.2, random) * balance**2)
    noise += random.uniform(0, 1) * (noise - noise.mean(0))  # the colour matrix, which saturates
    if random.random() < 0.3:  # the corners are brightened to undo the lens's shading
        noise *= np.exp(0.15 * smooth_field(side, 1, random))
    return noise


def _demosaiced(mosaic: Planes, random: Generator) -> Planes:
    """Three colours from a Bayer mosaic: each by itself, or with the detail of the others, as better methods do."""
    sites = np.zeros((3, *mosaic.shape), np.float32)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    sites = np.roll(sites, random.integers(2, size=2), (1, 2))

    def filled(samples: Planes) -> Planes:
        for axis in (-2, -1):
            samples = ndimage.correlate1d(samples, [0.5, 1, 0.5], axis, mode="mirror")
        return samples

    green = np.where(sites[1], mosaic, filled(mosaic * sites[1]) / 2)
    if random.random() < 0.25:
        red, blue = filled(mosaic * sites[::2])
    else:
        around = np.where(sites[0], *filled(filled(mosaic * sites[::2])) / 4)
        green += random.uniform(0, 1) * (1 - sites[1]) * (mosaic - around)
        red, blue = green + filled((mosaic - green) * sites[::2])
    return np.stack([red, green, blue])


def _developed(values: Planes, noise: Planes, level: float, random: Generator) -> Planes:
    """Add noise to the light, scaled so that its standard deviation is about `level` after the tone curve."""
    noise = noise.mean(0, keepdims=True) if len(values) == 1 else noise
    light = to_light(values)
    slope = (values + _TOE) / (_GAMMA * light)
    if random.random() < 0.25:  # tone curves differ, and some even the noise out
        noise = np.divide(noise, np.sqrt(slope), dtype=np.float32)
    return to_values(light + noise * (level / float((noise * slope).std() + 1e-12)))


NOISES: dict[str, Callable[[Planes, Generator], Planes]] = {
    "none": lambda values, random: values,
    "white": _white,
    "photons": _photons,
    "grain": _grain,
    "raw": _raw,
    "night": _night,
    "processed": _processed,
}
"""Each takes the noiseless values, and returns noisy ones."""

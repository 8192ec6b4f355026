"""Each channel's kernel for one picture: computed from a microscope's optics, or resampled to the picture's pixels."""

from dataclasses import replace

import numpy as np

from bpp.images.picture import Picture
from bpp.operators.kernels import MAX_SIDE, Blur, normalised
from bpp.operators.optics import Microscope, point_spread_function
from bpp.operators.psf import resampled
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require

_SAME_SIZE = 0.03
"""Pixel sizes that differ by less than this share are taken to be one size, rounded in two ways."""
_USUAL_PINHOLE = 1.0
_FALLOFF = 2.0
"""That of the alternative to an ideal wide field. Real lenses and mounting media lose much of their steepest light."""


def with_kernels_for(picture: Picture, settings: Settings) -> Settings:
    """The settings, with a `Blur` in place of each kernel that depends on the picture."""
    if settings.microscope:
        blurs = [
            _from_optics(microscope, picture, settings.microscope) for microscope in _microscopes(picture, settings)
        ]
        return replace(settings, kernel=blurs)
    channels = settings.channel_settings or (settings,)
    blurs = [_to_pixels(one.blur, picture, settings) for one in channels]
    if all(blur is channel.blur for blur, channel in zip(blurs, channels, strict=True)):
        return settings
    pairs = zip(blurs, channels, strict=True)
    return replace(settings, kernel=[one.kernel if blur is one.blur else blur for blur, one in pairs])


def voxel_of(picture: Picture, settings: Settings) -> tuple[float | None, ...]:
    """Its depth, height and width in micrometres, as the user gave them or else as the file states them."""
    return settings.voxel_size if isinstance(settings.voxel_size, tuple) else picture.optics.voxel


def _microscopes(picture: Picture, settings: Settings) -> list[Microscope]:
    """One for each channel. Options win over the file."""
    count, stated = picture.channel_count * picture.pixels.shape[-1], picture.optics
    wavelengths = settings.wavelength if isinstance(settings.wavelength, tuple) else stated.wavelengths
    wavelengths = wavelengths * count if len(wavelengths) == 1 else wavelengths
    require(
        not settings.wavelength or len(wavelengths) == count,
        f"there are {len(wavelengths)} wavelengths, and its channels number {count}",
    )
    aperture, voxel = settings.na or stated.aperture, voxel_of(picture, settings)
    immersion = settings.immersion if isinstance(settings.immersion, float) else stated.immersion
    known = {
        "--na": aperture,
        "--immersion": immersion,
        "--wavelength": len(wavelengths) == count and all(wavelengths),
        "--voxel-size": all(voxel),
    }
    missing = ", ".join(option for option, value in known.items() if not value)
    require(not missing, f"kernel {settings.microscope} needs optics that its file does not state; give {missing}")
    pinhole = (settings.pinhole or _USUAL_PINHOLE) if settings.microscope == "confocal" else None
    return [Microscope(aperture, immersion, wavelength, voxel, pinhole) for wavelength in wavelengths]  # type: ignore[arg-type]


def _from_optics(microscope: Microscope, picture: Picture, name: str) -> Blur:
    shape = picture.planes[picture.depth_axis()], *picture.pixels.shape[-3:-1]
    aperture, immersion, wavelength, voxel, pinhole, _ = microscope
    line = f"the PSF is that of NA {aperture:g}, an index of {immersion:g}, {wavelength:.0f} nm"
    line += f", voxels of {_sides(voxel)} µm" + (f" and --pinhole {pinhole:g}" if pinhole else "")
    blur = Blur(name, point_spread_function(microscope, shape), voxel=voxel, source=line)
    if pinhole:
        return blur
    apodised = point_spread_function(microscope._replace(falloff=_FALLOFF), shape)
    line += ", with steep rays dimmed, which fits the stack better than an ideal lens"
    return replace(blur, alternative=Blur(f"{name} (apodised)", apodised, voxel=voxel, source=line))


def _to_pixels(blur: Blur, picture: Picture, settings: Settings) -> Blur:
    """`blur` itself, unless both it and the picture state the size of their pixels, and those differ."""
    if blur.kernel.ndim == 3:
        own, wanted, unit = blur.voxel, voxel_of(picture, settings), "voxels of {} µm"
    else:
        arcseconds = picture.sampling.arcseconds
        own, wanted, unit = (blur.arcseconds,), (arcseconds and arcseconds / settings.factor,), "pixels of {} arcsec"
    ratios = np.array([new / old if new and old else 1.0 for old, new in zip(own, wanted, strict=True)])
    if np.abs(ratios - 1).max() < _SAME_SIZE:
        return blur
    line = f"the kernel {blur.name} has {unit.format(_sides(own))}, and the result {_sides(wanted)}"
    side = (blur.kernel.shape / ratios).max()
    require(1 < side <= MAX_SIDE, f"{line}, so it would be {side:.3g} px a side; check both headers")
    kernel = normalised(resampled(blur.kernel, ratios), blur.kernel.ndim)
    sizes = {"voxel": wanted} if kernel.ndim == 3 else {"arcseconds": wanted[0]}
    return replace(blur, kernel=kernel, remarks=(*blur.remarks, f"{line}, so it was resampled"), **sizes)


def _sides(lengths: tuple[float | None, ...]) -> str:
    return "×".join("?" if length is None else f"{length:.4g}" for length in lengths)

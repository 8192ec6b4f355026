"""The 3-D point spread function of a fluorescence microscope, from its optics.

It is Richards and Wolf's vectorial model for unpolarised light, with no aberration: the sample is taken to have the
refractive index of the immersion. Each voxel holds the light that falls on its area in one plane of focus.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from bpp.operators.kernels import MAX_SIDE, Kernel, disk
from bpp.runtime.errors import InputError, require

_FAINTEST = 1e-4
"""A confocal PSF is cut to the box that holds all voxels above this share of its peak."""
_SAMPLES_IN_AN_AIRY_UNIT = 16
_REACH = 16.0
"""How far from its axis a wide-field PSF is followed, in Airy units. The light beyond is a smooth haze."""
_STOKES_SHIFT = 1.07
"""The usual ratio of a dye's emission wavelength to that which excites it."""


class Microscope(NamedTuple):
    """Wavelengths are in nanometres, and the voxel's depth, height and width in micrometres."""

    aperture: float
    immersion: float
    """Its refractive index."""
    wavelength: float
    voxel: tuple[float, float, float]
    pinhole: float | None = None
    """Its diameter in Airy units, or None for a wide field."""
    falloff: float = 0.0
    """The pupil passes exp(−`falloff` ρ²) of the light, where ρ runs from 0 on the axis to 1 at its edge."""

    @property
    def airy_unit(self) -> float:
        """The diameter of the first dark ring, in micrometres."""
        return 1.22e-3 * self.wavelength / self.aperture


def point_spread_function(microscope: Microscope, shape: tuple[int, ...]) -> Kernel:
    """For a volume of this depth, height and width, beyond which it never reaches. It sums to 1."""
    aperture, immersion, wavelength, voxel, pinhole, _ = microscope
    require(aperture < immersion, f"an NA of {aperture:g} needs an immersion with a higher index than {immersion:g}")
    sine = aperture / immersion
    across = _REACH * microscope.airy_unit / (1 if pinhole is None else 4)
    # A wide field gets as much light from a far plane as from a near one, so its PSF spans the whole depth.
    along = math.inf if pinhole is None else 2 * across / math.tan(math.asin(sine))
    depth, height, width = (
        math.ceil(min(reach / step, side - 1, MAX_SIDE // 2))
        for reach, step, side in zip((along, across, across), voxel, shape, strict=True)
    )
    defocus = np.linspace(0, depth * voxel[0], depth + 1)
    # Each voxel is sampled at an odd number of points a side, so that one lies in its middle.
    counts = [math.ceil(_SAMPLES_IN_AN_AIRY_UNIT * step / microscope.airy_unit) | 1 for step in voxel[1:]]
    down, right = (
        (np.arange((2 * half + 1) * count) - (2 * half + 1) * count // 2) * step / count
        for half, count, step in zip((height, width), counts, voxel[1:], strict=True)
    )
    distance = np.hypot(down[:, None], right)
    radii = np.linspace(
        0, distance.max(), 2 + math.ceil(2 * _SAMPLES_IN_AN_AIRY_UNIT * distance.max() / microscope.airy_unit)
    )
    emitted = _profiles(microscope, wavelength, radii, defocus)
    if pinhole is None:
        planes = (np.interp(distance, radii, profile) for profile in emitted)
    else:
        opening = disk(max(0.5, pinhole * microscope.airy_unit / 2 / (voxel[2] / counts[1])))
        exciting = _profiles(microscope, wavelength / _STOKES_SHIFT, radii, defocus)
        planes = (
            np.interp(distance, radii, excitation)
            * signal.fftconvolve(np.interp(distance, radii, emission), opening, "same")
            for excitation, emission in zip(exciting, emitted, strict=True)
        )
    half = np.stack([plane.reshape(2 * height + 1, counts[0], -1, counts[1]).sum((1, 3)) for plane in planes]).clip(0)
    psf = np.concatenate([half[:0:-1], half])
    if pinhole is not None:
        psf = psf[tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(psf > _FAINTEST * psf.max()))]
    return psf / psf.sum()


def _profiles(
    microscope: Microscope, wavelength: float, radii: NDArray[np.float64], defocus: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The intensity of a focused beam at these distances from its axis, with a row for each defocus."""
    import torch

    try:
        from psf_generator import VectorialSphericalPropagator
    except ImportError:
        raise InputError("a PSF from the optics needs psf-generator: pip install 'block-phila[microscopy]'") from None

    index, waves = microscope.immersion, 1e3 * microscope.immersion * (radii[-1] + defocus[-1]) / wavelength
    beam = VectorialSphericalPropagator(
        n_pix_pupil=math.ceil(8 * waves + 64) | 1,  # Simpson's rule must follow the phase across the pupil
        n_pix_psf=2,
        e0y=1j,
        wavelength=wavelength,
        na=microscope.aperture,
        apod_factor=True,
        envelope=microscope.aperture / index * math.sqrt(2 / microscope.falloff) if microscope.falloff else None,
        n_i=index,
        n_i0=index,
    )
    # Circular polarisation has no preferred direction, so the library's square grid is replaced by one ray.
    beam.rs, beam.rr_indices = torch.from_numpy(1e3 * radii).float(), torch.arange(len(radii))
    beam.cos_phi, beam.sin_phi, beam.cos_twophi, beam.sin_twophi = 1.0, 0.0, 1.0, 0.0
    rows = []
    for distance in defocus.tolist():
        beam.defocus_filters = torch.exp(1e3j * beam.k * index * distance * beam.thetas.cos())[None]
        rows.append(beam.compute_focus_field()[0].abs().square().sum(0).double().numpy())
    return np.stack(rows)

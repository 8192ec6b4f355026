"""A Z stack under a 3-D PSF, as one problem: its noise, its scale and its blocks."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from bpp.estimates.photons import Photons
from bpp.operators.interpolation import fill_holes
from bpp.operators.kernels import Kernel
from bpp.prior.architecture import GRID
from bpp.prior.volume import volume_blocks
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.noise.poisson import Counts
from bpp.problem.problem import Problem
from bpp.problem.units import Units
from bpp.restoration.calibration import detector_counts
from bpp.restoration.exclusions import Exclusions, Reason
from bpp.restoration.ignored import ignored_options
from bpp.restoration.observation import Observation, Request, clipping_limits, seen_pixels, simulated
from bpp.restoration.plan import Degradation
from bpp.restoration.settings import Settings
from bpp.restoration.volume_trials import OFFSET_DOUBT, Trials, volume_noise
from bpp.runtime.errors import require
from bpp.runtime.storage import in_strips, thinned
from bpp.runtime.tensors import size

_BACKGROUND = "it was held above an even background of {:.3g}; --nonnegative false turns that off"
_BYTES_FOR_A_VOXEL = 64
"""Of a block's window, in its prox."""
_COPIES = 7
"""The tensors as large as x, and as large as the measurements, that the start holds at once."""


def describe(request: Request, settings: Settings, device: torch.device) -> tuple[Degradation, Observation]:
    """`request.picture` is 1×Z×Y×X. The observation is in the degradation's units."""
    volume, reference, white = request.picture, request.reference, request.data_range or 1.0
    if reference is not None:
        require(reference.shape == volume.shape, "the reference has other planes or another size than the volume")
    seen, remark, recorded, level = None, "", None, settings.noise_level
    if settings.mask is not None:
        seen, remark = seen_pixels(settings.mask, (1, *volume.shape[2:]), device)
        seen = seen[:, None].expand(volume.shape)
    if settings.simulate:
        counts_photons = settings.noise == "poisson" or (settings.noise == "auto" and not isinstance(level, float))
        settings = replace(settings, noise="poisson") if counts_photons else settings
        level = level if isinstance(level, float) else Gaussian.simulated_level
        reference = volume.float().to(device) if reference is None else reference
        volume = recorded = simulated(volume.float().to(device), settings, level, seen, white)
    excluded = Exclusions().adding(None if seen is None else ~seen, Reason.MASKED)
    known = (
        volume if seen is None else in_strips(lambda part, kept: part.where(kept, torch.nan), volume.to(device), seen)
    )
    if not math.isfinite(volume.sum().item()):
        excluded = excluded.adding(in_strips(lambda part: ~part.isfinite(), volume).to(device), Reason.MISSING)

    units = request.units or _noise_units(known.flatten(1, 2), settings, white, level)
    measured = units.inward(known).to(device)
    if (taken := excluded.other_than(Reason.UNSEEN)) is not None:
        require(taken.any(), "none of its voxels holds a value")
        measured = fill_holes(measured, taken)
    blur = settings.blur
    if not request.units:
        trials = Trials(measured, taken, units)
        blur = trials.better_of(blur)
        brightest = trials.white(blur.kernel)
        units = replace(units, span=units.span * brightest, level=units.level / brightest)
        measured = in_strips(lambda part: part / brightest, measured)
        del trials  # which holds the measurements on their former scale
    # Each volume of a series has a background of its own, since it fades as the dye bleaches.
    nonnegative = settings.nonnegative is not False
    background = Trials(measured, taken, units).background(blur.kernel) if nonnegative else 0.0

    integer = request.integer and not settings.simulate
    estimated = [name for name in ("gain", "offset", "read_noise") if getattr(settings, name) is None]
    estimated = estimated if units.counts else ["noise_level"] * (not isinstance(settings.noise_level, float))
    lines = (*settings.blur.remarks, *filter(None, [remark]), *ignored_options(settings))
    floor = _BACKGROUND.format((units.black + background * units.span) * white) if background else ""
    degradation = Degradation(
        blur=blur,
        scale=1,
        circular=settings.boundary == "circular",
        noise=volume_noise(units, measured),
        noise_level=units.level if units.counts else float(f"{units.level * units.span:.4g}"),
        clipped=integer if settings.clipped is None else settings.clipped,
        estimated=() if settings.simulate else tuple(estimated),
        remarks=(*filter(None, [blur.source, floor]), *lines),
        warnings=lines,
        units=units,
        nonnegative=nonnegative,
        background=background,
    )
    limits = clipping_limits(volume.flatten(1, 2), units, white if integer else None)
    return degradation, Observation(
        measured,
        reference,
        request.data_range,
        integer,
        excluded=excluded,
        units=units,
        limits=limits,
        recorded=recorded,
    )


def _noise_units(planes: Tensor, settings: Settings, white: float, level: float | str | None) -> Units:
    """With no light at 0, and the mean of the `planes` at about 1. It is photon noise unless told otherwise."""
    mean = thinned(planes).nanmean().item()
    if settings.noise == "poisson" or (settings.noise == "auto" and not isinstance(settings.noise_level, float)):
        counts = detector_counts(planes, replace(settings, noise="poisson"), white)
        assert counts
        if settings.offset is None and settings.read_noise is None and not settings.simulate:
            counts = _with_low_offset(counts.within(0, 1 / white), mean * white).within(0, white)
        span = max(mean - counts.offset, counts.gain, counts.read_noise)
        return Units(counts.offset, span, counts, math.sqrt(counts.gain * span + counts.read_noise**2) / span)
    span = max(mean, thinned(planes).nan_to_num(mean).std().item()) or 1.0
    if not isinstance(level, float):  # where the light is. If it is less in the dark, that part matters little.
        photons = Photons(planes)
        require(photons.measurable, "its noise cannot be measured; give noise_level")
        counts, light = photons.counts(None, None, None), thinned(planes).nan_to_num(0).clamp(min=0)
        lit = (light.square().sum() / light.sum()).nan_to_num(0).item()
        level = float(f"{math.sqrt(counts.gain * max(lit - counts.zero, 0)):.4g}")
    return Units(0.0, span, level=level / span)


def _with_low_offset(counts: Counts, mean: float) -> Counts:
    """With an offset that is sure to be low enough, rounded as it is printed. All are in the file's own values.

    Haze leaves no voxel dark enough to show the offset. Too low a one only leaves an even background, where one that
    is too high by a few per cent of the light costs several dB. It is only negative if the estimate was.
    """
    offset = counts.zero - OFFSET_DOUBT * max(0.0, mean - counts.zero)
    offset = max(offset, min(0.0, counts.offset))
    read_noise = math.sqrt(counts.gain * max(0.0, offset - counts.zero))
    digits = 3 - math.floor(math.log10(counts.gain))
    return Counts(counts.gain, round(offset, digits), round(read_noise, digits))


def state_bytes(shape: tuple[int, ...], psf: Kernel) -> int:
    """The volume-sized memory for measurements whose last sides are those of `shape`."""
    return 4 * _COPIES * (math.prod(np.add(shape[-3:], psf.shape).tolist()) + math.prod(shape[-3:]))


def block_bytes(problem: Problem, counts: tuple[int, ...], halo: int, bytes_per_pixel: float) -> float:
    """The working memory of the largest block: that of its prox, or of the network on one of its padded planes."""
    operator = problem.operator
    sides = np.max([size(block) for block in volume_blocks(operator.domain, operator.frame, counts)], axis=0)
    window = np.minimum(sides + np.array(operator.reach), operator.domain)
    plane = np.sort(np.minimum(sides + 2 * halo, size(operator.frame)))[1:]
    return max(_BYTES_FOR_A_VOXEL * math.prod(window.tolist()), bytes_per_pixel * math.prod(plane.tolist()))


def choose_layout(
    blocks: object, problem: Problem, halo: int, bytes_per_pixel: float, budget: int, processes: int
) -> tuple[int, ...]:
    """The blocks along Z, Y and X. `auto` cuts until they fit the budget, but not finer than the PSF is wide."""
    sides, reach = np.array(size(problem.operator.frame)), np.array(problem.operator.reach) + 2 * halo + 1
    most = -(-sides // GRID)

    def padded(counts: tuple[int, ...]) -> int:
        return math.prod((sides + (np.array(counts) - 1) * reach).tolist())

    if isinstance(blocks, tuple):
        return tuple(np.minimum((1, *blocks)[-3:], most).tolist())
    if isinstance(blocks, int):
        ways = list(product(*(range(1, min(blocks, count) + 1) for count in most.tolist())))
        count = max(math.prod(way) for way in ways if math.prod(way) <= blocks)
        return min((way for way in ways if math.prod(way) == count), key=padded)
    counts = np.ones(3, int)
    while counts.prod() < processes or block_bytes(problem, tuple(counts.tolist()), halo, bytes_per_pixel) > budget:
        widths = np.where(counts < most, sides / counts / reach, 0)
        if widths.max() <= (0 if counts.prod() < processes else 1):
            break
        counts[widths.argmax()] += 1
    return tuple(counts.tolist())

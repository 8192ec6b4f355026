"""Which pictures go on the page."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bpp.batch.jobs import OTHER_INPUT, FileOptions, Job, what_differs
from bpp.batch.origin import Origin, file_checksums
from bpp.batch.page.views import Side
from bpp.batch.page.write import Section, Shown, shares_of_page, show, show_cuts, write_page
from bpp.batch.report import Outcome
from bpp.images.picture import Picture
from bpp.images.read import read_shape, read_stack
from bpp.images.sources import locate
from bpp.images.write import depth_for, read_back
from bpp.operators.kernels import tiled
from bpp.restoration.output import Part
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Stack
from bpp.runtime.errors import InputError

_AXES = {"T": "time", "Z": "Z", "C": "channel", "S": "band", "R": "series"}
_MOST_STRETCH = 8
"""A view from the side shows each plane as so many rows at most."""


def page_shares(jobs: list[Job], settings: Settings) -> dict[str, int]:
    """The bytes of the page that each source may take, from the sizes in the headers."""
    pixels = dict.fromkeys((job.source for job in jobs), 0.0)
    for job in jobs:
        with suppress(InputError):
            _, height, width = read_shape(locate(job.source), math.inf)
            shown = math.prod(settings.crop[2:]) if isinstance(settings.crop, tuple) else height * width
            shown *= 2 if settings.restores_volumes else 1
            pixels[job.source] = shown * (1 + settings.factor ** (-2 if settings.simulate else 2))
    return shares_of_page(pixels)


def shown_of(stack: Stack, saved: dict[str, Picture], white: float, share: int) -> Shown:
    """Its plane of most contrast in the first channel. `saved` holds its outputs, which have their white at `white`."""
    part = stack.parts[0]
    before = (saved["degraded"], white) if "degraded" in saved else (stack.shown, stack.white)
    if stack.depth_axis is not None:
        return _shown_of_volume(stack, [before, (saved["image"], white)], share)
    sides = (
        Side(picture.plane(part.place if picture.planes else (), part.bands).upright(), level)
        for picture, level in (before, (saved["image"], white))
    )
    kernel = None if stack.first_kernel is None else tiled(stack.first_kernel)
    kernel = kernel[::-1] if kernel is not None and stack.picture.bottom_up else kernel
    return show(next(sides), next(sides), share, _plane_name(stack.picture, part), kernel)


def _shown_of_volume(stack: Stack, pictures: list[tuple[Picture, float]], share: int) -> Shown:
    """The first volume from above and from the side, cut through the plane and the row that hold most light."""
    part = stack.parts[0]
    volumes = [Side(picture.plane(part.place, part.bands), white) for picture, white in pictures]
    light = np.array([np.nansum(plane, axis=(1, 2), dtype=float) for plane in volumes[1].picture.pixels])
    depth, row = int(light.sum(axis=1).argmax()), int(light.sum(axis=0).argmax())
    thickness, _, width = stack.blurs[0].voxel
    repeats = int(np.clip(round(thickness / width), 1, _MOST_STRETCH)) if thickness and width else 1

    def cut(index: Any, repeats: int = 1) -> list[Side]:
        planes = (
            replace(picture, pixels=picture.pixels[index].repeat(repeats, 0), alpha=None) for picture, _ in volumes
        )
        return [Side(plane, white) for plane, (_, white) in zip(planes, volumes, strict=True)]

    psf, cuts = (
        stack.blurs[0].kernel,
        {"From above": cut(depth), f"From the side, at row {row}": cut(np.s_[:, row], repeats)},
    )
    return show_cuts(cuts, share, _plane_name(stack.picture, part.planes()[depth]), psf[:, psf.shape[1] // 2] ** 0.5)


def write_comparison(
    settings: Settings,
    options: FileOptions,
    outcomes: list[Outcome],
    finished: list[Job],
    shares: dict[str, int],
    command: str,
) -> None:
    files = file_checksums(settings)
    sections = [
        Section(job.source, _from_files(job, settings, options, shares[job.source], files), None) for job in finished
    ]
    sections += [Section(outcome.source, outcome.shown, outcome.entry) for outcome in outcomes]
    write_page(Path(options.compare or ""), sections, command, options.overwrite)
    print(f"Before and after: {options.compare}")


def _plane_name(picture: Picture, part: Part) -> str:
    """Such as `Z 3 of 12, channel 1 of 2`, counted from 1. A single picture has none."""
    axes = [*zip(picture.plane_axes, part.place, picture.planes, strict=True)]
    axes += [] if part.bands.start is None else [("S", part.bands.start, picture.pixels.shape[-1])]
    return ", ".join(f"{_AXES.get(axis, 'plane')} {at + 1} of {count}" for axis, at, count in axes if count > 1)


def _from_files(job: Job, settings: Settings, options: FileOptions, share: int, files: dict[str, int]) -> Shown | None:
    """For a picture that an earlier run restored, if its files came from this input and have the size to match it."""
    with suppress(InputError, OSError):
        difference = what_differs(job, settings, options, files)
        paths = {"image": job.output} | ({"degraded": job.degraded} if settings.simulate else {})
        if difference == OTHER_INPUT or len(set(map(Origin.marked_in, paths.values()))) > 1:
            return None
        stack = Stack(read_stack(locate(job.source), options.max_megapixels), settings, options.data_range, None, "")
        saved = {name: read_back(path, stack.picture) for name, path in paths.items()}
        *planes, height, width, bands = saved.get("degraded", stack.shown).pixels.shape
        if saved["image"].pixels.shape == (*planes, settings.factor * height, settings.factor * width, bands):
            shown = shown_of(
                stack, saved, depth_for(job.output, stack.picture, stack.white, settings.restores_volumes)[1], share
            )
            other = [f"It was restored {difference} than the command below has."] if difference else []
            return shown._replace(notes=[*other, *shown.notes])
    return None

"""Restoring a `Picture` plane by plane, or volume by volume. An ordinary picture is a stack of one."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress, product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bpp.estimates.planes import look_of, odd_planes
from bpp.images.picture import Grid, Picture
from bpp.operators.kernels import Blur, Kernel
from bpp.problem.units import Units
from bpp.restoration.engine import Observer
from bpp.restoration.observation import Request
from bpp.restoration.output import Output, Part
from bpp.restoration.psfs import with_kernels_for
from bpp.restoration.region_of_interest import crop_regions
from bpp.restoration.result import Result
from bpp.restoration.run import Run
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.runtime.storage import new_like, thinned
from bpp.solver.progress import Step

_SAMPLED_PLANES, _SAMPLED_PIXELS = 16, 2_000_000
_NEIGHBOURS = 8
"""On each side of a plane."""


class Shared(NamedTuple):
    """The estimates of a channel's first plane, which the others take over. None leaves one to the settings."""

    units: Units
    blur: Blur | None
    noise_level: float | None
    linear_light: bool | None

    def within(self, settings: Settings) -> Settings:
        estimates_level = not (settings.simulate or isinstance(settings.noise_level, float) or self.units.counts)
        settings = replace(settings, noise_level=self.noise_level) if estimates_level else settings
        settings = replace(settings, linear_light=self.linear_light) if settings.linear_light is None else settings
        if self.blur and settings.restores_volumes and settings.blur.alternative:
            return replace(settings, kernel=settings.blur.decided_as(self.blur.name))
        return replace(settings, kernel=self.blur) if settings.estimates_blur else settings


@dataclass
class Finished:
    """What is kept of a plane's run, which is no picture."""

    channel: int
    status: str
    settings: dict[str, Any]
    history: list[Step]
    objective: list[float]
    sweeps: int
    seconds: float
    psnr_iterate: float | None


class Stack(Observer):
    """It must observe the runs that `restore` starts.

    `data_range` is the user's white, if there is one. `as_before` is passed on to each `Request`.
    """

    def __init__(
        self,
        picture: Picture,
        settings: Settings,
        data_range: float | None,
        reference: Picture | None,
        name: str,
        as_before: bool = False,
    ) -> None:
        if settings.axes:
            picture, reference = picture.with_axes(settings.axes), reference and reference.with_axes(settings.axes)
        self.picture, self.white, self._rescale = picture, data_range or picture.data_range(), not data_range
        self.depth_axis = picture.depth_axis() if settings.restores_volumes else None
        """Which of the picture's `planes` is Z, if its parts are volumes."""
        settings = with_kernels_for(picture, settings)
        self._settings, self._reference, self._name = settings, reference, name
        self._as_before, self._odd = as_before, set[tuple[int, tuple[int, ...]]]()
        in_colour = len(settings.channel_settings) in (0, picture.channel_count)
        self.parts = list(self._parts(in_colour) if self.depth_axis is None else self._volumes(self.depth_axis))
        self.is_one_plane = len(self.parts) == 1 and self.depth_axis is None
        self.channels, kernels = self.parts[-1].channel + 1, len(settings.channel_settings)
        require(kernels in (0, self.channels), f"there are {kernels} kernels, and its channels number {self.channels}")
        if reference and not self.is_one_plane:
            layouts = [(*one.planes, one.pixels.shape[-1]) for one in (reference, picture)]
            require(layouts[0] == layouts[1], "the reference has other planes or channels than the picture")
        self._regions = crop_regions(settings, picture.pixels.shape[:-1]) if settings.crop else {}
        self.shown = picture.cut(*self._regions["input"]) if settings.crop else picture
        """The part of `picture` that the outputs cover."""
        self.blurs = [one.blur for one in settings.channel_settings or [settings]]
        """Those that were given: one for all channels, or one for each."""
        self.finished: list[Finished] = []
        self.shared: Shared | None = None
        self.first_kernel: Kernel | None = None
        """That of the first plane, unless an earlier run restored it."""
        self.outputs: dict[str, Output] = {}
        """By the name of the field of `Result` that fills each."""

    def restore(self, solve: Callable[[Request, Settings], Result[Tensor]]) -> Result[Tensor]:
        """The parts that are not finished. Returns the last one's result."""
        for done, part in list(enumerate(self.parts))[len(self.finished) :]:
            settings = (self._settings.channel_settings or [self._settings] * self.channels)[part.channel]
            request = replace(self._request(part), place=(done, len(self.parts)), neighbours=self._neighbours(part))
            if self.shared:
                request, settings = replace(request, units=self.shared.units), self.shared.within(settings)
            elif len(self.parts) > self.channels and not settings.simulate and self.depth_axis is None:
                request = replace(request, units=self.units_of(part.channel, settings))
            last = solve(request, replace(settings, seed=settings.seed + done) if done else settings)
        return last

    def on_run_start(self, run: Run) -> None:
        degradation = run.plan.degradation
        self.blur = degradation.blur
        self.first_kernel = self.first_kernel if self.finished else self.blur.kernel
        estimates = degradation.units, degradation.blur, degradation.noise_level, degradation.linear_light
        self.shared = self.shared or Shared(*estimates)

    def on_run_withdrawn(self, run: Run) -> None:
        self.shared = None

    def on_run_end(self, run: Run, result: Result[Tensor]) -> None:
        done, scale, kernel = len(self.finished), self._settings.factor, self.blur.typical
        # A measurement is centred where its kernel is.
        *_, rows, columns = (np.array(kernel.shape) // 2 - ndimage.center_of_mass(kernel)).round(6).tolist()
        grids = {"image": Grid(scale, (rows, columns)), "degraded": Grid(1 / scale, (-rows / scale, -columns / scale))}
        for name, output in self.outputs.items():
            unmoved = scale == 1 or (self._settings.simulate and name == "image")
            (zoom, shift, _), values = Grid() if unmoved else grids[name], getattr(result, name)
            cropped = not np.allclose(np.multiply(zoom, self.picture.size), values.shape[:-3:-1])
            top, left = (part.start for part in self._regions[name]) if self._regions else (0, 0)
            output.put(self.parts[done], values, Grid(zoom, (shift[0] - top, shift[1] - left), cropped))
        kept = {name: getattr(result, name) for name in Finished.__annotations__ if name != "channel"}
        self.finished.append(Finished(self.parts[done].channel, **kept))
        if done + 1 == len(self.parts) or self.parts[done + 1].channel != self.parts[done].channel:
            self.shared = None

    def result(self, scored: Picture, white: float) -> Result[Any]:
        """Of all planes together, without pictures. `scored` is the output, which has its white at `white`."""
        runs = self.finished
        scores = [run.psnr_iterate for run in runs if run.psnr_iterate is not None]
        longest = max(len(run.objective) for run in runs)
        result = Result(
            image=None,
            degraded=None,
            status=max((run.status for run in runs), key=("converged", "max_sweeps", "stalled").index),
            settings=runs[0].settings if self.is_one_plane else runs[0].settings | self._record(),
            history=[step for run in runs for step in run.history],
            objective=[sum(run.objective[: sweep + 1][-1] for run in runs) for sweep in range(longest)],
            sweeps=max(run.sweeps for run in runs),
            seconds=sum(run.seconds for run in runs),
            psnr_iterate=-10 * math.log10(np.mean(0.1 ** (np.array(scores) / 10))) if scores else None,
            kernel=self.blur.kernel.copy() if self.channels == 1 else None,
        )
        if not scores:
            return result
        parts = self.planes()
        places = [(part.place if scored.planes else (), part.bands) for part in parts]
        planes = (torch.from_numpy(scored.plane(*place).marked_floats(white)).float() for place in places)
        cleans = (self._clean(part)[:, *self._regions.get("image", ())] for part in parts)
        image, clean = _together(planes, len(places), 0), _together(cleans, len(places), 0)
        return result.scoring(image[: len(clean)], clean[:, : image.shape[1], : image.shape[2]])

    def used_blurs(self) -> list[Blur]:
        """The `blurs` of a finished stack, with each channel's choice made."""
        names = {run.channel: run.settings["kernel"] for run in self.finished}
        return [blur.decided_as(names[channel]) for channel, blur in enumerate(self.blurs)]

    def planes(self) -> list[Part]:
        """The `parts`, with each volume taken apart."""
        return [plane for part in self.parts for plane in part.planes()]

    def _record(self) -> dict[str, Any]:
        """Each channel's settings are those of its first plane, with any other kind of remark on a later one."""
        channels: dict[int, dict[str, Any]] = {}
        for run in self.finished:
            first = channels.setdefault(run.channel, {**run.settings, "remarks": [], "warnings": []})
            for key in ("remarks", "warnings"):
                kinds = {re.sub(r"[\d.]", "", line) for line in first[key]}
                first[key] += [line for line in run.settings[key] if re.sub(r"[\d.]", "", line) not in kinds]
        return {"axes": self.picture.axes, "planes": len(self.planes()), "channels": list(channels.values())}

    def _request(self, part: Part) -> Request:
        if (planes := part.planes()) != [part]:
            requests = map(self._request, planes)
            first = next(requests)
            volume = _together((one.picture[:, None] for one in chain([first], requests)), len(planes), 1)
            cleans = (self._clean(plane)[:, None] for plane in planes)
            return replace(
                first, picture=volume, reference=_together(cleans, len(planes), 1) if self._reference else None
            )
        reference = self._clean(part) if self._reference else None
        name = f"{self._name}/channel-{part.channel}" if self.channels > 1 else self._name
        request = Request.of(self.picture.plane(part.place, part.bands), self.white, reference, name)
        mosaic = None if self.picture.mosaic is None or self._as_before else self.picture.mosaic[part.bands]
        return replace(request, rescale=self._rescale, as_before=self._as_before, mosaic=mosaic)

    def _neighbours(self, part: Part) -> tuple[Callable[[], Tensor], ...]:
        """Those along time and along depth, but for odd planes. Simulated noise is only drawn for a plane's own run."""
        if self.depth_axis is not None or self._as_before or self._settings.simulate or part[:2] in self._odd:
            return ()
        places = [
            (*part.place[:index], at, *part.place[index + 1 :])
            for index, (axis, own) in enumerate(zip(self.picture.plane_axes, part.place, strict=True))
            for at in range(max(0, own - _NEIGHBOURS), min(self.picture.planes[index], own + _NEIGHBOURS + 1))
            if axis in "TZIQ" and at != own
        ]
        ordinary = (place for place in places if (part.channel, place) not in self._odd)
        return tuple(partial(self._values, part._replace(place=place)) for place in ordinary)

    def _values(self, part: Part) -> Tensor:
        return torch.from_numpy(self.picture.plane(part.place, part.bands).marked_floats(self.white))

    def _clean(self, part: Part) -> Tensor:
        if not self._reference:
            return self._request(part).picture.float()
        plane = self._reference.plane(part.place if self._reference.planes else (), part.bands)
        return torch.from_numpy(plane.reference_floats(self.picture, self.white))

    def units_of(self, channel: int, settings: Settings) -> Units:
        """Those that suit the channel's first plane, and below it some others from all over the stack."""
        first, *rest = (part for part in self.parts if part.channel == channel and part[:2] not in self._odd)
        count = min(len(rest), _SAMPLED_PLANES, max(1, _SAMPLED_PIXELS // math.prod(self.picture.pixels.shape[-3:-1])))
        chosen = [first, *(rest[index * len(rest) // count] for index in range(count))]
        return self._request(first).calibrated(settings, _together(map(self._values, chosen), len(chosen), 1))

    def _volumes(self, axis: int) -> Iterator[Part]:
        """Channel by channel, and each colour by itself."""
        picture, depth = self.picture, slice(0, self.picture.planes[axis])
        places = [(*place[:axis], depth, *place[axis + 1 :]) for place in np.ndindex(picture.planes) if not place[axis]]
        for channel, (group, band) in enumerate(product(self._by_channel(places), range(picture.pixels.shape[-1]))):
            yield from (Part(channel, place, slice(band, band + 1)) for place in group)

    def _by_channel(self, places: Iterable[tuple[Any, ...]]) -> list[list[tuple[Any, ...]]]:
        groups: dict[Any, list[tuple[Any, ...]]] = {}
        for place in places:
            key = tuple(index for axis, index in zip(self.picture.plane_axes, place, strict=True) if axis == "C")
            groups.setdefault(key, []).append(place)
        return list(groups.values())

    def _parts(self, in_colour: bool) -> Iterator[Part]:
        """Channel by channel. Each begins with its ordinary plane of most contrast, which says most of the blur."""
        picture, samples = self.picture, self.picture.pixels.shape[-1]
        bands = [slice(None)] if samples == 3 and in_colour else [slice(band, band + 1) for band in range(samples)]
        for channel, (places, band) in enumerate(product(self._by_channel(np.ndindex(picture.planes)), bands)):
            first = places[0]
            if places[1:]:
                looks = [look_of(thinned(picture.plane(place, band).marked_floats(1.0))) for place in places]
                odd = np.zeros(len(places), bool) if self._as_before else odd_planes(looks)
                self._odd |= {(channel, place) for place in compress(places, odd)}
                first = places[int(np.argmax(np.where(odd, -1, [look.contrast for look in looks])))]
            yield from (Part(channel, place, band) for place in sorted(places, key=lambda place: place != first))


def _together(planes: Iterator[Tensor], count: int, dim: int) -> Tensor:
    """As `torch.cat` would put so many of one shape."""
    first = next(planes)
    result = new_like(first, [length * (count if axis == dim else 1) for axis, length in enumerate(first.shape)])
    for place, plane in zip(result.chunk(count, dim), chain([first], planes), strict=True):
        place.copy_(plane)
    return result

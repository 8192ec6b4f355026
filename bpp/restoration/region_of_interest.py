"""`crop`: restoring one part of a picture as the whole run would, after the whole picture's estimates."""

import math
from dataclasses import replace

from torch import Tensor

from bpp.operators.field import Placement
from bpp.prior.architecture import GRID
from bpp.restoration.observation import Observation
from bpp.restoration.plan import Degradation, Plan, RegionOfInterest
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.runtime.tensors import Filling, Region, within

_MARGIN = 32
"""In the result's pixels. The kernel's side is added."""


def crop_regions(settings: Settings, shape: tuple[int, ...]) -> dict[str, Region]:
    """The crop in the `input`, whose height and width end `shape`, in the `degraded` picture, and in the `image`."""
    assert isinstance(settings.crop, tuple)
    (left, top, width, height), scale = settings.crop, settings.factor
    rows, columns = (side // scale * scale if settings.simulate else side for side in shape[-2:])
    require(
        left + width <= columns and top + height <= rows,
        f"crop {left},{top},{width},{height} does not lie within the picture, which is {columns}×{rows}",
    )
    given = slice(top, top + height), slice(left, left + width)
    if not settings.simulate:
        return {"input": given, "degraded": given, "image": _scaled(given, scale)}
    down, across = (slice(part.start // scale, math.ceil(part.stop / scale)) for part in given)
    return {"input": given, "degraded": (down, across), "image": given}


def cut_out(
    whole: Observation, degradation: Degradation, settings: Settings
) -> tuple[Observation, Degradation, RegionOfInterest]:
    """The measurements that the crop depends on, as a picture of their own, and where they lie.

    The `reference` and the `recorded` measurements cover only the crop.
    """
    zoom = settings.factor if settings.simulate else 1
    regions = crop_regions(settings, tuple(side * zoom for side in whole.measured.shape))
    scale, stars = degradation.scale, degradation.stars
    margin = math.ceil((_MARGIN + degradation.blur.kernel.shape[-2]) / scale) + (stars.radius if stars else 0)
    margin = max(whole.measured.shape) if degradation.circular else margin  # a part of it is not circular
    # The network only commutes with shifts on its grid.
    rows, columns = (
        slice(max(0, (part.start - margin) // GRID * GRID), min(side, part.stop + margin))
        for part, side in zip(regions["degraded"], whole.measured.shape[-2:], strict=True)
    )

    def cut(picture: Tensor | None, region: Region) -> Tensor | None:
        return None if picture is None else within(picture, region).clone()

    observation = replace(
        whole,
        measured=whole.measured[..., rows, columns].clone(),
        excluded=whole.excluded.cut((rows, columns)),
        noise_shares=cut(whole.noise_shares, (rows, columns)),
        reference=cut(whole.reference, regions["image"]),
        recorded=cut(whole.recorded, regions["degraded"]),
    )
    stars = stars and stars.within((rows, columns))
    corner = scale * rows.start, scale * columns.start
    covered = _from((rows.start, columns.start), regions["degraded"])
    place = RegionOfInterest(_from(corner, regions["image"]), covered, corner)
    if settings.fills_holes and not (degradation.stars or settings.restores_volumes):
        # A wide hole is filled by the start, which depends on all that is fitted with it. F then changes only in holes.
        place = place._replace(whole=degradation.problem(whole), leeway=max(1, _holes(observation) / _holes(whole)))
    placement = Placement(corner, tuple(scale * side for side in whole.measured.shape[-2:]))
    return observation, replace(degradation, stars=stars or None, placement=placement), place


def start_of(plan: Plan, fill: Filling) -> Tensor:
    """x₀. If it is the whole picture's, only the tiles that the region touches are fitted."""
    schedule, corner, whole = plan.schedule, plan.region.corner, plan.region.whole
    if plan.problem.is_its_own_start:
        return plan.problem.measured
    weights = schedule.rho * schedule.prox_start, schedule.variation_start
    if whole is None:
        return plan.problem.start(*weights, fill, hasty=schedule.rest > 0)
    own = [slice(at, at + side) for at, side in zip(corner, plan.problem.operator.domain, strict=True)]

    def touches(tile: Region) -> bool:
        return all(a.start < b.stop and b.start < a.stop for a, b in zip(tile, own, strict=True))

    return whole.start(*weights, lambda picture, tiles: fill(picture, list(filter(touches, tiles))))[:, *own].clone()


def _holes(observation: Observation) -> float:
    """The share of the measurements that were not seen. It is kept just above 0, so that it can divide."""
    assert observation.seen is not None
    return 1 - int(observation.seen.count_nonzero()) / (observation.seen.numel() + 1)


def _from(corner: tuple[int, int], region: Region) -> Region:
    rows, columns = (slice(part.start - at, part.stop - at) for part, at in zip(region, corner, strict=True))
    return rows, columns


def _scaled(region: Region, scale: int) -> Region:
    rows, columns = (slice(scale * part.start, scale * part.stop) for part in region)
    return rows, columns

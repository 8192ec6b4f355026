"""Looking a result over before it is returned.

The limits were chosen on simulated photos, each restored with its true kernel and with a wrong kernel or level.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.estimates.crop import Crop, Survey
from bpp.estimates.judge import Judge
from bpp.estimates.judge_network import PATCH, SIDE
from bpp.estimates.noise import read_noise
from bpp.estimates.sampling import Plane, grey_of
from bpp.problem.problem import Problem, without_outliers
from bpp.restoration.plan import Plan
from bpp.runtime.storage import thinned

_MOST_LIGHT = 0.1
"""The most that a channel's mean may move, as a share of the picture's standard deviation, and beside the noise's."""
_MOST_RATIO, _UNSEEN = 4.0, 0.02
"""Two levels disagree if one is over so many times the other, plus a level that hardly shows."""
_MOST_ROUGHENING, _LEAST_GAIN = 1.5, -1.5
"""A result rings if it is so many times rougher than the picture, and the judge expects it to gain less in dB."""
_LOST = "has lost detail, since the picture's noise is only about"


def flaw_of(x: Tensor, plan: Plan) -> str:
    """What is wrong with the solver's `x` as the plan's result, as the end of a sentence. Empty if nothing is."""
    problem, degradation = plan.problem, plan.degradation
    measured = without_outliers(problem.measured, type(problem.noise))
    is_photo = not (problem.is_volume or degradation.stars)  # the judge knows nothing else
    can_ring = degradation.blur.kernel.size > 1 and is_photo
    if can_ring and min(measured.shape[1:]) >= PATCH and _rings(x, measured, plan):
        return "rings"
    residuals, spread = _residuals(x, measured, problem)
    deviation = problem.noise.deviation
    for residual in (values for values in residuals if len(values) >= PATCH):
        if abs(residual.mean()) > _MOST_LIGHT * spread + deviation / 2:
            return "is brighter or darker than the picture"
        if residual.abs().median() > _MOST_RATIO * deviation + _UNSEEN:
            return "does not explain the picture"
    given = isinstance(plan.settings.noise_level, float) and not (plan.settings.simulate or degradation.operator)
    if given and problem.noise.level > _UNSEEN and not problem.is_volume:
        reading = read_noise(problem.measured, type(problem.noise), problem.operator.seen)
        if reading and problem.noise.level > _MOST_RATIO * max(reading.level, reading.deviation) + _UNSEEN:
            shown = reading.level * degradation.units.span
            return f"{_LOST} {shown:.2g}"
    return ""


def warning_of(flaw: str, plan: Plan) -> str:
    """It names the options that can have caused the flaw."""
    degradation = plan.degradation
    suspects = [f"--kernel {degradation.blur.name}"] if degradation.blur.kernel.size > 1 and _LOST not in flaw else []
    if not degradation.units.counts and not (suspects and "noise_level" in degradation.estimated):
        suspects.append(f"--noise-level {degradation.noise_level}")
    return f"the result {flaw}" + (f"; {' or '.join(suspects)} may not fit it" if suspects else "")


def _residuals(x: Tensor, measured: Tensor, problem: Problem) -> tuple[list[Tensor], float]:
    """Each channel's, in a sample of the pixels that were seen and not clipped; and the picture's deviation there."""
    operator, (black, white) = problem.operator, problem.limits
    values, predicted = thinned(measured).cpu(), thinned(operator.apply(x)).cpu()
    counted = (values > black) & (values < white) if problem.clipped else torch.ones_like(values, dtype=torch.bool)
    counted &= True if operator.seen is None else thinned(operator.seen.expand_as(measured)).cpu()
    spread = values[counted].std().item() if counted.sum() > 1 else 0.0
    return [rest[kept] for rest, kept in zip(predicted - values, counted, strict=True)], spread


def _rings(x: Tensor, measured: Tensor, plan: Plan) -> bool:
    problem, operator, scale = plan.problem, plan.problem.operator, plan.degradation.scale
    crop = Survey(measured, None).richest(max(PATCH, SIDE // scale))
    region = [slice(scale * part.start, scale * part.stop) for part in crop.region]
    after = (grey_of(operator.crop(x)[:, *region]) - crop.black) / crop.contrast
    before = F.interpolate(torch.from_numpy(crop.grey)[None, None], after.shape, mode="bicubic")[0, 0].numpy()
    if _roughness(after) <= _MOST_ROUGHENING * _roughness(before):
        return False
    enlarged = Crop(before, np.ones(before.shape, bool), crop.contrast, crop.black)
    judge = Judge(enlarged, problem.noise.deviation / len(x) ** 0.5)
    return judge.of_result(after, plan.degradation.blur.typical).gain < _LEAST_GAIN


def _roughness(plane: Plane) -> float:
    return float(np.hypot(*np.gradient(plane)).mean())

"""Measurements through an operator that the user gives. It is exact, so nothing is estimated or corrected."""

from dataclasses import replace

import torch

from bpp.operators.base import Operator
from bpp.operators.kernels import Blur
from bpp.prior.tuning import LOWEST_NOISE
from bpp.problem.noise.gaussian import Gaussian
from bpp.restoration.ignored import ignored_options
from bpp.restoration.observation import Observation, Request
from bpp.restoration.plan import Degradation
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require

_FOR_PHOTOS = ("task", "kernel", "amount", "mask", "boundary", "clipped", "linear_light", "axes", "crop", "simulate")


def require_exact(operator: Operator, settings: Settings) -> None:
    """Refuse what cannot go with an operator of the user's."""
    for name in _FOR_PHOTOS:
        require(not settings.is_given(name), f"the operator says all that happened to the image; leave {name} out")
    require(settings.noise_name == "gaussian", f"with an operator the noise must be gaussian, not {settings.noise}")
    require(len(operator.domain) == 2, f"the operator must act on planes, not on the sides {operator.domain}")


def describe(request: Request, settings: Settings, device: torch.device) -> tuple[Degradation, Observation]:
    """On a scale that suits the range of a first guess of the image, which is chosen as for any picture."""
    assert request.physics
    (operator, noise_level, gain), measured = request.physics, request.picture.to(device)
    if request.reference is not None:
        require(request.reference.shape == request.shape, f"the reference must have the image's shape, {request.shape}")
    guess = operator.backproject(measured)
    units = request.calibrated(replace(settings, noise="gaussian"), guess)
    measured = (measured - operator.apply(torch.full_like(guess, units.black))) / units.span
    degradation = Degradation(
        blur=Blur.named("gaussian:0"),
        scale=1,
        circular=operator.circular,
        noise=Gaussian(max(noise_level / gain / units.span, LOWEST_NOISE)),
        noise_level=float(noise_level),
        clipped=False,
        estimated=(),
        remarks=ignored_options(settings),
        warnings=ignored_options(settings),
        units=units,
        nonnegative=bool(settings.nonnegative),
        operator=operator,
    )
    return degradation, Observation(measured, reference=request.reference, data_range=None, units=units)

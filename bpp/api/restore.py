"""`bpp.restore`: one call from an array or tensor to a result."""

from numbers import Real
from os import PathLike
from typing import Any

import torch

from bpp.api.session import Session, settings_from
from bpp.restoration.arrays import Array, restore_array
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings


def restore(
    image: Array,
    settings: Settings | None = None,
    *,
    operator: Any = None,
    reference: Array | None = None,
    device: torch.device | str | None = None,
    log_dir: str | PathLike[str] | None = None,
    **options: Any,
) -> Result[Array]:
    """Restore one picture, or reconstruct one from its measurements through any linear operator.

        result = bpp.restore(blurred, kernel="gaussian:1.6", noise_level=0.03)
        result = bpp.restore(measurements, operator=(forward, adjoint), noise_level=0.01)

    Args:
        image: An H×W or H×W×C array, or an H×W, C×H×W or 1×C×H×W tensor. Either may be a stack, whose `axes` can be
            named. With an `operator` it is the measurements, which may have any shape, and be complex.
        settings: The options, if they are not given by name.
        operator: A pair of functions: a linear map from an image to measurements, and its adjoint. `noise_level` must
            then be given, as the noise's standard deviation in the measurements' own units.
        reference: The clean image, against which the result is scored.
        device: Where the network runs. By default on the tensor's own GPU, or else on any.
        log_dir: A folder below which the run is logged for TensorBoard.
        options: Fields of `Settings`, which win over `settings`.

    Returns:
        A `Result`, whose `image` has the kind, layout, type, units and device of `image`, or of the adjoint's result.
    """
    if operator is None:
        session = Session(settings_from(settings, options), device, log_dir)
        return restore_array(image, session.settings, reference, "picture", session.solver_for(image))
    # A number in the measurements' units may lie beyond what `Settings` takes as a share of full range.
    level = options.pop("noise_level") if isinstance(options.get("noise_level"), Real) else None
    session = Session(settings_from(settings, options), device, log_dir)
    level = session.settings.noise_level if level is None else level
    return session.reconstruct(image, operator, level, reference, session.settings)

"""What `bpp.restore` and the deepinv reconstructor share: the networks, the device and the TensorBoard log."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bpp.operators.base import Operator
from bpp.operators.functions import Functions
from bpp.restoration.arrays import Solve, choose_device
from bpp.restoration.engine import Engine, Observer
from bpp.restoration.observation import Physics, Request
from bpp.restoration.physics import require_exact
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.solver.settings import require_number


def settings_from(settings: Settings | None, options: dict[str, Any]) -> Settings:
    require(isinstance(settings, Settings | None), f"settings must be a bpp.Settings, not {type(settings).__name__}")
    return replace(settings, **options) if settings else Settings(**options)


class Session:
    """Any number of restorations with the networks that `settings` names. The arguments are those of `bpp.restore`."""

    def __init__(
        self, settings: Settings, device: torch.device | str | None, log_dir: str | PathLike[str] | None
    ) -> None:
        require(isinstance(log_dir, str | PathLike | None), f"log_dir must be a path, not {log_dir!r}")
        self.settings, self._engine, self._device = settings, Engine(settings), device
        self._dashboard = None
        if log_dir is not None:
            from bpp.batch.dashboard import Dashboard  # it takes seconds to import

            self._dashboard = Dashboard(Path(log_dir), settings)
            self._dashboard.make_folder()

    def solver_for(self, image: Any) -> Solve:
        """It runs on the device that was asked for, or else on the one that suits this array or tensor."""
        device = choose_device(self._device, image)
        is_function = callable(self.settings.weights) and not isinstance(self.settings.weights, torch.nn.Module)
        if self._device is None and is_function and isinstance(image, Tensor):
            device = image.device  # nothing says where a function's weights are, but they suit the user's tensor

        def solve(request: Request, settings: Settings, *observers: Observer) -> Result[Tensor]:
            if self._dashboard is None:
                return self._engine.restore(request, device, observers, settings)
            result = self._engine.restore(request, device, [*observers, self._dashboard], settings)
            self._dashboard.wait()
            return result

        return solve

    def reconstruct(
        self, measured: Any, given: Any, noise_level: Any, reference: Any, settings: Settings, name: str = "picture"
    ) -> Result[Any]:
        """`given` is a pair of functions, or an `Operator` on tensors. `noise_level` replaces that of `settings`."""
        require(noise_level not in (None, "auto"), "with an operator, give noise_level: it cannot be estimated")
        require_number("noise_level", noise_level, 0)
        if isinstance(given, Operator):
            require(isinstance(measured, Tensor), "an Operator takes its measurements as a tensor")
            require_exact(given, settings)
            request = Request(
                measured.detach().float(), reference, name, rescale=True, physics=Physics(given, noise_level)
            )
            return self.solver_for(measured)(request, settings)
        is_pair = isinstance(given, tuple | list) and len(given) == 2 and all(map(callable, given))
        require(is_pair, "operator must be a pair of functions: the forward map, and its adjoint")
        operator = Functions(given[0], given[1], measured)
        require_exact(operator, settings)
        request = Request(
            operator.measured,
            None if reference is None else operator.image.planes(reference, "the reference"),
            name,
            rescale=True,
            physics=Physics(operator, noise_level, operator.gain),
        )
        result = self.solver_for(measured)(request, settings)
        return replace(result, image=operator.image.values(result.image))

"""Restoring pictures with one set of settings on one device."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from bpp.prior.denoisers import PlainDenoiser
from bpp.prior.network import Network, network_for
from bpp.restoration import memory, precision, volumes
from bpp.restoration.observation import Request
from bpp.restoration.result import Result
from bpp.restoration.run import Progress, Run
from bpp.restoration.settings import BASELINES, WHOLE_PICTURE_METHODS, Settings
from bpp.runtime.devices import is_out_of_memory, release_memory
from bpp.runtime.errors import InputError, RestorationWarning, require
from bpp.solver.progress import Step


class Observer:
    """Is told of a run's progress, off its clock."""

    def on_progress(self, progress: Progress) -> None:
        """This one is on the clock, so it must be quick."""

    def on_run_planned(self, run: Run) -> None: ...

    def on_run_start(self, run: Run) -> None: ...

    def on_run_step(self, run: Run, step: Step) -> None: ...

    def on_run_withdrawn(self, run: Run) -> None:
        """In place of `on_run_end`, if its estimates failed and the picture starts again."""

    def on_run_end(self, run: Run, result: Result[Tensor]) -> None: ...


class Engine:
    """Loads each network once, and starts a picture again if the device runs out of memory or an estimate fails."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._loaded: dict[tuple[int, torch.device], tuple[Network, PlainDenoiser | None]] = {}
        self._quick: dict[Network, Network] = {}

    def networks(self, channels: int, device: torch.device) -> tuple[Network, PlainDenoiser | None]:
        if (channels, device) not in self._loaded:
            settings = self.settings
            dtype = torch.bfloat16 if settings.precision == "bf16" else torch.float32
            network = network_for(settings.weights, channels, device, dtype)
            plain = None if settings.denoiser == "gs" else PlainDenoiser(settings.denoiser, channels, device)
            self._loaded[channels, device] = network, plain
        return self._loaded[channels, device]

    def _quicker(self, channels: int, pixels: int, device: torch.device) -> Network | None:
        """The baselines have no line search that would show a stall."""
        settings, (network, _) = self.settings, self.networks(channels, device)
        if settings.precision != "auto" or settings.method in BASELINES or pixels < precision.LEAST_PIXELS:
            return None
        if callable(settings.weights) or not precision.has_bfloat16(device):  # a network's owner chooses its precision
            return None
        if network not in self._quick:
            self._quick[network] = network_for(settings.weights, channels, device, torch.bfloat16)
        return self._quick[network]

    def _result_pixels(self, shape: Sequence[int]) -> int:
        return math.prod(shape[1:]) * (1 if self.settings.simulate else self.settings.factor**2)

    def state_bytes(self, shape: Sequence[int]) -> int:
        """For a picture of this C×H×W shape."""
        settings = self.settings
        values = shape[0] * self._result_pixels(shape)
        method = settings.method or (None if settings.noise_model.has_prox else "gd-bb")
        return memory.state_bytes(values, method, settings.simulate)

    def restore(
        self,
        request: Request,
        device: torch.device,
        observers: Sequence[Observer] = (),
        settings: Settings | None = None,
    ) -> Result[Tensor]:
        """`settings` may say otherwise than the engine's own about the picture, but not about the networks."""
        settings, shape = settings or self.settings, request.shape
        require(not settings.channel_settings, "a kernel for each channel needs bpp.restore or the command line")
        require(not settings.microscope, "a PSF from the optics needs bpp.restore or the command line")
        is_picture = (
            len(shape) == 3 + settings.restores_volumes and (shape[0] in (1, 3) or request.physics) and min(shape)
        )
        require(is_picture, f"a picture must be 1×H×W or 3×H×W, not {shape}")
        state = (
            volumes.state_bytes(shape, settings.blur.kernel) if settings.restores_volumes else self.state_bytes(shape)
        )
        memory.require_state(state)
        channels = request.channels(settings)
        network, plain = self.networks(channels, device)
        usual = memory.default_budget(device, settings.restores_volumes)
        budget = min(request.group.gather(int(settings.max_memory or usual)))
        home = memory.state_device(device, state, budget)
        pixels = self._result_pixels(shape)
        whole_picture, quick = network.bytes_per_pixel(channels) * pixels, self._quicker(channels, pixels, device)
        quick = quick if all(request.group.gather(quick is not None)) else None
        while True:
            _tell(observers, Progress(request.name, request.place, "estimates", 0.0))
            try:
                outcome = _drive(Run(request, settings, network, plain, budget, home, quick), observers)
                if isinstance(outcome, Result):
                    return outcome
                request = replace(request, withdrawn=outcome)
                continue
            except RuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                require(request.group.size == 1, "a device ran out of memory; lower max_memory, or use more blocks")
                if settings.blocks != "auto" or settings.method in WHOLE_PICTURE_METHODS:
                    raise InputError("the device ran out of memory; use more blocks, or blocks auto") from None
            # Outside the handler, whose traceback would keep the failed run's tensors alive.
            budget, home = int(min(budget, whole_picture) / 2), torch.device("cpu")
            release_memory(device)


def _tell(observers: Sequence[Observer], progress: Progress) -> None:
    for observer in observers:
        observer.on_progress(progress)


def _drive(run: Run, observers: Sequence[Observer]) -> Result[Tensor] | str:
    """The result, or else the reason to try again without the blur that was found."""
    degradation, settings = run.plan.degradation, run.plan.settings
    for line in degradation.warnings:
        warnings.warn(line, RestorationWarning, stacklevel=1)
    for observer in observers:
        observer.on_run_planned(run)
    run.begin(partial(_tell, observers))
    for observer in observers:
        observer.on_run_start(run)
    for step in run:
        for observer in observers:
            observer.on_run_step(run, step)
    result = run.finish()
    if run.flaw and settings.estimates_blur and not settings.names_kind_of_blur and degradation.blur.kernel.size > 1:
        for observer in observers:
            observer.on_run_withdrawn(run)
        return f"the blur that was found, {degradation.blur.name}, was withdrawn because its result {run.flaw}"
    for line in result.settings["warnings"][len(degradation.warnings) :]:
        warnings.warn(line, RestorationWarning, stacklevel=1)
    for observer in observers:
        observer.on_run_end(run, result)
    return result

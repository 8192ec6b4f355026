"""One restoration under way: its defaults filled in, its method built, its clock."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from bpp import _metrics
from bpp._errors import require
from bpp._tensors import Region, no_gradients, partition, whole
from bpp.prior.architecture import GRID
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential, halo_pixels
from bpp.prior.tuning import Difficulty, defaults_for
from bpp.restoration import memory
from bpp.restoration.assembly import Request, assemble
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.solver import baselines
from bpp.solver.phila import BlockPHILA
from bpp.solver.progress import Method, Step
from bpp.solver.settings import SolverSettings


class Run:
    """Iterate over it for the solver's steps, then call `finish`. `seconds` stands still between steps."""

    def __init__(
        self,
        request: Request,
        settings: Settings,
        network: FrozenNetwork,
        denoiser: baselines.Denoiser | None,
        budget: int,
        state_device: torch.device,
    ) -> None:
        self.name, self.seconds, self.network = request.name, 0.0, network
        self._extent = request.extent
        with self._working():
            assembly = assemble(request, settings, state_device)
            self.problem, self.reference = assembly.problem, assembly.reference
            self.values = {**_plain(settings), **assembly.values}
            self.values |= self._defaults(settings)
            self.values |= self._layout(settings, budget)
            self._potential = Potential(network, self.values["sigma"], self.values["rho"], self.values["halo"])
            self.method = self._method(denoiser or self._gs_denoiser)

    def __iter__(self) -> Iterator[Step]:
        steps = iter(self.method)
        while True:
            with self._working():
                step = next(steps, None)
            if step is None:
                return
            yield step

    @property
    def iterate(self) -> Tensor:
        """The current picture, without the margin."""
        return self.problem.operator.crop(self.method.x)

    def finish(self) -> Result[Tensor]:
        method, reference = self.method, self.reference
        with self._working():
            image = method.x
            if self.values["final_denoise"]:
                method._forget()
                image = self._potential.denoise(method.x, method.blocks)
            image = self.problem.operator.crop(image, self._extent)
            require(math.isfinite(image.sum().item()), "the result is not finite; check the weights and the steplength")
        return Result(
            image=image,
            degraded=self.problem.measured if self.values["simulate"] else None,
            status=str(method.status),
            settings=self.values,
            history=method.history,
            objective=method.objective,
            sweeps=math.ceil(len(method.history) / len(method.blocks)),
            seconds=self.seconds,
            psnr_iterate=None if reference is None else _metrics.psnr(self.iterate, reference),
            _scored=None if reference is None else (image, reference),
        )

    @contextmanager
    def _working(self) -> Iterator[None]:
        began = time.perf_counter()
        with no_gradients():
            yield
        self.seconds += time.perf_counter() - began

    def _defaults(self, settings: Settings) -> dict[str, Any]:
        problem = self.problem
        difficulty = Difficulty(settings.task, problem.noise, problem.noise_level, problem.operator.lost_share())
        defaults = defaults_for(self.network.tuning, difficulty, self.network.learned)
        method = settings.method or defaults.method
        sigma = settings.sigma or min(defaults.sigma, self.network.sigma_range[1])
        rho = settings.strength * (settings.rho or defaults.rho_at(sigma))
        # The paper's α and its bounds suit a data term of curvature 1.
        unit = 1.0 if problem.noise == "gaussian" else 1 / (problem.loss.curvature + rho)
        # Over Cauchy residuals the curvature averages a quarter of its peak, so steps of up to 8 units are stable.
        steplength = 1 / rho if problem.noise == "gaussian" else 6 * unit
        sweeps, inertias = defaults.max_sweeps, defaults.inertias
        if method != defaults.method:
            sweeps, inertias = 200 if method == "bcred" else max(sweeps, 100), ()
        elif inertias:  # they were learned with this α, which at low noise lies above the paper's bound
            steplength *= defaults.steplength
            unit = max(1.0, steplength / SolverSettings.alpha_max)
        sweeps = sweeps if settings.max_sweeps is None else settings.max_sweeps
        # One flat colour is its own restoration, and the network would only add its own small errors.
        flat = torch.equal(problem.measured.amin((1, 2)), problem.measured.amax((1, 2)))
        if method == "bcred":
            steplength = 1 / (problem.loss.curvature + 2 * rho)
        return {
            "method": method,
            "sigma": sigma,
            "rho": rho,
            "alpha_unit": unit,
            "inertias": inertias,
            "prox_start": defaults.prox_start,
            "variation_start": defaults.variation_start,
            "steplength": settings.steplength or steplength,
            "max_sweeps": 8 if method == "dpir" else 0 if flat else sweeps,
            "tol": defaults.tol if settings.tol is None else settings.tol,
            # DPIR ends on its denoiser, and a plain denoiser stands in for the GS one altogether.
            "final_denoise": settings.final_denoise and method != "dpir" and settings.denoiser == "gs" and not flat,
        }

    def _layout(self, settings: Settings, budget: int) -> dict[str, Any]:
        canvas, channels = self.problem.operator.canvas, len(self.problem.measured)
        halo, cost = halo_pixels(settings.halo, self.network.architecture), self.network.bytes_per_pixel(channels)
        blocks = 1 if settings.method in ("gs-pnp", "dpir") else settings.blocks
        layout = memory.choose_layout(blocks, canvas, halo, cost, budget)
        if self.network.device.type == "cpu":
            memory.require_host_memory(int(memory.patch_pixels(canvas, layout, halo) * cost))
        return {"blocks": list(layout), "halo": halo, "max_memory": budget, "device": str(self.network.device)}

    def _method(self, denoiser: baselines.Denoiser) -> Method:
        values, problem = self.values, self.problem
        start = problem.start(values["rho"] * values["prox_start"], values["variation_start"])
        data = problem.data_term()
        rows, columns = values["blocks"]
        blocks: list[Region] = partition(start.shape, rows, columns, GRID)
        steplength, sweeps = values["steplength"], values["max_sweeps"]
        if values["method"] == "gs-pnp":
            return baselines.GSPnP(start, data, self._potential, steplength, sweeps, values["tol"])
        if values["method"] == "dpir":
            return baselines.DPIR(start, data, denoiser, problem.noise_level)
        if values["method"] == "bcred":
            fixed = lambda patch: denoiser(patch, values["sigma"])  # noqa: E731
            return baselines.BCRED(start, data, fixed, blocks, values["halo"], values["rho"], steplength, sweeps)
        chosen = {item.name: values[item.name] for item in fields(SolverSettings)}
        chosen |= {bound: values[bound] * values["alpha_unit"] for bound in ("alpha_min", "alpha_max")}
        return BlockPHILA(start, data, self._potential, blocks, SolverSettings(**chosen))

    def _gs_denoiser(self, patch: Tensor, sigma: float) -> Tensor:
        return Potential(self.network, sigma).denoise(patch, [whole(patch)])


def _plain(settings: Settings) -> dict[str, Any]:
    """The settings as JSON can hold them."""
    values = {item.name: getattr(settings, item.name) for item in fields(settings)}
    mask = settings.mask if settings.mask is None or isinstance(settings.mask, str) else "array"
    return {**values, "scale": settings._factor, "mask": mask}

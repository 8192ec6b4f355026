"""One restoration under way: its plan, the method that carries it out, and its clock."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from bpp import _metrics
from bpp._devices import full_precision, wait_for
from bpp._errors import require
from bpp._tensors import no_gradients, partition, whole
from bpp.prior.architecture import GRID
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.problem.noise.poisson import Poisson
from bpp.restoration.observation import Request, observe
from bpp.restoration.planning import make_plan
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.restoration.texture import with_faint_texture
from bpp.solver import baselines
from bpp.solver.phila import BlockPHILA
from bpp.solver.progress import Method, Step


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
        self._extent, self._dtype, self.place = request.extent, request.picture.dtype, request.place
        with self._working():
            observation = observe(request, settings, state_device)
            self.plan = plan = make_plan(observation, settings, network, budget)
            self.problem, self.reference = plan.problem, observation.reference
            self._missing, self._recorded = observation.missing, observation.recorded
            self._potential = Potential(network, plan.schedule.sigma, plan.schedule.rho, plan.layout.halo)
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
        """The current picture, without the margin, on the picture's own scale."""
        return self.plan.degradation.units.outward(self.problem.operator.crop(self.method.x))

    def finish(self) -> Result[Tensor]:
        method, reference = self.method, self.reference
        with self._working():
            image = method.x
            if self.plan.schedule.final_denoise:
                method.forget()
                # In denoising this step is nearly all of the work. Weights of version 1 keep their pictures.
                twice = self.plan.settings.task == "denoise" and self.network.learned
                denoise = self._potential.denoise_both_ways if twice else self._potential.denoise
                image = denoise(method.x, method.blocks)
                if isinstance(self.problem.noise, Poisson):
                    image = with_faint_texture(image, self.problem)
            require(math.isfinite(image.sum().item()), "the result is not finite; check the weights and the steplength")
            image = self._picture(image)
        result = Result(
            image=image,
            degraded=self._recorded,
            status=str(method.status),
            settings=self.plan.record(),
            kernel=self.plan.degradation.blur.kernel.copy(),
            history=method.history,
            objective=method.objective,
            sweeps=math.ceil(len(method.history) / len(method.blocks)),
            seconds=self.seconds,
            psnr_iterate=None if reference is None else _metrics.psnr(self.iterate, reference),
        )
        return result if reference is None else result.scoring(image, reference)

    def _picture(self, x: Tensor) -> Tensor:
        """From the canvas to the result, which keeps to the constraints as the iterates do."""
        problem, degradation = self.problem, self.plan.degradation
        operator, units = problem.operator, degradation.units
        x = x if problem.floor is None else x.maximum(problem.floor)
        x = self.plan.starlight.put_back(x) if self.plan.starlight else x
        image = operator.crop(x, self._extent)
        if degradation.untouched is not None and self._extent is None:
            image = torch.where(degradation.untouched, problem.measured, image)
        image = units.outward(image, self._dtype)
        image = image.clamp(min=degradation.darkest) if degradation.nonnegative else image
        if self._missing is not None and self.plan.settings.task != "inpaint" and self._extent is None:
            missing = self._missing.repeat_interleave(operator.scale, 1).repeat_interleave(operator.scale, 2)
            image = image.masked_fill(missing.to(image.device), torch.nan)
        return image

    @contextmanager
    def _working(self) -> Iterator[None]:
        wait_for(self.network.device)
        began = time.perf_counter()
        with no_gradients(), full_precision():
            yield
        wait_for(self.network.device)
        self.seconds += time.perf_counter() - began

    def _method(self, denoiser: baselines.Denoiser) -> Method:
        problem, schedule, layout = self.problem, self.plan.schedule, self.plan.layout
        start, data = problem.start(schedule.rho * schedule.prox_start, schedule.variation_start), problem.data_term()
        blocks = partition(start.shape, *layout.blocks, GRID)
        steplength, sweeps = schedule.steplength, schedule.max_sweeps
        if schedule.method == "gs-pnp":
            return baselines.GSPnP(start, data, self._potential, steplength, sweeps, schedule.tol)
        if schedule.method == "dpir":
            return baselines.DPIR(start, data, denoiser, problem.noise.level)
        if schedule.method == "bcred":
            fixed = lambda patch: denoiser(patch, schedule.sigma)  # noqa: E731
            return baselines.BCRED(start, data, fixed, blocks, layout.halo, schedule.rho, steplength, sweeps)
        return BlockPHILA(start, data, self._potential, blocks, self.plan.solver_settings())

    def _gs_denoiser(self, patch: Tensor, sigma: float) -> Tensor:
        return Potential(self.network, sigma).denoise(patch, [whole(patch)])

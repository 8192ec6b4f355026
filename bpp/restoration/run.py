"""One restoration under way: its plan, the method that carries it out, and its clock."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bpp.prior.architecture import GRID
from bpp.prior.network import Network
from bpp.prior.potential import Potential
from bpp.prior.reuse import ReusedPotential
from bpp.prior.tuning import LARGE
from bpp.prior.volume import VolumePotential, volume_blocks
from bpp.problem.noise.poisson import Poisson
from bpp.restoration.check import flaw_of, warning_of
from bpp.restoration.exclusions import Reason
from bpp.restoration.ignored import why_ignored
from bpp.restoration.observation import Request
from bpp.restoration.plan import Plan
from bpp.restoration.planning import make_plan
from bpp.restoration.precision import STALLED, stalls
from bpp.restoration.region_of_interest import start_of
from bpp.restoration.result import Result
from bpp.restoration.settings import Settings
from bpp.restoration.texture import with_faint_texture
from bpp.runtime import metrics
from bpp.runtime.devices import full_precision, wait_for
from bpp.runtime.errors import require
from bpp.runtime.storage import in_strips, joined, new_like
from bpp.runtime.tensors import Filling, Region, no_gradients, partition, whole, within
from bpp.solver import baselines
from bpp.solver.halo_exchange import HaloExchange, SharedPHILA
from bpp.solver.phila import BlockPHILA
from bpp.solver.progress import Direct, Method, Step

_START, _LAST_PASS = 1.0, 0.7
"""About how many sweeps' time the start takes, and a pass of the final denoising."""


class Progress(NamedTuple):
    name: str
    place: tuple[int, int]
    stage: str
    share: float
    """Of this plane's work after the estimates."""


def _potential_of(plan: Plan, network: Network, may_reuse: bool, resumed: bool) -> Potential | VolumePotential:
    arguments = network, plan.schedule.sigma, plan.schedule.rho, plan.layout.halo, plan.wraps
    if plan.problem.is_volume:
        return VolumePotential(*arguments, plan.problem.operator.frame, plan.layout.max_memory)
    if may_reuse and plan.schedule.rest and plan.task == "deblur" and math.prod(plan.layout.blocks) > 1:
        return ReusedPotential(*arguments, resumed=resumed)
    return Potential(*arguments, plan.originals.noise_shares)


class Run:
    """Call `begin`, iterate over it for the solver's steps, and call `finish`. `seconds` stands still between those."""

    def __init__(
        self,
        request: Request,
        settings: Settings,
        network: Network,
        denoiser: baselines.Denoiser | None,
        budget: int,
        state_device: torch.device,
        quick: Network | None = None,
    ) -> None:
        """`quick` stands in for the network until the line search stalls."""
        self._quick = quick
        self.name, self.seconds, self.network = request.name, 0.0, network
        self._extent, self._dtype, self.place = request.extent, request.picture.dtype, request.place
        self.group, self._denoiser = request.group, denoiser or self._gs_denoiser
        self._channels = request.shape[0]
        self.flaw = ""
        """What `finish` found to be wrong with the result, if anything."""
        self.start: Tensor | None = None
        """If it is set before `begin`, the start is not computed."""
        with self._working():
            self.plan = plan = make_plan(request, settings, network, budget, state_device)
            self._require_agreement()
            self.problem, self.reference = plan.problem, plan.originals.reference
        self._may_reuse = not request.as_before
        # In denoising the final step is all of the work. Weights of version 1 keep their pictures.
        both_ways = plan.task == "denoise" and network.learned and math.prod(request.shape[1:]) < LARGE
        self._last_passes = plan.schedule.final_denoise * (2 if both_ways else 1)

    def begin(self, report: Callable[[Progress], object] = id) -> None:
        self._listener = report
        network = self._quick or self.network
        with self._working():
            self._potential = _potential_of(self.plan, network, self._may_reuse, resumed=self.start is not None)
            self.method, self.start = self._method(self._denoiser), None

    def __iter__(self) -> Iterator[Step]:
        steps, blocks = iter(self.method), len(self.method.blocks)
        while True:
            with self._working():
                step = next(steps, None)
            if step is None:
                return
            if self._potential.network is self._quick and stalls(step):
                self._potential.use(self.network)
                self.method.defer_convergence_test()
            self._report(f"sweep {math.ceil(step.iteration / blocks)}", _START + step.iteration / blocks)
            if self.reference is not None and step.iteration % blocks == 0:
                self.method.settle()  # so that it can be scored
            yield step

    @property
    def iterate(self) -> Tensor:
        """The current picture, without the margin, on the picture's own scale."""
        frame = within(self.problem.operator.crop(self.method.x), self.plan.region.kept)
        return self.plan.degradation.units.outward(frame).expand(self._channels, *frame.shape[1:])

    def finish(self) -> Result[Tensor]:
        method, reference = self.method, self.reference
        with self._working():
            method.settle()
            image = method.x
            if self._last_passes and isinstance(self._potential, Potential):
                method.forget()
                denoise = self._potential.denoise_both_ways if self._last_passes == 2 else self._potential.denoise
                fill = self._filling("final denoising", _START + self.plan.schedule.max_sweeps, _LAST_PASS)
                image = denoise(method.x, method.blocks, fill)
                if (share := self.plan.schedule.final_share) < 1:
                    image.lerp_(method.x, 1 - share)
                if isinstance(self.problem.noise, Poisson):
                    image = with_faint_texture(
                        image, self.problem, self.plan.degradation.blur.typical, self.plan.degradation.scale
                    )
            require(math.isfinite(image.sum().item()), "the result is not finite; check the weights and the steplength")
            if not (self.problem.is_its_own_start and torch.equal(image, self.problem.measured)):
                self.flaw = flaw_of(image, self.plan)
            self.flaw = self.group.gather(self.flaw)[0]
            image = within(self._picture(image), self.plan.region.kept)
            if len(image) < self._channels:
                image = new_like(image, (self._channels, *image.shape[1:])).copy_(image)
        result = Result(
            image=image,
            degraded=self.plan.originals.recorded,
            status=str(method.status),
            settings=self._record(),
            kernel=None if self.plan.degradation.operator else self.plan.degradation.blur.kernel.copy(),
            history=method.history,
            objective=method.objective,
            sweeps=math.ceil(len(method.history) / len(method.blocks)),
            seconds=self.seconds,
            psnr_iterate=None if reference is None else metrics.psnr(self.iterate, reference),
        )
        return result if reference is None else result.scoring(image, reference)

    def _record(self) -> dict[str, Any]:
        record, last = self.plan.record(), self._potential.network
        record |= {name: getattr(Settings, name) for name in why_ignored(self.plan.settings) if name != "scale"}
        if self._quick not in (None, last):
            record["remarks"].append(STALLED)
        for key in ("remarks", "warnings") if self.flaw else ():
            record[key].append(warning_of(self.flaw, self.plan))
        return record | {"precision": "bf16" if last.dtype == torch.bfloat16 else "32"}

    def _picture(self, x: Tensor) -> Tensor:
        """From x to the result, which keeps to the constraints as the iterates do."""
        problem, degradation = self.problem, self.plan.degradation
        operator, units = problem.operator, degradation.units
        x = x if problem.floor is None else in_strips(torch.maximum, x, problem.floor)
        for correction in reversed(self.plan.corrections):
            x = correction.after(x)
        image = units.outward(operator.crop(x, self._extent), self._dtype)
        image = in_strips(lambda part: part.clamp(min=degradation.darkest), image) if degradation.nonnegative else image
        missing = self.plan.originals.excluded.where(Reason.MISSING)
        if missing is None or self.plan.settings.task == "inpaint" or self._extent is not None:
            return image
        missing = missing.to(image.device)
        rows, columns = (torch.arange(side, device=image.device) // degradation.scale for side in image.shape[-2:])

        def marked(strip: slice) -> Tensor:
            lacking = missing.index_select(-2, rows[strip]).index_select(-1, columns)
            return image[..., strip, :].masked_fill(lacking, torch.nan)

        return joined(marked, image.shape)

    def _require_agreement(self) -> None:
        """Each process makes its own estimates, and other processors may round them otherwise."""
        own = {**self.plan.identity(), "canvas": self.plan.problem.operator.domain}
        others = self.group.gather(own)[1:] if self.group.size > 1 else []
        differing = [key for key in own if any(other[key] != own[key] for other in others)]
        require(not differing, f"the processes differ in {', '.join(differing)}; give it, or use machines of one kind")

    def _report(self, stage: str, sweeps: float) -> None:
        work = _START + self.plan.schedule.max_sweeps + self._last_passes * _LAST_PASS
        self._listener(Progress(self.name, self.place, stage, sweeps / work))

    def _filling(self, stage: str, done: float, cost: float) -> Filling:
        """For passes over the picture that the group shares. `done` and each pass's `cost` are in sweeps."""
        passes = count()

        def fill(picture: Tensor, regions: list[Region]) -> Iterator[Region]:
            group, earlier = self.group, next(passes)
            own = [region for index, region in enumerate(regions) if group.owner(index, len(regions)) == group.rank]
            for index, region in enumerate(own):
                self._report(stage, done + cost * (earlier + index / len(own)))
                yield region
            group.complete(picture, regions)

        return fill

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
        start, data, fill = self.start, problem.data_term(), self._filling("start", 0, _START)
        if start is None:
            start = start_of(self.plan, fill)
        operator = problem.operator
        blocks = partition(start.shape, *layout.blocks, grid=GRID)
        blocks = volume_blocks(operator.domain, operator.frame, layout.blocks) if problem.is_volume else blocks
        steplength, sweeps = schedule.steplength, schedule.max_sweeps
        if not sweeps and self.plan.settings.max_sweeps is None:
            return Direct(start, data, blocks)
        if schedule.method == "gs-pnp":
            return baselines.GSPnP(start, data, self._potential, steplength, sweeps, schedule.tol)
        if schedule.method == "dpir":
            return baselines.DPIR(start, data, denoiser, problem.noise.level)
        if schedule.method == "bcred":
            fixed = lambda patch: denoiser(patch, schedule.sigma)  # noqa: E731
            return baselines.BCRED(start, data, fixed, blocks, layout.halo, schedule.rho, steplength, sweeps)
        if self.group.size > 1:
            reach = tuple(max(layout.halo, far) for far in operator.reach or operator.domain)
            exchange = HaloExchange(self.group, blocks, reach, operator.circular)
            return SharedPHILA(start, data, self._potential, exchange, self.plan.solver_settings())
        return BlockPHILA(start, data, self._potential, blocks, self.plan.solver_settings())

    def _gs_denoiser(self, patch: Tensor, sigma: float) -> Tensor:
        return Potential(self.network, sigma).denoise(patch, [whole(patch)])

"""Making a `Plan`: what happened to the picture, and the defaults that go with that. Nothing here solves."""

import torch

from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import halo_pixels
from bpp.prior.tuning import Difficulty, defaults_for
from bpp.problem.noise.poisson import Poisson
from bpp.problem.problem import Problem
from bpp.restoration import memory
from bpp.restoration.diagnose import diagnose
from bpp.restoration.observation import Observation
from bpp.restoration.plan import Layout, Originals, Plan, RegionOfInterest, Schedule
from bpp.restoration.point_sources import PointSources
from bpp.restoration.region_of_interest import cut_out
from bpp.restoration.settings import WHOLE_PICTURE_METHODS, Settings
from bpp.solver.settings import Constants


def make_plan(
    observation: Observation,
    settings: Settings,
    network: FrozenNetwork,
    budget: int,
    processes: int = 1,
    as_before: bool = False,
) -> Plan:
    """`budget` is the memory that the network may use, and `as_before` is the `Request`'s."""
    degradation, observation = diagnose(observation, settings)
    pixels, place = observation.measured[0].numel(), RegionOfInterest()
    if settings.crop:
        observation, degradation, place = cut_out(observation, degradation, settings)
    problem = degradation.problem(observation)
    point_sources = PointSources(degradation.stars, problem) if degradation.stars else None
    problem = point_sources.problem if point_sources else problem
    finished = _is_finished(problem, settings, degradation.noise_level)
    sharp = settings.task == "deblur" and degradation.blur.kernel.size == 1 and not as_before
    task = "denoise" if sharp else settings.task
    schedule = _schedule(problem, settings, task, network, finished, pixels)
    layout = _layout(problem, settings, network, budget, processes)
    originals = Originals(observation.reference, observation.recorded, observation.missing, observation.data_range)
    return Plan(settings, task, degradation, schedule, layout, problem, originals, point_sources, place)


def _is_finished(problem: Problem, settings: Settings, noise_level: float) -> bool:
    """Whether the picture is its own restoration, to which the network would only add its own small errors."""
    operator = problem.operator
    exact = operator.kernel.size == operator.scale == 1 and operator.seen is None and noise_level == 0
    exact &= problem.floor is None
    flat = torch.equal(problem.measured.amin((1, 2)), problem.measured.amax((1, 2)))
    return flat or (exact and settings.detects_artifacts and settings.sigma is None)


def _schedule(
    problem: Problem, settings: Settings, task: str, network: FrozenNetwork, finished: bool, pixels: int
) -> Schedule:
    noise = problem.noise
    lost, photons = problem.operator.lost_share(), isinstance(noise, Poisson)
    side = max(problem.operator.kernel.shape)
    difficulty = Difficulty(task, noise.has_prox, noise.level, lost, photons, pixels, side)
    defaults = defaults_for(network.tuning, difficulty, network.learned)
    method = settings.method or defaults.method
    sigma = settings.sigma or min(defaults.sigma, network.sigma_range[1])
    rho = settings.strength * (settings.rho or defaults.rho_at(sigma))
    # The paper's α and its bounds suit a data term of curvature 1.
    unit = 1.0 if noise.has_prox else 1 / (noise.curvature + rho)
    # Over Cauchy residuals the curvature averages a quarter of its peak, so steps of up to 8 units are stable.
    steplength = 1 / rho if noise.has_prox else 6 * unit
    sweeps, inertias = defaults.max_sweeps, defaults.inertias
    if method != defaults.method:
        sweeps, inertias = 200 if method == "bcred" else max(sweeps, 100), ()
    elif inertias:  # they were learned with this α, which at low noise lies above the paper's bound
        steplength *= defaults.steplength
        unit = max(1.0, steplength / Constants.alpha_max)
    if method == "bcred":
        steplength = 1 / (noise.curvature + 2 * rho)
    sweeps = sweeps if settings.max_sweeps is None else settings.max_sweeps
    hurries = method == defaults.method and settings.tol is None
    return Schedule(
        method=method,
        sigma=sigma,
        rho=rho,
        steplength=settings.steplength or steplength,
        alpha_unit=unit,
        inertias=inertias,
        prox_start=defaults.prox_start,
        variation_start=defaults.variation_start,
        max_sweeps=8 if method == "dpir" else 0 if finished else sweeps,
        tol=defaults.tol if settings.tol is None else settings.tol,
        rest=defaults.rest if hurries else 0.0,
        # DPIR ends on its denoiser, and a plain denoiser stands in for the GS one altogether.
        final_denoise=settings.final_denoise and method != "dpir" and settings.denoiser == "gs" and not finished,
    )


def _layout(problem: Problem, settings: Settings, network: FrozenNetwork, budget: int, processes: int) -> Layout:
    canvas, cost = problem.operator.canvas, network.bytes_per_pixel(len(problem.measured))
    halo = halo_pixels(settings.halo, network.architecture)
    wanted = 1 if settings.method in WHOLE_PICTURE_METHODS else settings.blocks
    blocks = memory.choose_layout(wanted, canvas, halo, cost, budget, processes)
    if network.device.type == "cpu":
        memory.require_host_memory(int(memory.patch_pixels(canvas, blocks, halo) * cost))
    return Layout(blocks, halo, budget, str(network.device))

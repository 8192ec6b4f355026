"""Making a `Plan`: what happened to the picture, and the defaults that go with that. Nothing here solves."""

import math
from dataclasses import fields, replace

import torch

from bpp.estimates.stars import Stars
from bpp.estimates.stillness import merged
from bpp.prior.network import Network
from bpp.prior.potential import halo_pixels
from bpp.prior.tuning import PHYSICS, VOLUME, Difficulty, defaults_for
from bpp.problem.noise.poisson import Poisson
from bpp.problem.problem import Problem
from bpp.restoration import memory, physics, volumes
from bpp.restoration.diagnose import diagnose
from bpp.restoration.observation import Observation, Request, observe
from bpp.restoration.plan import Degradation, Layout, Originals, Plan, RegionOfInterest, Schedule
from bpp.restoration.region_of_interest import cut_out
from bpp.restoration.settings import BASELINES, WHOLE_PICTURE_METHODS, Settings
from bpp.solver.settings import Constants

_AVERAGED = (
    "planes were averaged with their neighbours where those show the same; naming their axis C in --axes stops that"
)
_OF_SWEEPS = ("method", "strength", "rho", "steplength", "tol", *(item.name for item in fields(Constants)))
"""The options that act only through the sweeps, and so ask for them."""


def make_plan(request: Request, settings: Settings, network: Network, budget: int, device: torch.device) -> Plan:
    """`budget` is the memory that the network may use, and `device` is where the picture-sized state lives."""
    if request.physics:
        degradation, observation = physics.describe(request, settings, device)
    elif settings.restores_volumes:
        degradation, observation = volumes.describe(request, settings, device)
    else:
        degradation, observation = diagnose(observe(request, settings, device), settings)
    task = _task(request, settings, degradation)
    if task == "denoise" and settings.final_denoise and request.neighbours and network.architecture:
        degradation, observation = _with_neighbours(degradation, observation, request, settings)
    pixels = math.prod((request.shape if request.physics else observation.measured.shape)[1:])
    place = RegionOfInterest()
    if settings.crop:
        observation, degradation, place = cut_out(observation, degradation, settings)
    problem, corrections = degradation.problem(observation), degradation.corrections(observation)
    for correction in corrections:
        problem = correction.before(problem)
    finished = not (request.physics or problem.is_volume) and _is_finished(problem, settings, degradation.noise_level)
    schedule = _schedule(problem, settings, task, network, finished, pixels, isinstance(degradation.stars, Stars))
    wraps = prior_wraps(problem, settings, request)
    layout = _layout(problem, settings, network, budget, request.group.size, wraps)
    originals = Originals(
        observation.reference,
        observation.recorded,
        observation.excluded,
        observation.data_range,
        observation.noise_shares,
    )
    return Plan(settings, task, degradation, schedule, layout, problem, originals, corrections, place, wraps)


def prior_wraps(problem: Problem, settings: Settings, request: Request) -> bool:
    """Whether the prior wraps round the image's edges, as it does under a circular border.

    `bundled-v1` and runs resumed from an earlier release must repeat that release's images, whose prior did not.
    """
    return problem.operator.circular and settings.weights != "bundled-v1" and not request.as_before


def _task(request: Request, settings: Settings, degradation: Degradation) -> str:
    if request.physics:
        return PHYSICS
    if settings.restores_volumes:
        return VOLUME
    is_sharp = settings.task == "deblur" and degradation.blur.kernel.size == 1 and not request.as_before
    only_demosaics = request.sites(settings) is not None and degradation.blur.kernel.size == 1
    if (settings.fills_holes or only_demosaics) and settings.task != "sr":
        return "inpaint"
    return "denoise" if is_sharp else settings.task


def _with_neighbours(
    degradation: Degradation, observation: Observation, request: Request, settings: Settings
) -> tuple[Degradation, Observation]:
    """The plane is averaged with its neighbours where they show the same, and the prior is told the noise left."""
    if not (degradation.noise.least_squares and degradation.noise_level) or settings.method in BASELINES:
        return degradation, observation
    planes = (observation.units.inward(read()[: len(observation.measured)]) for read in request.neighbours)
    measured, shares = merged(observation.measured, planes, degradation.noise.level)
    remarks = (*degradation.remarks, _AVERAGED)
    return replace(degradation, remarks=remarks), replace(observation, measured=measured, noise_shares=shares)


def _is_finished(problem: Problem, settings: Settings, noise_level: float) -> bool:
    """Whether the picture is its own restoration, to which the network would only add its own small errors."""
    exact = problem.operator.summary.is_identity and noise_level == 0 and problem.floor is None
    flat = torch.equal(problem.measured.amin((1, 2)), problem.measured.amax((1, 2)))
    return flat or (exact and settings.detects_artifacts and settings.sigma is None)


def _schedule(
    problem: Problem, settings: Settings, task: str, network: Network, finished: bool, pixels: int, starry: bool
) -> Schedule:
    operator, noise = problem.operator, problem.noise
    lost, photons = operator.summary.lost, isinstance(noise, Poisson)
    side = 1 + max(operator.reach or [0])
    difficulty = Difficulty(task, noise.has_prox, noise.level, lost, photons, pixels, side, starry)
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
    if task == VOLUME:  # its noise is faint on the scale of its restored peaks, and so is ϱ
        unit = max(1.0, steplength / Constants.alpha_max)
    if method == "bcred":
        steplength = 1 / (noise.curvature * (operator.summary.norm**2 if task == PHYSICS else 1) + 2 * rho)
    ends_denoised = settings.final_denoise and defaults.final_share > 0 and not finished
    needs_no_sweeps = problem.is_its_own_start and network.tuning == "compact" and settings.weights != "bundled-v1"
    if ends_denoised and needs_no_sweeps and not any(map(settings.is_given, _OF_SWEEPS)):
        sweeps = 0  # the final denoising does all of the work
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
        tau=settings.tau if settings.is_given("tau") else defaults.tau,
        min_prox_steps=settings.min_prox_steps if settings.is_given("min_prox_steps") else defaults.min_prox_steps,
        # DPIR ends on its denoiser, and a plain denoiser stands in for the GS one altogether.
        final_denoise=ends_denoised and method != "dpir" and settings.denoiser == "gs",
        final_share=defaults.final_share,
    )


def _layout(problem: Problem, settings: Settings, network: Network, budget: int, processes: int, wraps: bool) -> Layout:
    canvas, cost = problem.operator.domain, network.bytes_per_pixel(problem.shape[0])
    halo = halo_pixels(settings.halo, network.architecture)
    if problem.is_volume:
        counts = volumes.choose_layout(settings.blocks, problem, halo, cost, budget, processes)
        if network.device.type == "cpu":
            memory.require_host_memory(int(volumes.block_bytes(problem, counts, halo, cost)))
        return Layout(counts, halo, budget, str(network.device))
    wanted = 1 if settings.method in WHOLE_PICTURE_METHODS else settings.blocks
    blocks = memory.choose_layout(wanted, canvas, halo, cost, budget, processes, wraps)
    if network.device.type == "cpu":
        memory.require_host_memory(int(memory.patch_pixels(canvas, blocks, halo, wraps) * cost))
    return Layout(blocks, halo, budget, str(network.device))

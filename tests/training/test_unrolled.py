from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

import bpp
from bpp.operators.convolution import Convolution
from bpp.operators.kernels import named_kernel
from bpp.prior.learned import FACTORS, FEATURES
from bpp.prior.weights import load_weights
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.problem import Problem
from bpp.training.defaults import TrainableDefaults
from bpp.training.denoiser import denoise
from bpp.training.problems import Example, Family
from bpp.training.unrolled import prox_step, unroll
from tests.helpers import photo, random

KERNEL = named_kernel("motion:5,30")


def example(side, scale, circular, level, kernel=KERNEL, dtype=torch.float32):
    margin = (0, 0) if circular else Convolution(kernel, (0, 0), scale).domain
    operator = Convolution(kernel, [(side - part) // scale for part in margin], scale, circular)
    scene = torch.from_numpy(photo(side, side) / 255).permute(2, 0, 1).to(dtype)
    exact = operator.apply(scene)
    return Example(
        Problem(operator, exact + level * random(*exact.shape).to(dtype), Gaussian(level)), scene, not circular
    )


def unrolled(unet, defaults, case, extra=0):
    side, dtype = case.scene.shape[-1], case.scene.dtype
    (result,), refused = unroll(
        lambda x, sigma, halo=0: denoise(unet, x, sigma, dtype, halo), [case], [defaults.choices(case, extra)], side
    )
    return result, refused


@pytest.mark.parametrize(
    ("scale", "circular", "level", "extra"),
    [(1, True, 0.02, 0), (1, False, 0.02, 1), (2, True, 0.02, 0), (2, False, 0.02, 0), (1, True, 0.002, -1)],
)
def test_the_unrolled_sweeps_equal_the_real_solvers(scale, circular, level, extra):
    weights, kernel = load_weights("bundled-v1"), named_kernel("bicubic", 2) if scale == 2 else KERNEL
    defaults, case = TrainableDefaults(weights, (3, 3)), example(40, scale, circular, level, kernel)
    # Gentle enough for the line search to accept every step of weights that were not trained for them.
    defaults.table.data[:, FEATURES * FACTORS.index("steplength")] = 0.1
    defaults.table.data[:, -6:] = torch.tensor([0, 0, 0, 0, 0.3, 0.1])  # the factor on inertia, and the inertias
    replace(weights, learned=defaults.learned()).save(Path("learned.safetensors"))
    real = bpp.restore(
        case.problem.measured,
        weights="learned.safetensors",
        task=case.task,
        kernel=kernel,
        noise_level=level,
        boundary="circular" if circular else "open",
        max_sweeps=defaults.sweeps[case.task] + extra if extra else None,
    )
    assert real.backtracks == 0
    assert real.history[1].inertia > 0.2
    with torch.no_grad():
        ours, refused = unrolled(weights.network().student_grad.model, defaults, case, extra)
    assert (case.problem.operator.crop(ours) - real.image).abs().max() < 2e-4
    assert refused == 0


@pytest.mark.parametrize(
    ("scale", "circular", "level", "extra"),
    [(1, True, 0.02, 0), (1, False, 0.02, 1), (2, True, 0.02, 0), (2, False, 0.02, 0), (1, True, 0.002, -1)],
)
@pytest.mark.parametrize("inertia_factor", [False, True])
def test_with_bold_steps_the_solvers_part_only_where_the_full_step_raises_f(
    scale, circular, level, extra, inertia_factor
):
    weights, kernel = load_weights("bundled-v1"), named_kernel("bicubic", 2) if scale == 2 else KERNEL
    defaults, case = TrainableDefaults(weights, (4, 3)), example(40, scale, circular, level, kernel)
    if not inertia_factor:
        defaults.table.data[:, -7:] = torch.tensor([0, 0, 0, 0, 0.4, 0.7, 0.6])
    replace(weights, learned=defaults.learned()).save(Path("learned.safetensors"))
    network, problem, iterates = weights.network(), case.problem, []

    def denoiser(x, sigma, halo=0):
        iterates.append(x[0, :, halo : halo + 40, halo : halo + 40])
        return denoise(network.student_grad.model, x, sigma, torch.float32, halo)

    def potential(x, sigma):
        if not circular:
            return network.potential(x[None], sigma).item()
        tiled = F.pad(x[None], [16] * 4, mode="circular")
        return (tiled - network.student_grad(tiled, sigma))[..., 16:-16, 16:-16].square().sum().item() / 2

    with torch.no_grad():
        chosen = defaults.choices(case, extra)
        unroll(denoiser, [case], [chosen], 40)
    values = [
        (problem.operator.apply(x) - problem.measured).square().sum().item() / 2
        + chosen.rho.item() * potential(x, chosen.sigma.item())
        for x in iterates
    ]
    falling = [*(np.diff(values) < 0), False].index(False)

    given = {"task": case.task, "kernel": kernel, "noise_level": level, "boundary": "circular" if circular else "open"}
    settings = bpp.Settings(weights="learned.safetensors", final_denoise=False, **given)
    history = bpp.restore(problem.measured, settings, max_sweeps=len(chosen.inertias)).history
    assert [*(step.backtracks > 0 for step in history), True].index(True) == falling > 0
    real = bpp.restore(problem.measured, settings, max_sweeps=falling).image
    assert (problem.operator.crop(iterates[falling]) - real).abs().max() < 2e-4


def test_training_sees_the_steps_that_the_line_search_would_refuse():
    weights, case = load_weights("bundled-v1"), example(40, 1, True, 0.03, named_kernel("gaussian:1.6"))
    defaults = TrainableDefaults(weights, (2, 2))
    defaults.table.data[:, -1] = 1
    replace(weights, learned=defaults.learned()).save(Path("learned.safetensors"))
    given = {"kernel": "gaussian:1.6", "noise_level": 0.03, "boundary": "circular"}
    first, second = bpp.restore(case.problem.measured, weights="learned.safetensors", **given).history
    assert (first.backtracks, second.backtracks > 0) == (0, True)
    assert unrolled(weights.network().student_grad.model, defaults, case)[1].item() == pytest.approx(second.inertia)


def test_a_batch_of_mixed_borders_gives_each_problem_its_own_result(tiny):
    unet, defaults = tiny.network().student_grad.model, TrainableDefaults(replace(tiny, tuning="compact"), (2, 2))
    cases = [example(24, 1, circular, level) for circular, level in ((True, 0.01), (False, 0.03), (True, 0.05))]
    together, _ = unroll(
        lambda x, sigma, halo=0: denoise(unet, x, sigma, torch.float32, halo),
        cases,
        [defaults.choices(case) for case in cases],
        24,
    )
    for case, result in zip(cases, together, strict=True):
        assert torch.allclose(result, unrolled(unet, defaults, case)[0], atol=1e-5)


@pytest.mark.parametrize(("scale", "circular"), [(1, True), (1, False), (2, False)])
def test_the_proxs_derivative_equals_finite_differences(scale, circular):
    operator = Convolution(KERNEL, (4, 4), scale, circular)
    problem = Problem(operator, random(1, 4, 4), Gaussian(0.03))
    x, linear = (random(1, *operator.domain, seed=seed).requires_grad_() for seed in (1, 2))
    curvature = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda *inputs: prox_step(problem, *inputs, 0, 1), (x, linear, curvature), eps=1e-3, fast_mode=True
    )


def test_the_gradient_through_all_sweeps_equals_finite_differences(tiny):
    unet, case = tiny.network().double().student_grad.model, example(16, 1, True, 0.03, dtype=torch.float64)
    defaults = TrainableDefaults(replace(tiny, tuning="compact"), (3, 3)).double()

    def loss():
        return (unrolled(unet, defaults, case)[0] - case.scene).square().mean()

    for parameter in (defaults.table, unet.m_head.weight, unet.m_body.res[0].weight):
        (gradient,), nudge = torch.autograd.grad(loss(), parameter), 1e-6 * random(*parameter.shape)
        with torch.no_grad():
            parameter += nudge
            above = loss()
            parameter -= 2 * nudge
            assert (above - loss()).item() / 2 == pytest.approx((gradient * nudge).sum().item(), rel=1e-4)
            parameter += nudge


def test_the_weight_of_the_total_variation_start_gets_a_gradient_of_the_right_sign():
    weights, case = load_weights("bundled-v1"), example(40, 1, False, 0.05)
    defaults = TrainableDefaults(weights, (3, 3))
    for share, sign in ((0.05, -1), (3.0, 1)):  # far too rough, and far too smooth
        share = torch.tensor(share, requires_grad=True)
        chosen = replace(defaults.choices(case), variation_start=share, inertias=torch.zeros(0))
        (start,), _ = unroll(lambda x, _: x, [case], [chosen], 40)
        error = case.problem.operator.crop(start - case.scene).square().mean()
        assert sign * torch.autograd.grad(error, share)[0] > 0


def draws(count, **options):
    family = Family(**{"kernels": [], "noise_range": (0.002, 0.06), "scales": [1], "wrong_kernel": 0, **options})
    clean, generator = torch.from_numpy(photo() / 255).permute(2, 0, 1)[None], np.random.default_rng(0)
    return [family.draw(clean, random(*clean.shape, seed=seed), generator)[0] for seed in range(count)]


def test_the_wide_family_covers_borders_starts_scales_and_noise():
    examples = draws(80, scales=[1, 1, 2, 3])
    kinds = {(case.problem.operator.circular, case.from_variation) for case in examples}
    assert kinds == {(False, True), (True, True), (True, False)}
    assert {case.problem.operator.scale for case in examples} == {1, 2, 3}
    levels = [case.problem.noise.level for case in examples]
    assert min(levels) < 0.003 and max(levels) > 0.04
    for case in examples:
        error = case.problem.operator.apply(case.scene) - case.problem.measured
        assert error.std() == pytest.approx(case.problem.noise.level, rel=0.2)


def test_a_users_kernel_is_the_one_applied_and_a_wrong_one_is_slightly_off():
    kernel = np.tril(np.ones((5, 5))) / 15
    np.savetxt("psf.csv", kernel, delimiter=",")
    for share, low, high in ((0, 0, 2e-6), (1, 1e-4, 0.02)):
        for case in draws(6, kernels=["psf.csv"], noise_range=(1e-6, 1e-6), wrong_kernel=share):
            expected = ndimage.convolve(case.scene, kernel[None], mode="wrap")[:, *case.problem.operator.frame]
            assert low < np.std(case.problem.measured.numpy() - expected) < min(high, 1.2 * case.problem.noise.level)

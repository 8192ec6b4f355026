from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from bpp import BlockPHILA, InputError, SolverSettings
from bpp.operators.convolution import Convolution
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential, halo_pixels
from bpp.problem.data import DataTerm
from bpp.problem.noise.gaussian import Gaussian
from bpp.runtime.tensors import partition, whole
from bpp.solver.rules import AdagradMetric, BarzilaiBorwein, Inertia
from bpp.solver.settings import VARIANTS
from tests.helpers import dense, random

KERNEL = np.array([[0.05, 0.1, 0.0], [0.1, 0.5, 0.15], [0.0, 0.05, 0.05]])
LAYOUTS = {
    "1": partition((6, 6), 1, 1),
    "2": partition((6, 6), 1, 2),
    "4": partition((6, 6), 2, 2),
    "uneven": [(slice(0, 1), slice(0, 6)), (slice(1, 6), slice(0, 2)), (slice(1, 6), slice(2, 6))],
}


class Function:
    """A term from any function of the whole tensor. With `lie`, its gradient is that much off."""

    def __init__(self, function, lie=1.0):
        self.function, self.lie = function, lie

    def start(self, x, blocks):
        return float(self.function(x))

    def at(self, x, block):
        def change(step):
            moved = x.clone()
            moved[:, *block] += step
            return float(self.function(moved) - self.function(x))

        gradient = self.lie * torch.func.grad(self.function)(x)[:, *block]
        return SimpleNamespace(gradient=lambda: gradient, change=change, accept=lambda step: None)


def quadratic(seed):
    """The data term, the prior, F and its minimiser."""
    operator, measured = Convolution(KERNEL, (6, 6), circular=True), random(1, 6, 6, seed=seed)
    matrix, root = dense(operator, KERNEL), random(36, 36, seed=seed + 1)
    hessian = 0.02 * root.T @ root + 0.2 * torch.eye(36)
    prior = Function(lambda x: 0.5 * x.flatten() @ hessian @ x.flatten())
    solution = torch.linalg.solve(matrix.T @ matrix + hessian, matrix.T @ measured.flatten())

    def objective(x):
        return float(0.5 * (matrix @ x.flatten() - measured.flatten()).square().sum() + prior.function(x))

    return DataTerm(operator, measured, Gaussian(0.03)), prior, objective, solution


def merits(solver, objective, gamma):
    """Ψ as the descent lemma defines it, from the iterates alone. It also checks the solver's own records."""
    iterates, values = [solver.x.clone()] * (len(solver.blocks) + 1), [objective(solver.x)]
    for step in solver:
        iterates = [solver.x.clone(), *iterates[:-1]]
        value = objective(solver.x)
        values.append(value + gamma / 2 * sum(float((a - b).square().sum()) for a, b in pairwise(iterates)))
        assert (step.objective, step.merit) == pytest.approx((value, values[-1]), rel=1e-9)
    return np.array(values)


def test_a_block_that_has_stopped_changing_costs_nothing_more_and_the_others_go_on():
    target = torch.cat([torch.full((1, 3, 6), 0.01), torch.full((1, 3, 6), 10.0)], dim=1).double()
    data, prior = Function(lambda x: (x - target).square().sum() / 2), Function(lambda x: x.square().sum() / 2)
    visited, at = [], prior.at
    prior.at = lambda x, block: visited.append(block[0].start) or at(x, block)
    settings = SolverSettings(method="gd-c", steplength=0.25, tol=0, rest=1e-4)
    solver = BlockPHILA(torch.zeros_like(target), data, prior, partition((6, 6), 2, 1), settings)
    for step in solver:
        assert step.objective == pytest.approx(float(data.function(solver.x) + prior.function(solver.x)))
    assert solver.status == "converged"
    assert [step.block for step in solver.history] == [0, 1] * visited.count(3)
    assert visited.count(0) == 1 and 5 < visited.count(3) < 20
    assert solver.x[0, 3:].numpy() == pytest.approx(5, abs=0.05)


def test_a_step_that_promises_too_little_is_not_tried():
    target = torch.full((1, 4, 4), 10.0).double()
    data, prior = Function(lambda x: (x - target).square().sum() / 2), Function(lambda x: x.square().sum() / 2)
    settings = SolverSettings(method="gd-c", steplength=0.25, tol=0, rest=1e-3)
    solver = BlockPHILA(torch.zeros_like(target), data, prior, settings=settings)
    *taken, last = solver
    # Each step halves the distance d from 5, and promises 16 · 0.25 (2 d)² / 2 of an F that falls to 400.
    assert [step.predicted for step in taken] == pytest.approx([200 / 4**n for n in range(5)])
    assert last.step_norm == 0 and solver.status == "converged"
    assert solver.x.numpy() == pytest.approx(5 - 5 / 2**5)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", VARIANTS)
def test_every_variant_reaches_the_dense_solution_and_its_merit_never_rises(method, layout):
    seed = VARIANTS.index(method) + 20 * list(LAYOUTS).index(layout)
    data, prior, objective, solution = quadratic(seed)
    settings = SolverSettings(method=method, steplength=2.0, max_sweeps=400, tol=1e-12, gamma=0.01)
    solver = BlockPHILA(random(1, 6, 6, seed=seed + 2), data, prior, LAYOUTS[layout], settings)
    assert np.diff(merits(solver, objective, 0.01 if "-i" in method else 0.0)).max() <= 1e-12
    assert solver.status == "converged"
    assert torch.allclose(solver.x.flatten(), solution, atol=1e-4)


def test_the_twelve_variants_differ():
    ends = set()
    for method in VARIANTS:
        solver = BlockPHILA(random(1, 6, 6), *quadratic(0)[:2], settings=SolverSettings(method=method, max_sweeps=5))
        ends.add(round([*solver][-1].objective, 9))
    assert len(ends) == 12


@pytest.mark.parametrize("method", ["fb-c-i", "gd-bb-i", "fb-bb-vm"])
def test_with_the_exact_halo_the_networks_merit_never_rises(tiny, method):
    network, measured = FrozenNetwork(tiny, dtype=torch.float64), random(3, 7, 301)
    operator = Convolution(KERNEL, measured.shape)

    def objective(x):
        return float(
            0.5 * (operator.apply(x) - measured).square().sum() + 0.25 * network.residual(x, 0.1).square().sum()
        )

    prior = Potential(network, 0.1, 0.5, halo_pixels("exact", tiny.architecture))
    settings = SolverSettings(method=method, steplength=2.0, max_sweeps=4, tol=0)
    start = random(3, *operator.domain)
    solver = BlockPHILA(
        start, DataTerm(operator, measured, Gaussian(0.03)), prior, partition(start.shape, 1, 4, grid=8), settings
    )
    assert np.diff(merits(solver, objective, 1e-4 if "-i" in method else 0.0)).max() < 0


@pytest.mark.parametrize("method", ["gd-c", "gd-bb-i"])
@pytest.mark.parametrize("lie", [-1.0, float("nan")])
def test_a_hopeless_line_search_stalls_without_moving(method, lie):
    start, bowl = random(1, 6, 6), Function(lambda x: x.square().sum(), lie)
    solver = BlockPHILA(start, bowl, bowl, LAYOUTS["2"], SolverSettings(method=method))
    assert (len(list(solver)), solver.status) == (2, "stalled")
    assert torch.equal(solver.x, start)


def test_inertial_steps_are_those_of_the_heavy_ball():
    half = Function(lambda x: x.square().sum() / 4)
    settings = SolverSettings(method="gd-c-i", steplength=0.05, max_sweeps=6, tol=0, inertias=(0.0, 0.7))
    solver, x, last = BlockPHILA(torch.ones(1, 1, 1).double(), half, half, settings=settings), 1.0, 0.0
    for _, inertia in zip(solver, (0, 0.7, 1 / 4, 2 / 5, 3 / 6, 4 / 7), strict=True):
        last = inertia * last - 0.05 * x
        x += last
        assert solver.x.item() == pytest.approx(x)


def test_the_last_steps_share_of_the_merit_lets_f_rise():
    # From 1 the first step reaches 0.1, and inertia overshoots to −0.26. F rises, and Ψ falls.
    half = Function(lambda x: x.square().sum() / 4)
    settings = SolverSettings(method="gd-c-i", steplength=0.9, gamma=0.5, max_sweeps=2, inertias=(0.0, 0.3))
    first, second = BlockPHILA(torch.ones(1, 1, 1).double(), half, half, settings=settings)
    assert (second.backtracks, second.objective) == (0, pytest.approx(0.26**2 / 2))
    assert second.objective > first.objective and second.merit < first.merit


@pytest.mark.parametrize(("steplength", "used"), [(1e-3, 0.1), (0.2, 0.2), (50, 0.3)])
def test_the_steplength_keeps_to_its_bounds(steplength, used):
    half = Function(lambda x: x.square().sum() / 4)
    settings = SolverSettings(method="gd-c", steplength=steplength, alpha_min=0.1, alpha_max=0.3, max_sweeps=1)
    solver = BlockPHILA(torch.ones(1, 1, 1), half, half, settings=settings)
    assert ([step.steplength for step in solver], solver.x.item()) == ([used], pytest.approx(1 - used))


def test_step_6_takes_the_full_step_when_it_is_better():
    # For x²/2 and α = 1.2 the full step fails the test with ϑ = 0.9 and half of it passes, yet it is the lower.
    half = Function(lambda x: x.square().sum() / 4)
    solver = BlockPHILA(
        torch.ones(1, 1, 1), half, half, settings=SolverSettings(method="gd-c", steplength=1.2, theta=0.9)
    )
    assert next(iter(solver)).backtracks == 1
    assert solver.x.item() == pytest.approx(-0.2)


@pytest.mark.parametrize(("stop", "ends_at_once"), [("sweep", False), ("paper", True)])
def test_a_flat_block_ends_only_the_papers_rule(stop, ends_at_once):
    start, bowl = random(1, 6, 6), Function(lambda x: x.square().sum() + 1)
    start[:, :, :3] = 0
    solver = BlockPHILA(start, bowl, bowl, LAYOUTS["2"], SolverSettings(method="gd-c", steplength=0.1, stop=stop))
    assert (len(list(solver)) == 1) == ends_at_once
    assert (solver.x.abs().max() < 0.02) != ends_at_once


def test_fb_needs_a_prox():
    bowl = Function(lambda x: x.square().sum())
    with pytest.raises(InputError, match="use a gd method"):
        list(BlockPHILA(random(1, 2, 2), bowl, bowl))


def test_the_rules_follow_their_formulas():
    assert [Inertia(0.45)(sweep) for sweep in range(5)] == [0, 0, 1 / 4, 2 / 5, 0.45]
    step, metric = torch.tensor([[1.0, 2.0]]), torch.tensor([[4.0, 1.0]])
    memory = {"step": step, "gradient": torch.zeros(1, 2)}
    assert BarzilaiBorwein(9.0)(memory, torch.tensor([[2.0, 1.0]]), metric) == pytest.approx((8 / 2) ** 0.5)
    assert BarzilaiBorwein(9.0)(memory, torch.tensor([[2.0, 1.0]]), metric) == 9.0
    memory, gradient, bound = {}, torch.tensor([[1.0, 2.0, 1000.0]]), 1 + 10 / 2**2.1
    assert AdagradMetric(11.0)(memory, gradient, 0) == 1.0
    assert AdagradMetric(11.0)(memory, gradient, 1)[0].tolist() == pytest.approx([1 / bound, 2 / bound, bound])


def test_one_block_passes_through_the_network_once_a_sweep(tiny, monkeypatch):
    network, measured, calls = FrozenNetwork(tiny), random(3, 16, 16).float(), []
    residual = network.residual
    monkeypatch.setattr(network, "residual", lambda *args: calls.append(1) or residual(*args))
    data, prior = (
        DataTerm(Convolution(KERNEL, measured.shape, circular=True), measured, Gaussian(0.03)),
        Potential(network, 0.1, 0.1),
    )
    solver = BlockPHILA(measured, data, prior, settings=SolverSettings(max_sweeps=5, tol=0))
    backtracks = sum(step.backtracks for step in solver)
    prior.denoise(solver.x, [whole(measured)])
    assert len(calls) == 1 + 5 + backtracks

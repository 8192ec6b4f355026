import deepinv
import pytest
import torch

import bpp
from bpp.operators.convolution import Convolution
from bpp.operators.kernels import named_kernel
from bpp.prior.network import FrozenNetwork
from bpp.prior.potential import Potential
from bpp.prior.weights import load_weights
from bpp.problem.data import DataTerm
from bpp.problem.noise.gaussian import Gaussian
from bpp.solver.baselines import BCRED, DPIR, GSPnP
from tests.helpers import photo, random

SIGMA, RHO = 0.054, 0.075


class Setting:
    def __init__(self, scale=1):
        clean, kernel = torch.from_numpy(photo(32, 40) / 255).permute(2, 0, 1).float(), named_kernel("motion:5,30")
        psf = torch.from_numpy(kernel).float()[None, None]
        self.physics = deepinv.physics.Downsampling((3, 32, 40), psf, scale)
        self.y = self.physics.A(clean[None]) + 0.03 * random(3, 32 // scale, 40 // scale).float()
        self.start = torch.nn.functional.interpolate(self.y, scale_factor=scale)[0]
        self.data = DataTerm(Convolution(kernel, self.y.shape, scale, circular=True), self.y[0], Gaussian(0.03))
        weights = load_weights("bundled")
        self.network, self.theirs = FrozenNetwork(weights), weights.network().requires_grad_(False)

    def denoise(self, x, sigma):
        return self.theirs(x[None].clone(), sigma)[0]

    def pgd(self, iterations, steplength):
        prior = deepinv.optim.RED(self.theirs)  # its gradient is x − D(x) = ∇g
        model = deepinv.optim.PGD(
            deepinv.optim.L2(),
            prior,
            lambda_reg=RHO,
            stepsize=steplength,
            g_param=SIGMA,
            max_iter=iterations,
            g_first=True,
        )
        return model(self.y, self.physics, init=self.start[None].clone())[0]


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize("method", ["fb-c", "gs-pnp"])
def test_fb_c_and_gs_pnp_give_the_iterates_of_deepinvs_pgd(method, scale):
    case = Setting(scale)
    prior = Potential(case.network, SIGMA, RHO)
    if method == "gs-pnp":
        solver = GSPnP(case.start, case.data, prior, 1 / RHO, 4, 0)
    else:
        settings = bpp.SolverSettings(method=method, steplength=1 / RHO, max_sweeps=4, tol=0)
        solver = bpp.BlockPHILA(case.start, case.data, prior, settings=settings)
    for step in solver:
        assert step.backtracks == 0
        assert torch.allclose(solver.x, case.pgd(step.iteration, 1 / RHO), atol=1e-4)
    assert len(solver.history) == 4


def test_gs_pnp_shrinks_a_steplength_that_is_too_long():
    case = Setting()
    solver = GSPnP(case.start, case.data, Potential(case.network, SIGMA, RHO), 10 / RHO, 5, 0)
    assert [*solver][-1].steplength < 5 / RHO
    assert solver.objective == sorted(solver.objective, reverse=True)


def test_dpir_equals_deepinvs():
    case = Setting()
    solver = DPIR(case.start, case.data, case.denoise, 0.03)
    assert len(list(solver)) == 8
    expected = deepinv.optim.DPIR(0.03, case.theirs)(case.y, case.physics, init=case.start[None].clone())
    assert torch.allclose(solver.x, expected[0], atol=1e-3)


def test_bcred_takes_the_red_step_on_one_block():
    case, block = Setting(), (slice(0, 32), slice(0, 16))
    solver = BCRED(case.start, case.data, lambda x: case.denoise(x, SIGMA), [block], 24, RHO, 0.8, 1)
    list(solver)
    x = case.start
    gradient = case.physics.A_adjoint(case.physics.A(x[None]) - case.y)[0] + RHO * (x - case.denoise(x, SIGMA))
    assert torch.allclose(solver.x[:, *block], (x - 0.8 * gradient)[:, *block], atol=1e-5)
    assert torch.equal(solver.x[..., 16:], x[..., 16:])


@pytest.mark.parametrize(
    ("method", "name", "network"), [("dpir", "drunet", deepinv.models.DRUNet), ("bcred", "dncnn", deepinv.models.DnCNN)]
)
@pytest.mark.slow
def test_baselines_take_their_own_denoisers(method, name, network):
    torch.save(network(pretrained=None).state_dict(), "own.pth")
    options = {"simulate": True, "method": method, "max_sweeps": 2}
    own = bpp.restore(photo(12, 9), denoiser=f"{name}:own.pth", **options)
    assert (own.image != bpp.restore(photo(12, 9), **options).image).any()
    assert (own.objective, own.settings["denoiser"]) == ([], f"{name}:own.pth")
    with pytest.raises(bpp.InputError, match=f"not a {name} for 1 channels"):
        bpp.restore(photo(12, 9)[..., 0], denoiser=f"{name}:own.pth", **options)

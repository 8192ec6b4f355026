import pytest
import torch

from bpp._tensors import tiles
from bpp.problem import start
from bpp.problem.kernels import named_kernel
from bpp.problem.noise.gaussian import Gaussian
from bpp.problem.operator import Operator
from bpp.problem.problem import Problem, degrade
from tests.helpers import photo


@pytest.mark.parametrize("circular", [False, True])
def test_a_start_in_tiles_has_no_seams(monkeypatch, circular):
    clean = torch.from_numpy(photo(40, 200) / 255).permute(2, 0, 1).float()
    operator, noise = Operator(named_kernel("motion:9,10"), clean.shape, circular=circular), Gaussian(0.02)
    problem = Problem(operator, degrade(clean, operator, noise, 0), noise)
    whole = problem.start(0.05)
    monkeypatch.setattr(start, "tiles", lambda shape: tiles(shape, side=110))
    assert (problem.start(0.05) - whole)[:, :, 80:130].abs().max() < 0.02

import numpy as np
import torch
from scipy import ndimage

from bpp.operators.convolution import Convolution
from bpp.problem.noise.poisson import Counts, Poisson
from bpp.problem.problem import Problem, degrade
from bpp.restoration.texture import with_faint_texture


def error_before_and_after(depth):
    """Of a flat estimate of a scene that has this much texture."""
    grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((192, 192)), 3)
    scene = torch.from_numpy(0.5 + depth * grain / grain.std()).float()[None]
    operator, noise = Convolution(np.ones((3, 3)) / 9, scene.shape, circular=True), Poisson(0.07, Counts(0.01))
    flat = torch.full_like(scene, 0.5)
    mended = with_faint_texture(flat, Problem(operator, degrade(scene, operator, noise, 0), noise), operator.kernel, 1)
    return (flat - scene).std().item(), (mended - scene).std().item()


def test_texture_under_the_noise_comes_back():
    before, after = error_before_and_after(0.02)
    assert after < 0.6 * before


def test_noise_alone_adds_next_to_nothing():
    assert error_before_and_after(0)[1] < 0.02 * 0.07

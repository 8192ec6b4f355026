import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from bpp.operators.convolution import Convolution
from bpp.operators.kernels import named_kernel
from bpp.operators.mask import Mask
from bpp.runtime.tensors import partition
from tests.helpers import dense, random

pairs = st.tuples(st.integers(1, 7), st.integers(1, 7))


@given(pairs, pairs, st.integers(1, 3), st.booleans(), st.booleans(), pairs, st.integers(0, 99))
def test_every_window_equals_scipy_and_has_the_right_adjoint(shape, taps, scale, circular, masked, layout, seed):
    generator = np.random.default_rng(seed)
    kernel = generator.random(taps) * (generator.random(taps) < 0.6)  # zero rows and columns get trimmed
    kernel.flat[generator.integers(kernel.size)] = 1
    seen = torch.from_numpy(generator.random((1, *shape)) < 0.7) if masked else None
    operator = Convolution(kernel, shape, scale, circular)
    operator = Mask(seen) @ operator if masked else operator
    matrix, x, y = dense(operator, kernel, scale), random(1, *operator.domain), random(1, *shape, seed=1)
    assert np.allclose(matrix.sum(1), kernel.sum() * (1 if seen is None else seen.flatten())), "the margin is too small"
    image, back = torch.zeros_like(y), torch.zeros_like(x)
    for block in partition(x.shape, *layout):
        window = operator.restrict(block, x)
        window.add_to(image, window.apply(x[:, *block]))
        back[:, *block] = window.adjoint(window.take(y))
    for ours in (image, operator.apply(x)):
        assert torch.allclose(ours.flatten(), matrix @ x.flatten())
    for ours in (back, operator.adjoint(y)):
        assert torch.allclose(ours.flatten(), matrix.T @ y.flatten())


def test_a_picture_of_several_tiles():
    kernel, x = np.random.default_rng(0).random((4, 9)), random(1, 700, 650)
    expected = ndimage.convolve(x[0].numpy(), kernel, mode="wrap")
    assert np.allclose(Convolution(kernel, x.shape, circular=True).apply(x)[0], expected)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_bicubic_is_pillows_reduction(scale):
    x = random(1, 12 * scale, 10 * scale).float()
    expected = np.array(Image.fromarray(x[0].numpy()).resize((10, 12), Image.Resampling.BICUBIC))
    ours = Convolution(named_kernel("bicubic", scale), (12, 10), scale, circular=True).apply(x)[0]
    assert np.allclose(ours[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1e-5)


@pytest.mark.parametrize(("name", "scale"), [("bicubic", 2), ("bicubic", 3), ("gaussian:1.6", 2)])
def test_the_start_is_not_shifted(name, scale):
    operator = Convolution(named_kernel(name, scale), (12, 12), scale)
    ramp = torch.arange(operator.domain[1], dtype=torch.float64).expand(1, *operator.domain)
    error = operator.crop(operator.backproject(operator.apply(ramp)) - ramp)
    assert error[..., 2 * scale : -2 * scale].abs().max() < 1e-9

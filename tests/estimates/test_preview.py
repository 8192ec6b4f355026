import numpy as np
import pytest
from scipy import ndimage

from bpp.estimates.crop import Crop, gradients, gradients_adjoint, slopes
from bpp.estimates.preview import SIGNS_OF_LIGHT, Preview
from bpp.estimates.sampling import transfer
from bpp.operators.kernels import named_kernel
from tests.helpers import photo, psnr, random, shaky_path

SCENE = photo(240, 240, top=20, left=100).mean(axis=2) / 255
ROUGH = pytest.mark.xfail(strict=True, reason="the correction from a Wiener estimate leaves 0.61 of the difference")
INNER = np.s_[16:-16, 16:-16]


def preview(scene, kernel, gamma=1.0, noise=0.003):
    blurred = ndimage.convolve(scene**gamma, kernel) ** (1 / gamma) + noise * random(*scene.shape).numpy()
    return Preview(Crop.of(blurred[INNER].astype(np.float32)), noise)


def test_the_gradients_adjoint():
    x, y = random(7, 9).numpy(), random(2, 7, 9, seed=1).numpy()
    assert (gradients(x) * y).sum() == pytest.approx((x * gradients_adjoint(y)).sum())


@pytest.mark.xfail(strict=True, reason="it gains 2 dB over Wiener here, so it understates the solver on sparse scenes")
def test_the_sparse_deconvolution_beats_wieners_on_a_lone_object():
    scene = 0.3 + 0.4 * (np.hypot(*(np.indices((160, 160)) - 80)) < 30)
    seen, kernel = preview(scene, named_kernel("motion:15,20"), noise=0.01), named_kernel("motion:15,20")
    crop = seen.crop
    sparse = seen.sparse(transfer(kernel, seen.grid), 0.01, slopes(scene).mean() / crop.contrast)
    scores = [psnr(one * crop.contrast + crop.black, scene[INNER]) for one in (crop.grey, seen.wiener(kernel), sparse)]
    assert scores[2] > max(scores[:2]) + 6


@pytest.mark.parametrize(
    "kernel", [shaky_path(), pytest.param(named_kernel("disk:4"), marks=ROUGH), named_kernel("gaussian:2")]
)
def test_light_shows_at_the_frequencies_that_a_blur_stops_and_can_be_taken_out(kernel):
    values, light = preview(SCENE, kernel), preview(SCENE, kernel, 2.2)
    assert values.signs_of_light(kernel) < SIGNS_OF_LIGHT < light.signs_of_light(kernel)
    before, after = (
        (one.crop.values - values.crop.values)[INNER].std() for one in (light, light.with_values_mixed(kernel))
    )
    assert after < 0.6 * before

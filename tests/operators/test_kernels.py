import numpy as np
import pytest
from scipy import ndimage

from bpp import InputError
from bpp.operators.kernels import named_kernel, normalised


def covariance(kernel):
    down, right = np.indices(kernel.shape).reshape(2, -1)
    return np.cov(right, -down, aweights=kernel.ravel(), bias=True)


def test_gaussian_is_scipys():
    impulse = np.pad([[1.0]], 12)
    assert np.allclose(
        np.pad(named_kernel("gaussian:1.6"), 4), ndimage.gaussian_filter(impulse, 1.6, radius=12), atol=1e-7
    )


@pytest.mark.parametrize(("spec", "variance"), [("gaussian:3,1,30", 9), ("motion:21,30", 21**2 / 12)])
def test_angles_run_anticlockwise_as_displayed(spec, variance):
    values, axes = np.linalg.eigh(covariance(named_kernel(spec)))
    assert values[1] == pytest.approx(variance, rel=0.03)
    assert np.degrees(np.arctan(axes[1, 1] / axes[0, 1])) == pytest.approx(30, abs=0.5)


def test_disk_box_and_straight_motion():
    assert covariance(named_kernel("disk:6"))[0, 0] == pytest.approx(9, rel=0.03)
    assert np.allclose(named_kernel("box:4"), np.full((4, 4), 1 / 16))
    assert np.allclose(named_kernel("motion:5,0")[2], 0.2)


@pytest.mark.parametrize(
    "spec",
    [
        "gaussian",
        "gaussian:1,2",
        "gaussian:-1",
        "gaussian:nan",
        "gaussian:1e9",
        "box:2.5",
        "box:1e9",
        "disk:0",
        "motion:999,0",
    ],
)
def test_bad_names_are_refused(spec):
    with pytest.raises(InputError, match=spec):
        named_kernel(spec)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([[1, -1]], "sums to 0"),
        ([[0.0]], "sums to 0"),
        ([[np.nan, 1]], "NaN"),
        (np.ones((256, 1)), "255"),
        (np.ones((2, 2, 2)), "matrix"),
    ],
)
def test_bad_matrices_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        normalised(values)

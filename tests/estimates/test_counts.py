import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import found, photo


def detector(gain=4.0, offset=100.0, read_noise=0.0, correlation=0.0):
    scene = 60 * ndimage.gaussian_filter((photo(256, 256, "camera", 60, 120) / 255) ** 2, 1.5)
    random = np.random.default_rng(0)
    taps = np.array([correlation / 2, 1, correlation / 2])
    noise = ndimage.convolve1d(random.poisson(scene) - scene, taps / np.linalg.norm(taps))
    return (offset + gain * (scene + noise) + read_noise * random.standard_normal(scene.shape)).astype(np.float32)


@pytest.mark.parametrize("truth", [{}, {"gain": 0.5, "offset": 0}, {"read_noise": 6.0}, {"correlation": 0.14}])
def test_auto_finds_photon_noise_and_its_variance_at_each_brightness(truth):
    used = found(detector(**truth), task="denoise").settings
    gain, offset, read_noise = truth.get("gain", 4), truth.get("offset", 100), truth.get("read_noise", 0)
    assert (used["noise"], used["nonnegative"]) == ("poisson", True)
    assert any("photon noise" in line for line in used["remarks"])
    for photons in (5, 40):
        variance = used["gain"] * (offset + gain * photons - used["offset"]) + used["read_noise"] ** 2
        assert variance == pytest.approx(gain**2 * photons + read_noise**2, rel=0.1)
    assert used["offset"] <= offset + gain / 2  # more would cut off real light


def test_what_is_given_is_kept_and_the_rest_is_estimated():
    used = found(detector(read_noise=6.0), task="denoise", offset=100).settings
    assert (used["offset"], used["estimated"]) == (100, ["gain", "read_noise"])
    assert (used["gain"], used["read_noise"]) == (pytest.approx(4, rel=0.1), pytest.approx(6, rel=0.2))


@pytest.mark.parametrize("level", [0, 0.01, 0.05])
@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_a_photo_with_even_noise_is_not_taken_for_photon_counts(name, level):
    clean = photo(200, 200, name, 60, 120) / 255
    noisy = (clean + level * np.random.default_rng(0).standard_normal(clean.shape)).clip(0, 1)
    assert found(np.rint(255 * noisy).astype(np.uint8), task="denoise").settings["noise"] == "gaussian"

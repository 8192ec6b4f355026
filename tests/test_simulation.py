"""The simulated camera, against SciPy, Pillow and what its noises are meant to be."""

from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal

from bpp.operators.kernels import spreads
from bpp.simulation import blurs
from bpp.simulation.camera import NOISES, photograph, to_light, to_values
from bpp.simulation.draws import pick
from bpp.simulation.scenes import SHARES, Scenes
from tests.helpers import photo

SHARP = np.ones((1, 1))


def seeded(seed=0):
    return np.random.default_rng(seed)


def scenes(seed=0):
    return Scenes([photo(300, 300, top=0, left=0), photo(100, 120, "coffee")], seed)


def flat(value, side=96):
    return np.full((3, side, side), value, np.float32)


def neighbours_correlation(noise):
    return np.corrcoef(noise[..., 1:].ravel(), noise[..., :-1].ravel())[0, 1]


@pytest.mark.parametrize("kind", SHARES)
def test_a_scene_depends_on_its_seeds_alone(kind):
    first, again = (scenes().draw(130, seeded(1), kind) for _ in range(2))
    assert first.shape == (3, 130, 130) and first.dtype == np.float32 and 0 <= first.min() < first.max() <= 1
    assert np.array_equal(first, again) and not np.array_equal(first, scenes().draw(130, seeded(2), kind))


def test_facades_stand_in_for_photos_and_their_edges_run_in_fewer_directions():
    def directions(scene):
        down, right = (ndimage.gaussian_filter(scene.mean(axis=0), 1, order) for order in ((1, 0), (0, 1)))
        power = np.histogram(np.arctan2(down, right) % np.pi, 18, (0, np.pi), weights=down**2 + right**2)[0]
        return power.sum() ** 2 / (power**2).sum()

    counts = []
    for share in (0, 1):
        source = Scenes([photo(300, 300, top=0, left=0)], 0, facades=share)
        counts.append(np.median([directions(source.draw(130, seeded(seed), "photo")) for seed in range(9)]))
    assert counts[1] < counts[0] * 2 / 3


def test_another_seed_has_other_drawings():
    assert not np.array_equal(*(scenes(seed).draw(64, seeded(), "text") for seed in (0, 1)))


@pytest.mark.parametrize("kind", blurs.SHARES)
def test_a_kernel_keeps_the_light_and_moves_nothing(kind):
    for seed in range(20):
        kernel = blurs.draw_blur(kind, seeded(seed), longest=20)
        assert kernel.min() >= 0 and kernel.sum() == pytest.approx(1) and len(kernel) % 2 == 1
        assert np.abs(np.array(ndimage.center_of_mass(kernel)) - len(kernel) // 2).max() < 0.6
        assert 0.3 < spreads(kernel)[1] < 10


def test_the_blur_is_that_of_the_values_or_of_the_light():
    scene, kernel = (0.8 * photo(60, 60) / 255).transpose(2, 0, 1).astype(np.float32), blurs.shake(7, seeded())
    inner, kinds = np.s_[:, *[slice(len(kernel) // 2, -(len(kernel) // 2))] * 2], set()
    for seed in range(12):
        shot = photograph(scene, kernel, "none", seeded(seed), rounded=False)
        if shot.sharp.max() > 0.9:  # sharpened into a highlight, which may have been brighter still
            continue
        expected = {
            "values": signal.convolve(shot.sharp, kernel[None], "valid"),
            "light": to_values(signal.convolve(to_light(shot.sharp), kernel[None], "valid")),
        }
        (kind,) = (name for name, image in expected.items() if np.allclose(image, shot.photo[inner], atol=1e-4))
        kinds.add(kind)
    assert kinds == {"values", "light"}


@pytest.mark.parametrize("noise", [name for name in NOISES if name != "none"])
def test_noise_leaves_the_brightness(noise):
    shots = [photograph(flat(0.5), SHARP, noise, seeded(seed), rounded=False, strength=0.3) for seed in range(10)]
    errors = np.array([shot.photo - shot.noiseless for shot in shots])
    assert errors.std(axis=(1, 2, 3)).min() > 0 and abs(errors.mean()) < 0.15 * errors.std()


@pytest.mark.parametrize(("noise", "low", "high"), [("white", -0.02, 0.02), ("raw", 0.2, 0.8), ("processed", 0.5, 1)])
def test_a_camera_correlates_its_noise_and_its_processing_more_so(noise, low, high):
    values = [neighbours_correlation(NOISES[noise](flat(0.5), seeded(seed)) - 0.5) for seed in range(10)]
    assert low < np.median(values) < high


def test_photon_noise_grows_with_the_light():
    dark, bright = (NOISES["photons"](flat(value), seeded()).var() for value in (0.2, 0.8))
    assert 2 < bright / dark < 4.2


def test_a_compressed_photo_is_what_its_file_holds():
    shot = photograph(scenes().draw(64, seeded(), "photo"), SHARP, "white", seeded(), quality=80)
    assert np.array_equal(np.rint(255 * shot.photo).transpose(1, 2, 0), Image.open(BytesIO(shot.jpeg)))


def test_each_kind_is_picked_as_often_as_its_share():
    random = seeded()
    picks = [pick({"a": 1, "b": 3, "c": 0}, random) for _ in range(2000)]
    assert picks.count("b") / 2000 == pytest.approx(0.75, abs=0.03) and "c" not in picks

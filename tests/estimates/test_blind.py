"""With no options: the kernel and the level that are found, against those that made the picture."""

import textwrap
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

import bpp
from bpp.estimates import choice
from bpp.images.matrices import write_matrix
from bpp.operators.kernels import named_kernel
from tests.helpers import camera, found, photo, psnr, random, shaky_path

pytestmark = pytest.mark.slow


def likeness(kernel, truth):
    """Their correlation at the best shift."""
    return signal.correlate(kernel, truth).max() / np.linalg.norm(kernel) / np.linalg.norm(truth)


def scene(side=256):
    return photo(side, side, top=20, left=100)


def test_shake_is_found_and_undone_and_its_saved_kernel_repeats_the_picture(cli):
    truth = shaky_path()
    blurred, clean = camera(scene(224).mean(axis=2), truth, 0.005)
    Image.fromarray(blurred).save("a.png")
    first = cli("--image", "a.png", "--save-kernel", "k.csv", "--max-sweeps", 3)
    assert "a.png: found camera shake of" in first.out
    assert likeness(np.loadtxt("k.csv", delimiter=","), truth) > 0.85
    assert first.images[0]["settings"]["noise_level"] > 0.005  # raised for the kernel's error
    restored = np.array(Image.open("restored/a.png"))
    assert psnr(restored, clean / 255) > psnr(blurred, clean / 255) + 3
    cli("--image", "a.png", "--kernel", "k.csv", "--max-sweeps", 3, "--output", "again.png")
    assert np.array_equal(Image.open("again.png"), restored)


@pytest.mark.xfail(strict=True, reason="the judge overrates this kernel's error, so the level is 0.0107")
def test_the_error_of_a_good_shake_kernel_does_not_double_the_noise_level():
    assert found(camera(scene(224).mean(axis=2), shaky_path(), 0.005)[0]).settings["noise_level"] < 0.01


def test_shake_can_be_asked_for_in_a_window():
    result = found(camera(scene(192), shaky_path(), 0.01)[0], kernel="shake:21")
    assert result.settings["kernel"] == "shake:21" and len(result.kernel) <= 21
    assert likeness(result.kernel, shaky_path()) > 0.8


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kernel": "shake:4"}, "from 5 to 255"),
        ({"kernel": "shake:big"}, "whole number"),
        ({"kernel": "shake:41"}, "too small"),
        ({"kernel": "shake", "task": "sr"}, "only for task deblur"),
    ],
)
def test_shake_that_cannot_be_looked_for(options, cause):
    with pytest.raises(bpp.InputError, match=cause):
        bpp.restore(photo(), **options)


@pytest.mark.parametrize(
    ("truth", "said"),
    [("disk:3", "defocus"), ("disk:5", "defocus"), ("gaussian:1.5", "Gaussian"), ("motion:11,120", "straight")],
)
def test_the_kind_and_size_of_a_blur(truth, said):
    result = found(camera(scene(), named_kernel(truth), 0.01)[0])
    sizes = [[float(part) for part in name.split(":")[1].split(",")] for name in (result.settings["kernel"], truth)]
    assert said in result.settings["remarks"][0]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.15)
    assert result.settings["noise_level"] == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("name", ["camera", "rocket", "motorcycle"])
def test_defocus_is_not_taken_for_softness_on_scenes_of_hard_edges(name):
    truth = named_kernel("disk:4")
    result = found(camera(photo(288, 288, name, 100, 150), truth, 0.01)[0])
    assert result.settings["kernel"].startswith("disk") and likeness(result.kernel, truth) > 0.97


@pytest.mark.parametrize("name", ["astronaut", "camera"])
def test_a_large_picture_with_a_soft_background_is_sized_by_its_sharp_part(name):
    grey = np.atleast_3d(photo(512, 512, name, 0, 0)).mean(axis=2)
    clean = np.pad(grey, ((0, 540), (0, 540)), mode="symmetric")
    clean[:, 260:] = ndimage.gaussian_filter(clean, 1.8)[:, 260:]
    kind, _, size = found(camera(clean, named_kernel("gaussian:1.6"), 0.01)[0]).settings["kernel"].partition(":")
    assert kind == "gaussian" and abs(float(size.split(",")[0]) - 1.6) < 0.16


@pytest.mark.parametrize(("kernel", "searched"), [("gaussian:1.6", False), ("motion:6,30", True)])
def test_shake_is_not_searched_for_where_a_softness_fits_closely(monkeypatch, kernel, searched):
    calls = []
    monkeypatch.setattr(choice, "find_shake", lambda *_: calls.append(1) or np.ones((1, 1)))
    result = found(camera(photo(512, 512, "astronaut", 0, 0).mean(axis=2), named_kernel(kernel), 0.01)[0])
    assert bool(calls) == searched and likeness(result.kernel, named_kernel(kernel)) > 0.85


def shaken_page(size):
    page, words = (
        Image.new("L", (288, 288), "white"),
        "Quick zebras vex a jumping dwarf, who boxes my five dozen glyphs. ",
    )
    text = textwrap.fill(words * 9, 576 // size)
    ImageDraw.Draw(page).multiline_text((4, 4), text, "black", ImageFont.load_default(size))
    return camera(np.array(page), shaky_path(), 0.003)


def test_a_shaken_white_page_is_restored():
    blurred, clean = shaken_page(30)
    restored = bpp.restore(blurred, max_sweeps=3).image
    assert psnr(restored, clean / 255) > psnr(blurred, clean / 255) + 3


@pytest.mark.parametrize(
    "size", [pytest.param(18, marks=pytest.mark.xfail(strict=True, reason="the searches fall short on small text")), 30]
)
def test_the_shake_of_a_white_page_is_found_as_exactly_as_a_photos(size):
    assert likeness(found(shaken_page(size)[0]).kernel, shaky_path()) > 0.85


def test_the_really_shaken_clock_is_found_to_be_shaken():
    assert "camera shake" in found(photo(300, 400, "clock", 0, 0)).settings["remarks"][0]


def test_a_smear_that_is_longer_than_the_judges_patches_show():
    truth = named_kernel("motion:41,25")
    assert likeness(found(camera(photo(360, 360, top=0, left=60), truth, 0.005, margin=24)[0]).kernel, truth) > 0.85


def test_a_shake_that_fills_its_window_is_said_to():
    picture = camera(scene(192), shaky_path(), 0.005)[0]
    narrow, wide = (found(picture, kernel=name).settings["warnings"] for name in ("shake:9", "shake:31"))
    assert "may be longer" in narrow[0] and not wide


def test_when_no_shake_is_found_it_is_not_advised_again_and_no_denoising_is_claimed():
    (line,) = found(np.full((64, 64), 100, np.uint8), kernel="shake").settings["warnings"]
    assert "nothing was changed" in line and "denoised" not in line and "--kernel shake" not in line


def test_the_softness_of_a_jpeg():
    file = BytesIO()
    Image.fromarray(camera(scene(), named_kernel("gaussian:1.5"), 0.01)[0]).save(file, "JPEG", quality=80)
    assert likeness(found(np.array(Image.open(file))).kernel, named_kernel("gaussian:1.5")) > 0.97


@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee", "brick"])
def test_a_sharp_photo_has_no_blur(name):
    result = found(photo(256, 256, name, 40, 100))
    assert result.kernel.size == 1 and "no blur was found" in result.settings["remarks"][0]


@pytest.mark.parametrize("radius", [24, 60])
def test_a_sharp_subject_on_a_soft_background_is_left(radius):
    background, clean = camera(scene(), named_kernel("disk:4"), 0.004)
    subject = np.hypot(*(np.indices(clean.shape[:2]) - 112)) < radius
    share = ndimage.gaussian_filter(subject.astype(float), 1.5)[..., None]
    assert found(np.rint(share * clean + (1 - share) * background).astype(np.uint8)).kernel.size == 1


def test_noise_alone_has_no_blur():
    assert found((0.5 + 0.05 * random(128, 128)).float().numpy()).kernel.size == 1


def test_shake_of_light_is_told_from_shake_of_stored_values_and_leaves_less_halo(cli):
    """The kernel is saved with an error, as a found one is."""
    clean, kernel = photo(192, 192, top=40, left=120) / 255, shaky_path()
    Image.fromarray(camera(255 * clean, kernel, 0.005)[0]).save("values.jpg", quality=95)
    light = ndimage.convolve(clean**2.2, kernel[..., None]) ** (1 / 2.2)
    Image.fromarray(camera(255 * light, np.ones((1, 1)), 0.005)[0]).save("light.jpg", quality=95)
    write_matrix(Path("k.csv"), kernel, 0.01)
    common = "--kernel", "k.csv", "--max-sweeps", 1
    assert "linear light" not in cli("--image", "values.jpg", *common).out
    assert "linear light" in cli("--image", "light.jpg", *common).out
    cli("--image", "light.jpg", *common, "--noise", "gaussian", "--output", "plain.png")
    corrected, plain = (psnr(Image.open(name), clean[16:-16, 16:-16]) for name in ("restored/light.png", "plain.png"))
    assert corrected > plain + 1


def blurred_light(kernel):
    """The photo, and its truth."""
    clean = photo(224, 224, top=40, left=120) / 255
    light = ndimage.convolve(clean**2.2, kernel[..., None]) ** (1 / 2.2)
    return camera(255 * light, np.ones((1, 1)), 0.003)[0], clean[16:-16, 16:-16]


def test_linear_light_is_found_for_a_named_blur_in_a_png_and_can_be_passed_back():
    picture, _ = blurred_light(named_kernel("disk:4"))
    first = bpp.restore(picture, max_sweeps=1)
    assert first.settings["estimated"] == ["noise_level", "kernel", "amount", "linear_light"]
    again = bpp.restore(picture, max_sweeps=1, **{name: first.settings[name] for name in first.settings["estimated"]})
    assert np.array_equal(again.image, first.image)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="the chooser is unsure of this plain defocus, so only a part of it is undone")
def test_a_plain_defocus_of_light_needs_no_estimate_of_the_amount():
    first = bpp.restore(blurred_light(named_kernel("disk:4"))[0], max_sweeps=1)
    assert first.settings["estimated"] == ["noise_level", "kernel", "linear_light"]


def test_a_given_kernel_is_undone_in_linear_light_only_on_request():
    picture, clean = blurred_light(shaky_path())
    plain, asked = (bpp.restore(picture, kernel=shaky_path(), max_sweeps=1, linear_light=flag) for flag in (None, True))
    assert not plain.settings["linear_light"] and psnr(asked.image, clean) > psnr(plain.image, clean) + 2
    with pytest.raises(bpp.InputError, match="linear_light is for deblurring"):
        bpp.restore(picture, task="sr", linear_light=True)


@pytest.mark.parametrize(("bar", "warned"), [(0.5, False), (1.0, True)])
def test_a_blur_that_the_judge_is_unsure_of_is_warned_of(monkeypatch, bar, warned):
    monkeypatch.setattr(choice, "_BEYOND_DOUBT", bar)
    lines = found(camera(scene(160), named_kernel("disk:3"), 0.01)[0]).settings["warnings"]
    assert any("is uncertain" in line for line in lines) == warned

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import bpp
from bpp.estimates.highlights import with_whole_highlights
from bpp.estimates.hot_pixels import mend_hot_pixels
from bpp.operators.kernels import named_kernel
from tests.helpers import camera, found, photo, psnr, shaky_path

pytestmark = pytest.mark.slow


def test_hot_and_dead_pixels_are_treated_as_missing():
    blurred, clean = camera(photo(128, 128, "camera", 80, 180) * 0.6 + 50, named_kernel("gaussian:1.5"), 0.01)
    spotted, draw = blurred.copy(), np.random.default_rng(0)
    spotted[*draw.integers(2, 94, (2, 20))] = np.repeat([255, 0], [15, 5])
    with_them, without = (bpp.restore(picture, max_sweeps=3) for picture in (spotted, blurred))
    assert "20 hot or dead pixels" in with_them.settings["remarks"][0]
    assert psnr(with_them.image, clean / 255) > psnr(without.image, clean / 255) - 0.3
    assert not any("hot" in line for line in found(spotted, noise="gaussian").settings["remarks"])


@pytest.mark.parametrize("name", ["astronaut", "camera", "hubble_deep_field"])
def test_stars_and_fine_detail_are_not_hot_pixels(name):
    picture = torch.from_numpy(np.atleast_3d(photo(400, 400, name, 0, 0)) / 255).permute(2, 0, 1)
    assert mend_hot_pixels(picture)[1] is None


def test_the_dots_of_pixel_sharp_letters_stay_and_dead_pixels_on_the_bare_page_go():
    page = np.ones((96, 96), np.float32)
    page[20:26, 10:80:7] = page[17, 10:80:7] = 0  # a row of i's
    page[40:90:5, 10:90:5] = 0
    picture = torch.from_numpy(page)[None]
    dots = mend_hot_pixels(picture, among_detail=True)[1][0]
    mended, hot = mend_hot_pixels(picture)
    assert dots[17].sum() == 10 and not hot[0, :30].any()
    assert torch.equal(mended[0, :30], picture[0, :30]) and mended[0, 30:].eq(1).all()


@pytest.mark.parametrize("kind", ["border", "bars", "stamp", "caption"])
def test_what_was_laid_over_a_soft_photo_neither_misleads_nor_rings(kind):
    blurred, clean = camera(photo(192, 192, top=40, left=130), named_kernel("gaussian:1.5"), 0.01)
    image = Image.fromarray(blurred)
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(16)
    if kind == "border":
        pen.rectangle((0, 0, 159, 159), outline="white", width=8)
    elif kind == "bars":
        pen.rectangle((-20, 0, 180, 159), outline="black", width=15)
    elif kind == "stamp":
        pen.text((80, 138), "'98 12 24", "orangered", font)
    else:
        pen.rectangle((0, 136, 160, 160), "white")
        pen.text((6, 138), "Before the launch", "black", font)
    marked = np.array(image)
    drawn = (marked != blurred).any(axis=2)
    result = bpp.restore(marked, max_sweeps=2)
    assert float(result.settings["kernel"].removeprefix("gaussian:")) == pytest.approx(1.5, rel=0.2)
    assert "left as it is" in result.settings["remarks"][-1]
    assert psnr(result.image[drawn], marked[drawn]) > 45
    assert psnr(result.image[~drawn], clean[~drawn]) > psnr(blurred[~drawn], clean[~drawn]) + 1


def test_burnt_out_lamps_neither_mislead_nor_ring():
    night = 0.6 * photo(256, 256, top=20, left=100).mean(axis=2)
    lamps = np.zeros_like(night, bool)
    lamps[[60, 120, 190], [200, 50, 150]] = True
    blurred, clean = camera(np.where(ndimage.binary_dilation(lamps, iterations=3), 5000, night), shaky_path(), 0.005)
    result = bpp.restore(blurred, max_sweeps=3)
    assert "camera shake" in result.settings["remarks"][0] and "burnt out" in result.settings["remarks"][-1]
    distance = ndimage.distance_transform_edt(blurred < 255)
    for part, gain in ((distance > 20, 3), ((distance > 3) & (distance <= 20), 0)):
        assert psnr(result.image[part], clean[part] / 255) > psnr(blurred[part], clean[part] / 255) + gain


def test_specks_in_a_clipped_area_count_as_clipped_and_other_bright_pixels_do_not():
    row = torch.tensor([[[0.5, 1, 0.95, 1, 0.8, 0.5, 0.5, 0.95]]])
    assert with_whole_highlights(row).ravel().tolist() == pytest.approx([0.5, 1, 1, 1, 0.8, 0.5, 0.5, 0.95])


def test_a_screenshot_comes_back_as_it_is():
    page = Image.new("RGB", (128, 96), (250, 250, 240))
    ImageDraw.Draw(page).multiline_text((4, 4), "File  Edit  View\nOpen recent\nExport as PNG", "navy")
    result = bpp.restore(np.array(page))
    assert np.array_equal(result.image, page) and "nothing was changed" in result.settings["remarks"][0]


def test_strong_noise_around_white_areas_is_not_taken_for_lamps():
    scene = photo(160, 160).copy()
    scene[:, np.arange(160) % 32 < 16] = 255
    blurred, _ = camera(scene, named_kernel("disk:4"), 0.05)
    result = bpp.restore(blurred, kernel="disk:4", max_sweeps=1)
    assert not any("burnt out" in remark for remark in result.settings["remarks"])

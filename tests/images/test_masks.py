from pathlib import Path

import numpy as np
import pytest

import bpp
from bpp.restoration.load_inputs import missing_pixels
from tests.helpers import photo, save

HOLE = np.zeros((32, 32), bool)
HOLE[10:13] = True


def drawn(mark, background, dtype=np.uint8):
    return np.where(HOLE[..., None], mark, background).astype(dtype).squeeze()


@pytest.mark.parametrize(
    ("mask", "plain"),
    [
        (drawn(255, 0), True),
        (drawn(1, 0), True),
        (drawn(255, 0, np.uint16), True),
        (drawn(4095, 0, np.uint16), False),
        (drawn(3, 0), False),
        (drawn((255, 0, 0), 0), False),
        (drawn((0, 0, 255), 255), False),
        (drawn(255, (0, 0, 140)), False),
        (drawn((200, 160, 150), 0), True),
        (drawn((255,) * 4, 0), True),
        (drawn((0, 0, 0, 255), 0), False),
        (drawn((255, 0, 0, 128), 0), False),
        (drawn((255,) * 4, (255, 255, 255, 0)), False),
        (np.dstack([photo(32, 32), drawn(0, 255)]), False),
    ],
)
@pytest.mark.parametrize("strip", [64, 10**6])
def test_masks_as_people_draw_them(monkeypatch, strip, mask, plain):
    monkeypatch.setattr("bpp.runtime.storage.STRIP", strip)
    marked, remark = missing_pixels(str(save(Path("m.png"), mask)))
    assert np.array_equal(marked, HOLE)
    assert (remark == "") == plain


@pytest.mark.parametrize(
    ("mask", "cause"),
    [(drawn(0, 0), "marks nothing"), (drawn(0, (0, 0, 0, 0)), "marks nothing"), (photo(32, 32), "a colour picture")],
)
def test_a_mask_that_marks_nothing_or_is_a_photo_is_refused(mask, cause):
    with pytest.raises(bpp.InputError, match=cause):
        bpp.restore(photo(32, 32), task="inpaint", mask=save(Path("m.png"), mask))


def test_an_array_that_marks_nothing_is_taken_with_a_warning():
    with pytest.warns(bpp.RestorationWarning, match="marks nothing"):
        result = bpp.restore(photo(32, 32), task="inpaint", mask=np.zeros_like(HOLE), max_sweeps=1)
    assert np.abs(result.image.astype(float) - photo(32, 32)).mean() < 3

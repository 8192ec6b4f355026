"""Each format keeps what its row says, and whatever else is lost gets a line or a refusal."""

import struct
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, PngImagePlugin

import bpp
from bpp.images.formats import FORMATS, Carried
from bpp.images.losses import carried
from bpp.images.picture import Picture
from bpp.images.read import read_stack
from bpp.images.write import write_picture
from tests.helpers import ROOT, photo, psnr, save

WRITTEN = [kind for kind in FORMATS if kind.depths != ()]
QUICK = ("--task", "denoise", "--max-sweeps", 0)


def exif(note=0):
    tags = Image.Exif()
    tags[271] = "Maker"
    if note:
        tags.get_ifd(0x8769)[37500] = bytes(note)
    return tags.tobytes()


def carrying(item, kind):
    pixels = photo(8, 8).astype(kind.depths[-1] if kind.depths else np.float32)
    fields = {
        Carried.ALPHA: {"alpha": pixels[..., 0]},
        Carried.PLANES: {"pixels": np.stack([pixels] * 2), "axes": "ZYXS"},
        Carried.MISSING: {"pixels": np.where(np.eye(8)[..., None], np.float32(np.nan), pixels)},
        Carried.PROFILE: {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()},
        Carried.COLOUR_CODES: {"chunks": ((b"gAMA", struct.pack(">I", 100000)),)},
        Carried.RESOLUTION: {"dpi": (300, 300)},
        Carried.CREDITS: {"exif": exif()},
        Carried.EXIF: {"exif": exif(note=10)},
        Carried.XMP: {"xmp": b"<x:xmpmeta/>"},
        Carried.COMMENT: {"comment": b"hello"},
        Carried.TEXTS: {"chunks": ((b"tEXt", b"Title\0hello"),)},
    }
    return replace(Picture(pixels), **fields[item])


@pytest.mark.parametrize(("kind", "item"), [(k, item) for k in WRITTEN for item in k.holds], ids=lambda v: v.name)
def test_a_format_keeps_what_it_declares(kind, item):
    path, picture = Path("a" + kind.endings[0]), carrying(item, kind)
    assert item in carried(picture)
    write_picture(path, picture)
    again = read_stack(path)
    if (kind.name, item) == ("NPY", Carried.ALPHA):  # it holds the band, and has no way to name it
        assert np.array_equal(again.pixels[..., 3], picture.alpha)
    else:
        assert item in carried(again)


@given(st.sampled_from(WRITTEN), st.data())
def test_what_is_written_is_read_back(kind, data):
    dtype = np.dtype(data.draw(st.sampled_from(kind.depths or ["u1", "i1", "u2", "i2", "f4"])))
    planes = data.draw(st.sampled_from([(), (2,), (5, 2)])) if Carried.PLANES in kind.holds else ()
    shape = (*planes, data.draw(st.integers(5, 20)), data.draw(st.integers(5, 20)), data.draw(st.sampled_from([1, 3])))
    values = np.random.default_rng(data.draw(st.integers(0, 99))).random(shape)
    if kind.name == "JPEG":
        values = np.broadcast_to(values[:1, :1], shape)
    limits = np.iinfo(dtype) if dtype.kind != "f" else np.iinfo(np.int32)
    pixels = (limits.min + values * (limits.max - limits.min)).astype(dtype)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a" + kind.endings[0])
        write_picture(path, Picture(pixels, axes="ZC"[: len(planes)] + "YXS"))
        again = read_stack(path)
    if kind.name == "JPEG":
        assert psnr(again.pixels, pixels) > 40
    elif kind.name == "FITS":  # its colours are planes
        assert np.array_equal(again.stored().squeeze(), np.moveaxis(pixels, -1, -3).squeeze())
    else:  # WebP has no grey
        assert np.allclose(again.pixels, pixels, rtol=1e-7, atol=0) and again.pixels.dtype.kind == dtype.kind


def test_the_manuals_table_of_formats_is_the_codes():
    page = (ROOT / "docs" / "files.md").read_text("utf-8")
    table = page.partition("| Format | Endings | Written as | Keeps |\n|---|---|---|---|\n")[2].partition("\n\n")[0]
    for kind, row in zip(FORMATS, table.splitlines(), strict=True):
        written = "any type" if kind.depths is None else ", ".join(kind.depths) or "not written"
        keeps = ", ".join(item for item in Carried if item in kind.holds) if kind.depths != () else "–"
        assert row == f"| {kind.name} | {' '.join(kind.endings)} | {written} | {keeps} |"


@pytest.mark.parametrize("depth", [np.uint8, np.uint16])
def test_a_pngs_colour_chunks_are_kept_and_other_formats_say_that_they_lose_them(cli, depth):
    chunks, info = {b"gAMA": struct.pack(">I", 100000), b"cICP": bytes([9, 16, 0, 1])}, PngImagePlugin.PngInfo()
    for chunk in chunks.items():
        info.add(*chunk)
    save(Path("a.png"), photo(16, 16)[..., 0].astype(depth), pnginfo=info)
    assert cli("--image", "a.png", *QUICK).err == ""
    assert all(name + body in Path("restored/a.png").read_bytes() for name, body in chunks.items())
    result = cli("--image", "a.png", "--output", "a.tif", *QUICK)
    line = "a.tif cannot hold its gamma and primaries; .png can"
    assert (result.status, (result.out + result.err).count(line), result.images[0]["settings"]["warnings"]) == (
        0,
        1,
        [line],
    )


def test_lost_depth_is_said_before_any_work(cli, monkeypatch):
    monkeypatch.setattr("bpp.restoration.stack.Stack.restore", None)
    save(Path("a.png"), photo(16, 16)[..., 0].astype(np.uint16) * 257)
    assert cli("--image", "a.png", "--output", "a.jpg").err.startswith(
        "warning: a.png: a.jpg holds uint8 and not uint16"
    )


@pytest.mark.parametrize("values", [lambda x: x + 0.8, lambda x: x - 0.5, lambda x: (3e4 * (x - 0.6)).astype(np.int16)])
def test_values_that_would_be_cut_off_are_refused_and_noise_is_not(cli, values):
    scene = photo(32, 32, "camera", 100, 220).astype(np.float32) / 255
    tifffile.imwrite("a.tif", values(scene / scene.max()))
    result = cli("--image", "a.tif", "--output", "a.png", *QUICK)
    assert (result.status, Path("a.png").exists()) == (1, False)
    assert "would cut off" in result.err and "use .tif" in result.err
    np.save("noisy.npy", scene + np.random.default_rng(0).normal(0, 0.15, scene.shape))
    assert cli("--image", "noisy.npy", "--output", "a.png", *QUICK).status == 0


@pytest.mark.parametrize(("dtype", "said"), [("float64", True), ("int32", True), ("float32", False)])
def test_a_type_that_is_narrowed_gets_a_line(cli, dtype, said):
    tifffile.imwrite("a.tif", photo(16, 16)[..., 0].astype(dtype))
    result = cli("--image", "a.tif", *QUICK)
    assert (tifffile.imread("restored/a.tif").dtype, f"{dtype} values are restored as" in result.err) == ("f4", said)


def test_exif_too_large_for_a_jpeg_is_left_out_with_a_line(cli):
    save(Path("a.png"), photo(16, 16), exif=exif(note=70_000))
    result = cli("--image", "a.png", "--output", "a.jpg", *QUICK)
    assert (result.status, Image.open("a.jpg").size) == (0, (16, 16))
    assert "EXIF camera data, which is too large for it; .png or .webp can" in result.err


def test_python_hears_of_a_sharpened_peak_that_its_type_cuts_off():
    kernel = bpp.Settings(kernel="gaussian:1.5").blur.kernel
    bead = np.random.default_rng(0).poisson(np.pad(50_000 * kernel / kernel.max(), 16) + 100).astype(np.uint16)
    with pytest.warns(bpp.RestorationWarning, match="beyond what uint16 holds"):
        bpp.restore(bead, kernel=kernel, gain=1, offset=0, read_noise=0, max_sweeps=1)


def test_python_hears_when_no_blur_is_found():
    with pytest.warns(bpp.RestorationWarning, match="no blur was found"):
        bpp.restore(photo(24, 24), max_sweeps=0)

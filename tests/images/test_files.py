import os
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from bpp import InputError
from bpp.images.read import read_picture, read_stack
from bpp.images.write import depth_for, write_picture
from tests.helpers import ROOT, photo, psnr, save


def write(target, values, picture):
    dtype, white = depth_for(Path(target), picture, picture.data_range())
    write_picture(Path(target), picture.with_floats(values, white, dtype))


def copy(source, target):
    picture = read_stack(Path(source))
    write(target, picture.floats(picture.data_range()), picture)
    return picture


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("ending", "dtype"),
    [("png", "u1"), ("png", "u2"), ("tif", "u1"), ("tif", "u2"), ("tif", "i2"), ("tif", "f4"), ("npy", "f4")],
)
def test_depth_channels_and_alpha_come_back_exactly(ending, dtype, channels):
    values = np.random.default_rng(0).random((5, 7, channels)).squeeze()
    array = (values * 1.2 - 0.1 if dtype == "f4" else values * np.iinfo(dtype).max).astype(dtype)
    layout = {
        "photometric": "rgb" if channels > 2 else "minisblack",
        "planarconfig": "contig" if channels > 1 else None,
    }
    write, read = {
        "png": (imagecodecs.imwrite, imagecodecs.imread),
        "tif": (lambda path, array: tifffile.imwrite(path, array, **layout), tifffile.imread),
        "npy": (np.save, np.load),
    }[ending]
    write(f"in.{ending}", array)
    says_alpha = (ending, channels) in (("png", 2), ("png", 4), ("tif", 4))
    assert (copy(f"in.{ending}", f"out.{ending}").alpha is not None) == says_alpha
    assert read(f"out.{ending}").dtype == array.dtype
    assert np.array_equal(read(f"out.{ending}"), array)


def test_integers_are_scaled_by_their_type_and_counts_by_their_content():
    assert read_picture(save(Path("dark.png"), np.full((4, 4), 200, np.uint16))).data_range() == 65535
    np.save("counts.npy", photo() * 40.0)
    assert copy("counts.npy", "out.npy").data_range() == pytest.approx(photo().max() * 40.0, rel=0.02)
    assert np.allclose(np.load("out.npy"), photo() * 40.0, rtol=1e-6)
    np.save("outliers.npy", photo() / 255 + 0.01 * np.random.default_rng(0).standard_cauchy((64, 64, 3)))
    assert read_picture(Path("outliers.npy")).data_range() == 1


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("RGB", {"format": "JPEG", "progressive": True}),
        ("CMYK", {"format": "JPEG"}),
        ("CMYK", {"format": "TIFF"}),
        ("RGB", {"format": "WEBP"}),
        ("RGB", {"format": "BMP"}),
        ("RGB", {"format": "TIFF", "compression": "tiff_lzw"}),
        ("P", {"format": "PNG"}),
        ("P", {"format": "TIFF"}),
        ("1", {"format": "PNG"}),
        ("1", {"format": "TIFF", "compression": "group4"}),
    ],
)
def test_formats_are_read_by_content(mode, options):
    Image.fromarray(photo()).convert(mode).save("wrong.NPY", **options)
    picture = read_picture(Path("wrong.NPY"))
    assert np.array_equal(picture.pixels.squeeze(), Image.open("wrong.NPY").convert("L" if mode == "1" else "RGB"))
    assert (picture.compression_noise > 0) == (options["format"] in ("JPEG", "WEBP"))


def test_deep_cmyk_keeps_its_depth():
    inks = np.dstack([photo(), photo()[..., 0] // 2])
    tifffile.imwrite("deep.tif", inks.astype(np.uint16) * 257, photometric="separated")
    expected = Image.frombytes("CMYK", (64, 64), inks.tobytes()).convert("RGB")
    assert np.abs(read_picture(Path("deep.tif")).pixels / 257 - expected).max() <= 1


def test_cmyk_keeps_its_alpha():
    inks, alpha = np.dstack([photo(), photo()[..., 0] // 2]), photo()[..., 1]
    tifffile.imwrite("a.tif", np.dstack([inks, alpha]), photometric="separated", extrasamples=["unassalpha"])
    picture = read_picture(Path("a.tif"))
    assert np.array_equal(picture.pixels, Image.frombytes("CMYK", (64, 64), inks.tobytes()).convert("RGB"))
    assert np.array_equal(picture.alpha, alpha)


def test_planar_and_white_is_zero_tiff():
    tifffile.imwrite("planar.tif", photo().transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    assert np.array_equal(read_picture(Path("planar.tif")).pixels, photo())
    tifffile.imwrite("negative.tif", photo()[..., 0], photometric="miniswhite")
    assert np.array_equal(read_picture(Path("negative.tif")).pixels, 255 - photo()[..., :1])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("ending", ["png", "tif"])
def test_the_output_displays_as_the_input_does(orientation, ending):
    exif = Image.Exif()
    exif[274] = orientation
    shown = ImageOps.exif_transpose(Image.open(save(Path("shown.png"), photo(6, 9), exif=exif)))
    picture = copy(save(Path(f"in.{ending}"), photo(6, 9), exif=exif), "out.png")
    assert np.array_equal(picture.pixels, shown)
    assert np.array_equal(ImageOps.exif_transpose(Image.open("out.png")), shown)


@pytest.mark.parametrize(("orientation", "dpi"), [(3, (100, 300)), (6, (300, 100))])
def test_the_resolution_turns_with_the_picture(orientation, dpi):
    exif = Image.Exif()
    exif[274] = orientation
    copy(save(Path("in.png"), photo(6, 9), exif=exif, dpi=(100, 300)), "out.png")
    assert Image.open("out.png").info["dpi"] == pytest.approx(dpi, abs=0.1)


@pytest.mark.parametrize(
    ("target", "deep"), [("a.png", False), ("a.png", True), ("a.jpg", False), ("a.tif", False), ("a.webp", False)]
)
def test_profile_resolution_and_exif_are_kept(target, deep):
    profile, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif[271] = "Maker"
    exif.get_ifd(0x8769)[36867] = "2020:01:02 03:04:05"
    array = photo()[..., 0].astype(np.uint16) * 257 if deep else photo()
    copy(save(Path("in.png"), array, icc_profile=profile, dpi=(300, 150), exif=exif), target)
    with Image.open(target) as image:
        assert (image.info["icc_profile"], image.getexif()[271]) == (profile, "Maker")
        assert target == "a.tif" or image.getexif().get_ifd(0x8769)[36867] == "2020:01:02 03:04:05"
        assert target == "a.webp" or image.info["dpi"] == pytest.approx((300, 150), abs=0.1)
        assert np.array_equal(image, array) or (target == "a.jpg" and psnr(image, array) > 38)


def test_palette_transparency_becomes_alpha_and_follows_a_change_of_size():
    image = Image.fromarray(np.repeat([[0] * 4 + [1] * 4], 8, axis=0).astype(np.uint8)).convert("P")
    image.save("in.png", transparency=0)
    write("out.png", np.zeros((3, 16, 16), np.float32), read_picture(Path("in.png")))
    assert np.array(Image.open("out.png"))[0, [0, 6, 9, 15], 3].tolist() == [0, 0, 255, 255]


def huge_header(path):
    data = bytearray(save(path, photo(), format="PNG").read_bytes())
    data[16:24] = struct.pack(">II", 30000, 30000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)


def npy(array):
    def write(path):
        with path.open("wb") as file:
            np.save(file, array)

    return write


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (Path.touch, "empty"),
        (lambda path: path.write_text("words"), "not a picture"),
        (lambda path: os.truncate(save(path, photo(), format="PNG"), 2000), "truncated"),
        (lambda path: os.truncate(save(path, photo(), format="JPEG"), 900), "truncated"),
        (lambda path: os.truncate(save(path, photo(), format="TIFF"), 2000), "truncated"),
        (lambda path: tifffile.imwrite(path, np.zeros((5, 8, 8), np.uint8)), "5 pages"),
        (
            lambda path: save(path, photo(), format="GIF", save_all=True, append_images=[Image.new("RGB", (64, 64))]),
            "2 frames",
        ),
        (npy(np.zeros((8, 8, 7))), "7 channels"),
        (npy(np.zeros(8)), "not H×W"),
        (npy(np.array([[0.0, np.inf]])), "NaN or infinity"),
        (huge_header, "30000×30000, over the limit of 400"),
    ],
)
def test_unusable_files_are_refused_by_name(make, cause):
    make(Path("bad.img"))
    with pytest.raises(InputError, match=f"bad.img: .*{cause}"):
        read_picture(Path("bad.img"))


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    picture = read_picture(save(Path("a.png"), photo()))

    def full_disk(image, file, *args, **kwargs):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Image.Image, "save", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write("a.png", picture.floats(255), picture)
    assert os.listdir() == ["a.png"]
    assert np.array_equal(Image.open("a.png"), photo())


WITHOUT_CODECS = """
import sys
sys.modules.update(dict.fromkeys(["imagecodecs", "pillow_heif"]))
from bpp.cli.restore import main
sys.exit(main(["--image", "in", "--task", "denoise", "--log-dir", "none"]))
"""


@pytest.mark.slow
def test_npy_png_and_tiff_need_neither_imagecodecs_nor_the_heic_library():
    grey = photo(16, 16, "camera").astype(np.uint16) * 257
    save(Path("in/colour.png"), photo(16, 16))
    save(Path("in/deep-grey.png"), grey)
    np.save("in/a.npy", grey / 65535)
    tifffile.imwrite("in/zip.tif", grey, compression="zlib", predictor=True)
    tifffile.imwrite("in/needs-lzw.tif", grey, compression="lzw")
    imagecodecs.imwrite("in/needs-deep-colour.png", np.dstack([grey] * 3))
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", WITHOUT_CODECS], capture_output=True, text=True, env=environment)
    assert sorted(os.listdir("restored")) == ["a.npy", "colour.png", "deep-grey.png", "zip.tif"], done.stderr
    for name in ("needs-lzw.tif", "needs-deep-colour.png"):
        assert f"{name}: it needs the library imagecodecs" in done.stderr

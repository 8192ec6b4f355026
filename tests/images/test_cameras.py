"""What phones, cameras and converters write, at its own depth."""

import struct
import sys
import zlib
from io import BytesIO
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms

from bpp import InputError
from bpp.images.read import read_picture
from tests.helpers import photo, psnr

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def deep(bits, channels=3):
    return np.random.default_rng(0).integers(0, 2**bits, (16, 24, channels)).astype(np.uint16).squeeze()


def netpbm(values, bits, plain=False):
    kind = (2 if values.ndim == 2 else 3) + 3 * (not plain)
    body = " ".join(map(str, values.ravel())).encode() if plain else values.astype(">u2").tobytes()
    return f"P{kind}\n# made by a test\n24 16\n{2**bits - 1}\n".encode() + body


ENCODERS = {
    "ppm": netpbm,
    "plain ppm": lambda values, bits: netpbm(values, bits, plain=True),
    "jp2": lambda values, bits: imagecodecs.jpeg2k_encode(values, 0, codecformat="jp2", bitspersample=bits),
    "j2k": lambda values, bits: imagecodecs.jpeg2k_encode(values, 0, codecformat="j2k", bitspersample=bits),
    "avif": lambda values, bits: imagecodecs.avif_encode(values, 100, bitspersample=bits, speed=10),
}


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("kind", "bits"), [(k, b) for k in ENCODERS for b in (10, 12, 16) if (k, b) != ("avif", 16)])
def test_deep_files_keep_every_bit(kind, bits, channels):
    Path("a").write_bytes(ENCODERS[kind](deep(bits, channels), bits))
    pixels = read_picture(Path("a")).pixels.squeeze()
    assert pixels.dtype == np.uint16
    assert np.array_equal(np.rint(pixels * ((2**bits - 1) / 65535)), deep(bits, channels))


def test_a_depth_that_only_pillow_reads_is_cut_with_a_line():
    Image.fromarray(photo()).save("a.sgi", bpc=2)
    assert "8 of its 16 bits" in read_picture(Path("a.sgi")).remarks[0]


@pytest.mark.parametrize("bits", [8, 10])
def test_heic_is_upright_with_its_depth_and_profile(bits):
    stored, exif = photo(64, 96), Image.Exif()
    exif.update({274: 6, 271: "Maker"})
    mode, data = ("RGB", stored) if bits == 8 else ("RGB;16", stored.astype(np.uint16) * 257)
    pillow_heif.encode(mode, (96, 64), data.tobytes(), "a", quality=95, exif=exif.tobytes(), icc_profile=PROFILE)
    picture = read_picture(Path("a"))
    assert (picture.pixels.itemsize, picture.icc_profile) == (1 + (bits > 8), PROFILE)
    assert psnr(picture.pixels / picture.data_range(), np.rot90(stored, -1)) > 35
    exif.load(picture.exif)
    assert dict(exif) == {271: "Maker"}


def test_a_damaged_heic_is_called_that():
    Path("a.heic").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic" + bytes(400))
    with pytest.raises(InputError, match="damaged HEIC"):
        read_picture(Path("a.heic"))


def test_an_hdr_avifs_colour_codes_reach_the_png(cli):
    Path("a.avif").write_bytes(imagecodecs.avif_encode(deep(10), 90, bitspersample=10, primaries=9, transfer=16))
    assert cli("--image", "a.avif", "--task", "denoise", "--max-sweeps", 0).status == 0
    assert b"cICP\x09\x10\x00\x01" in Path("restored/a.png").read_bytes()


def dng(path):
    """A grey scene behind a colour filter, after a thumbnail."""
    linear = (photo(96, 128, "camera") / 255) ** 2.2
    matrix = [
        part for value in (3.24, -1.54, -0.5, -0.97, 1.88, 0.04, 0.06, -0.2, 1.06) for part in (int(100 * value), 100)
    ]
    camera = [(50706, "B", 4, (1, 4, 0, 0)), (50721, "2i", 9, matrix), (50728, "2I", 3, (1, 1) * 3), (271, "s", 0, "A")]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "H", 1, 4095)]
    with tifffile.TiffWriter(path) as file:
        file.write(photo(12, 16), subfiletype=1, subifds=1, metadata=None, extratags=camera)
        file.write((4095 * linear).astype(np.uint16), photometric="cfa", metadata=None, extratags=sensor)
    return path


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_raw_is_developed_to_16_bits_with_a_line(name):
    picture = read_picture(dng(Path(name)))
    assert (picture.pixels.shape, picture.pixels.dtype) == ((96, 128, 3), np.uint16)
    assert np.corrcoef(picture.pixels[..., 1].ravel(), photo(96, 128, "camera").ravel())[0, 1] > 0.98
    assert "developed" in picture.remarks[0]


def test_without_rawpy_the_message_gives_the_line_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "rawpy", None)
    monkeypatch.delitem(sys.modules, "bpp.images.formats.raw", raising=False)
    with pytest.raises(InputError, match=r"pip install .*\[raw\]"):
        read_picture(dng(Path("a.dng")))


@pytest.mark.parametrize("subifds", [0, 1])
def test_a_tiffs_thumbnail_is_never_the_picture(subifds):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(photo()[::4, ::4], subfiletype=1, subifds=subifds, metadata=None)
        file.write(photo(), metadata=None)
    assert np.array_equal(read_picture(Path("a.tif")).pixels, photo())


@pytest.mark.parametrize(("bits", "samples"), [(1, 1), (2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_a_colour_key_becomes_alpha_at_any_depth(bits, samples):
    row = b"\0" + b"\xff" * bits * samples + bytes(bits * samples)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 16, 4, bits, samples - 1, 0, 0, 0),
        b"tRNS": struct.pack(">H", 2**bits - 1) * samples,
        b"IDAT": zlib.compress(row * 4),
        b"IEND": b"",
    }
    file = BytesIO()
    for name, body in chunks.items():
        file.write(struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body)))
    Path("a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + file.getvalue())
    picture = read_picture(Path("a.png"))
    assert (picture.alpha == 0).tolist() == [[True] * 8 + [False] * 8] * 4
    assert picture.pixels[0, 0, 0] == picture.data_range()


def test_heic_is_decoded_by_a_libheif_later_than_the_one_with_the_known_overflow():
    from bpp.images.formats.heif import pillow_heif as decoder

    assert "pi_heif" not in sys.modules
    assert tuple(map(int, decoder.libheif_version().split(".")[:3])) > (1, 23, 0)

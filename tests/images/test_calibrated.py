"""ImageJ, OME, GeoTIFF and FITS files, read back by tifffile and astropy."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from bpp.images.read import read_stack

UNCHANGED = ("--task", "denoise", "--max-sweeps", 0, "--final-denoise", "false", "--noise", "gaussian")
ENLARGED = ("--task", "sr", "--max-sweeps", 0, "--final-denoise", "false", "--noise", "gaussian")
VALUES = np.random.default_rng(0).integers(1, 4000, (2, 3, 2, 16, 24)).astype(np.uint16)


@pytest.mark.parametrize(("arguments", "zoom"), [(UNCHANGED, 1), (ENLARGED, 2)])
def test_imagej_keeps_its_axes_spacing_and_lookup_tables(cli, arguments, zoom):
    luts = [np.tile(np.arange(256, dtype=np.uint8), (3, 1))] * 2
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "finterval": 2.5, "LUTs": luts, "Info": "Kanal grün"}
    tifffile.imwrite("a.tif", VALUES, imagej=True, resolution=(8, 8), metadata=metadata)
    assert cli("--image", "a.tif", *arguments).status == 0
    with tifffile.TiffFile("a.tif") as given, tifffile.TiffFile("restored/a.tif") as written:
        np.testing.assert_equal(written.imagej_metadata, given.imagej_metadata)
        assert (written.series[0].axes, written.series[0].shape) == ("TZCYX", (2, 3, 2, 16 * zoom, 24 * zoom))
        assert written.pages.first.resolution == (8 * zoom, 8 * zoom)
        assert zoom > 1 or np.array_equal(written.asarray(), VALUES)


@pytest.mark.parametrize(("arguments", "zoom"), [(UNCHANGED, 1), (ENLARGED, 2)])
def test_ome_keeps_its_pixel_size_and_channel_names(cli, arguments, zoom):
    sizes = {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 1.5}
    metadata = {"axes": "TZCYX", "Channel": {"Name": ["DAPI", "<µ>"]}, **sizes}
    tifffile.imwrite("a.ome.tif", VALUES, photometric="minisblack", metadata=metadata)
    assert cli("--image", "a.ome.tif", *arguments).status == 0
    with tifffile.TiffFile("restored/a.ome.tif") as written:
        pixels = tifffile.xml2dict(written.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (written.series[0].axes, written.series[0].shape) == ("TZCYX", (2, 3, 2, 16 * zoom, 24 * zoom))
        assert zoom > 1 or np.array_equal(written.asarray(), VALUES)
    assert [pixels[key] for key in sizes] == [0.2 / zoom, 0.2 / zoom, 1.5]
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "<µ>"]


def spot():
    return 100 + 5000 * np.exp(-(np.hypot(*(np.indices((32, 40)).T - (12.3, 25.6)).T) ** 2) / 12)


def centre(picture):
    """Column and row."""
    return np.array(ndimage.center_of_mass((np.nan_to_num(picture.astype(float)) - 400).clip(0)))[::-1]


@pytest.mark.parametrize("arguments", [UNCHANGED, ENLARGED, (*ENLARGED, "--kernel", "gaussian:1")])
def test_a_spot_keeps_its_place_on_the_ground_and_no_data_stays_marked(cli, arguments):
    values = spot().astype(np.int16)
    values[:4, :5] = -9999
    keys = (1, 1, 0, 2, 1025, 0, 1, 1, 3072, 0, 1, 32618)
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (34735, "H", 12, keys)]
    tifffile.imwrite("a.tif", values, extratags=[*tags, (42113, "s", 0, "-9999")], metadata=None)
    assert cli("--image", "a.tif", *arguments).status == 0
    with tifffile.TiffFile("restored/a.tif") as written:
        geo, restored, no_data = written.geotiff_metadata, written.asarray(), written.pages.first.nodata
    tie, zoom = np.array(geo["ModelTiepoint"]), len(restored) // 32
    place = tie[3:5] + (centre(restored) + 0.5 - tie[:2]) * geo["ModelPixelScale"][:2] * (1, -1)
    assert place == pytest.approx((5e5, 4e6) + (centre(values) + 0.5) * (30, -30), abs=2)
    assert (geo["ProjectedCSTypeGeoKey"], no_data, restored.dtype) == (32618, -9999, np.int16)
    assert np.array_equal(restored == -9999, np.kron(values == -9999, np.ones((zoom, zoom))))


@pytest.mark.parametrize("arguments", [UNCHANGED, ENLARGED, (*ENLARGED, "--kernel", "gaussian:1")])
def test_a_spot_keeps_its_place_in_the_sky(cli, arguments):
    system = WCS(naxis=2)
    system.wcs.ctype, system.wcs.crval, system.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, 2], [3, 7]
    system.wcs.cdelt, system.wcs.pc = [-1e-4, 1e-4], [[0.8, 0.6], [-0.6, 0.8]]
    fits.writeto("a.fits", spot(), system.to_header())
    assert cli("--image", "a.fits", *arguments).status == 0
    restored, header = fits.getdata("restored/a.fits", header=True)
    before, after = system.pixel_to_world(*centre(spot())), WCS(header).pixel_to_world(*centre(restored))
    assert before.separation(after).degree < 0.07e-4


@pytest.mark.parametrize(
    ("dtype", "scaling", "shape"),
    [(dtype, {}, (16, 24)) for dtype in ("u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8")]
    + [
        ("i2", {"BSCALE": 0.25, "BZERO": -7.5}, (16, 24)),
        ("i2", {"BLANK": 17}, (16, 24)),
        ("f4", {"BSCALE": 2.0, "BZERO": 100.0}, (16, 24)),
        ("u2", {}, (3, 16, 24)),
        ("f4", {}, (1, 2, 16, 24)),
    ],
)
@pytest.mark.parametrize("unit", [0, 1])
def test_fits_of_every_type_comes_out_as_it_went_in(cli, dtype, scaling, shape, unit):
    picture = (fits.ImageHDU if unit else fits.PrimaryHDU)(np.resize(VALUES % 120, shape).astype(dtype))
    picture.header.update({**scaling, "OBJECT": "M 51", "HISTORY": "flat-fielded"})
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    fits.HDUList([fits.PrimaryHDU()] * unit + [picture, table]).writeto("a.fits")
    expected = fits.getdata("a.fits", unit)
    np.testing.assert_array_equal(read_stack(Path("a.fits")).stored(), expected)
    # Round holes the start is a fit at the noise level, and these values are all noise.
    assert cli("--image", "a.fits", *UNCHANGED, *("--noise-level", 0) * ("BLANK" in scaling)).status == 0
    np.testing.assert_allclose(fits.getdata("restored/a.fits", unit), expected, atol=1e-3)
    given, written = (list(fits.getheader(name, unit).items()) for name in ("a.fits", "restored/a.fits"))
    added = [card for card in written if card[0] == "BPPORIG" or (card[0] == "HISTORY" and card not in given)]
    assert dict(card for card in written if card not in added) == dict(given)
    assert any("bpp: restored" in text and "task denoise" in text for _, text in added)
    assert fits.getdata("restored/a.fits", unit + 1)["flux"].tolist() == [1.5, 2.5]


def test_a_format_that_cannot_hold_the_header_says_so(cli):
    fits.writeto("a.fits", spot())
    assert "cannot hold its FITS header" in cli("--image", "a.fits", "--output", "a.tif", *UNCHANGED).err
    assert np.allclose(tifffile.imread("a.tif"), spot(), atol=0.01)

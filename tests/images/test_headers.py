"""What a header says is understood on reading, and is true or gone after writing."""

import bz2
import gzip
import struct
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from PIL import ExifTags, Image, PngImagePlugin
from scipy import ndimage

import bpp
from bpp.images.read import read_stack
from bpp.operators.kernels import named_kernel
from tests.cli.test_page import pictures_in
from tests.helpers import photo, psnr, save

UNCHANGED = ("--task", "denoise", "--max-sweeps", 0, "--final-denoise", "false", "--noise", "gaussian")
ENLARGED = ("--task", "sr", "--max-sweeps", 0, "--noise-level", 0.01)
GREY = photo(24, 32, "camera")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def unit_bytes(name):
    with fits.open(name) as units:
        places, content = [unit.fileinfo() for unit in units], Path(name).read_bytes()
    return [content[place["hdrLoc"] : place["datLoc"] + place["datSpan"]] for place in places]


@pytest.mark.parametrize("arguments", [UNCHANGED, ENLARGED])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_the_other_units_of_a_fits_file_keep_their_bytes_and_its_sums_are_right(cli, arguments, kind):
    scaled = fits.ImageHDU(GREY * 1.5)
    scaled.scale("int16", bscale=0.5, bzero=100)
    picture = kind(GREY.astype(np.uint16), fits.Header({"DATAMAX": 1, "DATAMEAN": 5.0, "OBJECT": "M 1"}))
    others = [fits.ImageHDU(GREY.astype(np.uint16) * 200), scaled, fits.CompImageHDU(GREY / np.float32(7))]
    fits.HDUList([fits.PrimaryHDU(), picture, *others]).writeto("a.fits", checksum=True)
    said = cli("--image", "a.fits", *arguments).err
    given, written = unit_bytes("a.fits"), unit_bytes("restored/a.fits")
    assert [a == b for a, b in zip(given, written, strict=True)] == [True, False, True, True, True]
    with fits.open("restored/a.fits") as units:
        units.verify("exception")
        assert 0 not in (units[1].verify_checksum(), units[1].verify_datasum())
        assert kind is fits.CompImageHDU or units[1].verify_checksum() == 1
        assert (units[1].header["DATAMAX"], "DATAMEAN" in units[1].header) == (units[1].data.max(), False)
    assert "DATAMEAN" in said and ("line up" in said) == (arguments is ENLARGED)


@pytest.mark.parametrize("order", ["BOTTOM-UP", "TOP-DOWN"])
def test_a_fits_picture_is_upright_in_other_formats_and_on_the_page(cli, order):
    stored = GREY[::-1] if order == "BOTTOM-UP" else GREY
    fits.writeto("a.fits", stored, fits.Header({"ROWORDER": order}))
    for name in ("o.png", "o.tif", "o.fits"):
        result = cli("--image", "a.fits", "--reference", "a.fits", "--output", name, "--compare", "p.html", *UNCHANGED)
        assert result.images[0]["psnr"] > 50
        assert all(psnr(shown, GREY) > 50 for shown in pictures_in("p.html"))
    assert psnr(Image.open("o.png"), GREY) > 50 and psnr(tifffile.imread("o.tif"), GREY) > 50
    assert psnr(fits.getdata("o.fits"), stored) > 50 and fits.getval("o.fits", "ROWORDER") == order
    cli("--image", "o.png", "--output", "again.fits", *UNCHANGED)
    assert fits.getval("again.fits", "ROWORDER") == "TOP-DOWN"


def test_packed_fits_files_are_read_and_come_out_unpacked(cli):
    fits.HDUList([fits.PrimaryHDU(GREY), fits.ImageHDU(np.arange(5))]).writeto("plain.fits")
    Path("in").mkdir()
    for name, pack in (("a.fits.gz", gzip.compress), ("b.fit.bz2", bz2.compress)):
        Path("in", name).write_bytes(pack(Path("plain.fits").read_bytes()))
    assert cli("--image", "in", *UNCHANGED).status == 0
    for name in ("restored/a.fits", "restored/b.fit"):
        assert psnr(fits.getdata(name), GREY) > 50 and unit_bytes(name)[1] == unit_bytes("plain.fits")[1]


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG", "GBRG", "BGGR"])
@pytest.mark.parametrize(("top", "left", "order"), [(0, 0, "TOP-DOWN"), (1, 0, "BOTTOM-UP"), (0, 1, "BOTTOM-UP")])
def test_a_bayer_mosaic_comes_out_in_its_colours(cli, pattern, top, left, order):
    scene = np.multiply.outer([200, 120, 40], np.linspace(1, 2, 18)[:, None] * np.linspace(1, 2, 20))
    places = np.array(["RGB".index(colour) for colour in pattern]).reshape(2, 2)
    mosaic = np.take_along_axis(scene, np.tile(places, (9, 10))[None], 0)[0, top:, left:]
    rows = np.s_[:: -1 if order == "BOTTOM-UP" else 1]
    cards = {"BAYERPAT": pattern, "XBAYROFF": left, "YBAYROFF": top, "ROWORDER": order}
    fits.writeto("a.fits", np.rint(mosaic[rows]).astype(np.uint16), fits.Header(cards))
    assert "Bayer mosaic" in cli("--image", "a.fits", *UNCHANGED).err
    colour, header = fits.getdata("restored/a.fits", header=True)
    assert np.allclose(colour[:, rows][:, 1:-1, 1:-1], scene[:, top + 1 : -1, left + 1 : -1], rtol=0.02)
    assert "BAYERPAT" not in header and "Bayer" in str(header["HISTORY"])


@pytest.mark.parametrize(
    ("cards", "side", "finer"),
    [
        ({"OVERSAMP": 4}, 41, 4),
        ({"OVERSAMP": 4}, 44, 4),
        ({"OVERSAMP": 4, "DET_SAMP": 1}, 11, 1),
        ({"PIXELSCL": 0.016}, 29, 2.5),
    ],
)
def test_a_psf_with_finer_pixels_is_binned_to_the_pictures(cli, cards, side, finer):
    profile = np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / (1.2 * finer)) ** 2)
    fits.writeto("k.fits", np.outer(profile, profile), fits.Header(cards))
    fits.writeto("a.fits", GREY, fits.Header({"CTYPE1": "RA---TAN", "CD1_1": 0.0, "CD2_1": 0.04 / 3600}))
    result = cli("--image", "a.fits", "--kernel", "k.fits", "--max-sweeps", 0, "--save-kernel", "used.npy")
    used, expected = np.load("used.npy"), named_kernel("gaussian:1.2")
    used = np.pad(used, (len(expected) - len(used)) // 2)
    assert np.abs(used - expected).sum() < 0.06  # a pixel's own width adds a little
    assert any("sampled" in line for line in result.images[0]["settings"]["warnings"]) == (finer > 1)


def test_exif_has_no_thumbnail_of_the_old_pixels_and_turns_with_the_picture(cli):
    thumbnail = BytesIO()
    Image.fromarray(GREY).save(thumbnail, "JPEG")
    entries = [(256, 32), (257, 24), (274, 6), (513, 86), (514, thumbnail.tell())]
    packed = [struct.pack("<HHII", tag, 3, 1, value) for tag, value in entries]
    tags = b"II*\0\x08\0\0\0\x03\0" + b"".join(packed[:3]) + b"\x32\0\0\0\x02\0" + b"".join(packed[3:]) + bytes(10)
    save(Path("a.jpg"), GREY, exif=b"Exif\0\0" + tags + thumbnail.getvalue())
    assert Image.open("a.jpg").getexif().get_ifd(ExifTags.IFD.IFD1)[513] == 86
    cli("--image", "a.jpg", "--output", "o.jpg", *UNCHANGED)
    assert Path("o.jpg").read_bytes().count(b"\xff\xd8\xff") == 1
    assert dict(Image.open("o.jpg").getexif()) == {256: 24, 257: 32}


XMP = b"""<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description
 xmlns:g="http://ns.adobe.com/hdr-gain-map/1.0/" xmlns:C="http://ns.google.com/photos/1.0/container/"
 xmlns:GCamera="http://ns.google.com/photos/1.0/camera/" xmlns:xmp="http://ns.adobe.com/xap/1.0/"
 xmlns:rs="http://www.metadataworkinggroup.com/schemas/regions/" g:Version="1.0" GCamera:MotionPhoto="1" xmp:Rating="5">
<C:Directory><rdf:Seq><rdf:li><C:Item Semantic="GainMap"/></rdf:li></rdf:Seq></C:Directory>
<rs:Regions><rs:Name>Face</rs:Name></rs:Regions></rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>"""


@pytest.mark.parametrize("crop", [(), ("--crop", "0,0,16,16")])
@pytest.mark.parametrize("name", ["o.jpg", "o.png", "o.tif", "o.webp"])
def test_xmp_announces_nothing_that_is_gone(cli, name, crop):
    said = cli("--image", save(Path("a.jpg"), GREY, xmp=XMP), "--output", name, *UNCHANGED, *crop).err
    xmp = read_stack(Path(name)).xmp
    assert b'xmp:Rating="5"' in xmp and xmp.startswith(b"<?xpacket")
    assert not any(claim in xmp for claim in (b"GainMap", b"g:Version", b"MotionPhoto"))
    assert "HDR gain map" in said and "video" in said
    assert (b"Face" not in xmp) == ("regions" in said) == bool(crop)


def test_png_texts_on_the_old_size_go_and_others_stay(cli):
    texts = PngImagePlugin.PngInfo()
    for key in ("exif:PixelXDimension", "Title"):
        texts.add_text(key, "32")
    assert "PNG texts" in cli("--image", save(Path("a.png"), GREY, pnginfo=texts), *ENLARGED).err
    assert Image.open("restored/a.png").text == {"Title": "32"}


def test_a_crop_moves_imagejs_origin_and_removes_its_overlay(cli):
    metadata = {"unit": "um", "Info": "kept", "Overlays": [b"Iout" + bytes(60)]}
    tifffile.imwrite("a.tif", GREY, imagej=True, resolution=(8, 8), metadata=metadata)
    assert "selection and overlay" in cli("--image", "a.tif", "--crop", "5,3,16,16", *UNCHANGED).err
    with tifffile.TiffFile("restored/a.tif") as file:
        written = file.imagej_metadata
    assert (written["xorigin"], written["yorigin"], written["Info"], "Overlays" in written) == (-5, -3, "kept", False)


@pytest.mark.parametrize("metadata_in", ["each file", "the first file", "a companion"])
def test_each_position_of_an_ome_set_comes_out_once_under_its_name(cli, metadata_in):
    def document(position, body):
        return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{position}">{body}</OME>'

    images = "".join(
        f'<Image ID="Image:{n}" Name="Pos{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYCZT" Type="uint16" SizeX="32" '
        f'SizeY="24" SizeC="1" SizeZ="2" SizeT="1"><TiffData IFD="0" PlaneCount="2"><UUID FileName="{n}.ome.tif">'
        f"urn:uuid:{n}</UUID></TiffData></Pixels></Image>"
        for n in range(3)
    )
    Path("in").mkdir()
    Path("in/set.companion.ome").write_text(document("set", images))
    master = "0.ome.tif" if metadata_in == "the first file" else "set.companion.ome"
    for n in range(3):
        own = metadata_in == "each file" or master == f"{n}.ome.tif"
        text = document(n, images if own else f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:0"/>')
        planes = np.stack([GREY] * 2) + np.uint16(1000 * n)
        tifffile.imwrite(f"in/{n}.ome.tif", planes, description=text, metadata=None, photometric="minisblack")
    assert cli("--image", "in", *UNCHANGED).status == 0
    for n in range(3):
        with tifffile.TiffFile(f"restored/{n}.ome.tif") as file:
            (series,) = file.series
            assert (series.name, series.axes, len(file.pages)) == (f"Pos{n}", "ZYX", 2)
            assert series.asarray().mean() == pytest.approx(GREY.mean() + 1000 * n, abs=1)


@pytest.mark.parametrize("way", ["value", "internal mask", "mask file", "value beside", "colour"])
@pytest.mark.parametrize("arguments", [("--task", "denoise", "--noise-level", 0.02), ENLARGED])
def test_what_gdal_declares_missing_stays_out_of_the_fit_and_stays_declared(cli, way, arguments):
    valid, results = np.ones((24, 32), bool), []
    valid[8:14, 10:20] = False
    for fill in (0, 255):
        name, pixels = f"{fill}.tif", np.where(valid, photo(24, 32).clip(1, 254).transpose(2, 0, 1), fill)
        options = {"dtype": "uint8", "nodata": fill if way == "value" else None}
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=way == "internal mask"),
            rasterio.open(name, "w", "GTiff", 32, 24, 3, **options) as file,
        ):
            file.write(pixels)
            if "mask" in way:
                file.write_mask(valid)
            if way == "colour":
                file.update_tags(NODATA_VALUES=f"{fill} {fill} {fill}")
        if way == "value beside":
            bands = "".join(
                f'<PAMRasterBand band="{n}"><NoDataValue>{fill}</NoDataValue></PAMRasterBand>' for n in "123"
            )
            Path(f"{name}.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
        assert cli("--image", name, *arguments).status == 0
        with rasterio.open(name) as given, rasterio.open(f"restored/{name}") as written:
            zoom, declared = written.width // 32, written.dataset_mask() > 0
            assert np.array_equal(given.dataset_mask() > 0, valid)
            assert np.array_equal(declared, valid.repeat(zoom, 0).repeat(zoom, 1))
            results.append(written.read()[:, declared].astype(int))
    assert np.abs(results[0] - results[1]).max() <= 1


def test_what_a_reference_declares_missing_stays_out_of_the_scores(cli):
    clean = np.dstack([GREY, np.full_like(GREY, 255)])
    clean[:8] = 0
    save(Path("clean.png"), clean)
    (entry,) = cli("--image", save(Path("a.png"), GREY), "--reference", "clean.png", *UNCHANGED).images
    assert entry["psnr"] > 50 and entry["ssim"] > 0.99


@pytest.mark.parametrize("scale", [2, 3])
def test_an_enlarged_sprite_has_no_dark_outline(scale):
    sprite = np.zeros((24, 24, 4), np.uint8)
    sprite[np.hypot(*np.mgrid[-12:12, -12:12]) < 8] = 240, 200, 60, 255
    large = bpp.restore(sprite, task="sr", scale=scale, max_sweeps=1).image.astype(int)
    visible = large[..., 3] > 0
    assert (ndimage.binary_erosion(visible) & (large[..., 3] < 255)).any(), "the edge is soft"
    assert np.abs(large[visible][:, :3] - (240, 200, 60)).max() <= 3


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("IM0001", bytes(128) + b"DICM" + bytes(99), "DICOM"),
        ("a.nii", bytes(344) + b"n+1\0" + bytes(99), "NIfTI"),
        ("a.nii.gz", gzip.compress(bytes(344) + b"n+1\0", mtime=0), "NIfTI"),
        ("a.xisf", b"XISF0100" + bytes(99), "XISF"),
        ("a.ser", b"LUCAM-RECORDER" + bytes(200), "SER"),
        ("a.nrrd", b"NRRD0004" + bytes(200), "NRRD"),
        ("a.zarr/zarr.json", b"{}", "Zarr"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_bpp_lacks_is_refused_by_name(cli, name, content, kind):
    Path("in", name).parent.mkdir(parents=True)
    Path("in", name).write_bytes(content)
    for source in ("in", f"in/{name.partition('/')[0]}"):
        result = cli("--image", source)
        assert (result.status > 0, kind in result.err, "damaged" in result.err) == (True, True, False)

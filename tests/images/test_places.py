"""After any crop and enlargement, another program's reader puts a marked point at the same place in the world."""

from io import BytesIO
from itertools import product
from xml.etree import ElementTree

import exifread
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from PIL.TiffImagePlugin import IFDRational
from rasterio.rpc import RPC
from rasterio.transform import Affine, RPCTransformer
from scipy import ndimage

HEIGHT, WIDTH = 36, 44
seeded = pytest.mark.parametrize("seed", range(6))


class Case:
    """A spot, and a crop and a scale that keep it in view. A place is a column and a row, counted from 0."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.place = random.integers(16, 22, 2)
        self.scale, self.cropped = list(product((1, 2, 3), (True, False)))[seed]
        self.flags = ["--max-sweeps", 0, "--final-denoise", "false", "--noise", "gaussian", "--noise-level", 0.002]
        self.flags += ["--task", "denoise"] if self.scale == 1 else ["--task", "sr", "--scale", self.scale]
        self.flags += ["--kernel", "gaussian:0.8"] if self.scale > 1 and random.random() < 0.5 else []
        corner = random.integers(0, 8, 2)
        self.flags += ["--crop", "{},{},{},{}".format(*corner, *(self.place + 11 - corner))] if self.cropped else []
        rows, columns = np.indices((HEIGHT, WIDTH))
        self.pixels = np.rint(10 + 200 * np.exp(-((columns - self.place[0]) ** 2 + (rows - self.place[1]) ** 2) / 14))

    def restore(self, cli, name):
        result = cli("--image", name, "--output", f"out-{name}", *self.flags)
        assert result.status == 0, result.err
        self.said = result.err
        return f"out-{name}"


def spot_in(pixels):
    return np.array(ndimage.center_of_mass((pixels.astype(float) - 30).clip(0)))[::-1]


def sky_cards(kind, random):
    turn, step = random.uniform(0, 6), 2e-4
    cos, sin = np.cos(turn), np.sin(turn)
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 20.0}
    origin = {"CRPIX1": random.uniform(-50, 50), "CRPIX2": random.uniform(-50, 50)}
    matrix = {"CD1_1": -step * cos, "CD1_2": step * sin, "CD2_1": step * sin, "CD2_2": step * cos}
    plate = {"PLTRAH": 14, "PLTRAM": 37, "PLTRAS": 46.9, "PLTDECSN": "-", "PLTDECD": 60, "PLTDECM": 12, "PLTDECS": 59.3}
    plate |= {"CNPIX1": 8860, "CNPIX2": 1708, "XPIXELSZ": 25.3, "YPIXELSZ": 25.3, "PLTSCALE": 67.2}
    plate |= {f"PPO{n}": 177000.0 * (n % 3 == 0) for n in range(1, 7)}
    plate |= {f"AMD{axis}{n}": {1: 67.2, 2: 0.3, 4: 1e-5}.get(n, 0.0) for axis in "XY" for n in range(1, 21)}
    distortion = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "A_1_1": -2e-3, "B_0_2": 2e-3}
    return {
        "matrix": cards | origin | matrix,
        "rotation": cards | origin | {"CDELT1": -step, "CDELT2": step, "CROTA2": np.degrees(turn)},
        "no reference pixel": cards | {"CDELT1": -step, "CDELT2": step},
        "distortion": cards | origin | matrix | distortion | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"},
        "plate": plate,
    }[kind]


@seeded
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("kind", ["matrix", "rotation", "no reference pixel", "distortion", "plate"])
def test_fits(cli, seed, kind):
    case = Case(seed)
    given = fits.Header(sky_cards(kind, case.random) | {"LTV1": -100.0, "SECPIX": 0.72, "DATASEC": "[1:44,1:36]"})
    fits.writeto("a.fits", case.pixels, given)
    pixels, header = fits.getdata(case.restore(cli, "a.fits"), header=True)
    found, star = spot_in(pixels), WCS(given).pixel_to_world(*case.place)
    pixel = star.separation(WCS(given).pixel_to_world(*case.place + np.array([1, 0])))
    assert pixel.arcsec > 0.5 and star.separation(WCS(header).pixel_to_world(*found)) < 0.05 * pixel
    assert (found[0] + 1 - header["LTV1"]) / header.get("LTM1_1", 1) == pytest.approx(case.place[0] + 101, abs=0.05)
    assert header["SECPIX"] == pytest.approx(0.72 / case.scale)
    moved = case.cropped or case.scale > 1
    assert ("DATASEC" not in header, "DATASEC" in case.said) == (moved, moved)


@seeded
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("kind", ["north up", "turned", "points", "rational model"])
def test_geotiff(cli, seed, kind):
    case = Case(seed)
    transform = Affine(30, 0, 5e5, 0, -30, 4e6) @ Affine.rotation(case.random.uniform(5, 80) if kind == "turned" else 0)
    terms = np.eye(20).tolist()
    model = RPC(0, 100, 40, 0.01, terms[0], terms[2], 18, 18, 10, 0.01, terms[0], terms[1], 22, 22)
    place = {"rpcs": model} if kind == "rational model" else {"transform": transform, "crs": "EPSG:32618"}
    with rasterio.open("a.tif", "w", "GTiff", WIDTH, HEIGHT, 1, dtype="float32", **place) as file:
        file.update_tags(AREA_OR_POINT="Point" if kind == "points" else "Area")
        file.update_tags(1, STATISTICS_MAXIMUM=210, WAVELENGTH=550)
        file.write(case.pixels, 1)

    def world(name, step=0):
        with rasterio.open(name) as file:
            column, row = spot_in(file.read(1)) + 0.5 + step
            if not file.rpcs:
                return np.array(file.transform @ (column, row))
            with RPCTransformer(file.rpcs, rpc_pixel_error_threshold=1e-4) as transformer:
                return np.array(transformer.xy(row, column, offset="ul"))

    output = case.restore(cli, "a.tif")
    assert np.hypot(*world(output) - world("a.tif")) < 0.05 * np.hypot(*world("a.tif", 1) - world("a.tif"))
    with rasterio.open(output) as file:
        assert (file.tags(1), "GDAL's statistics" in case.said) == ({"WAVELENGTH": "550"}, True)


@seeded
def test_ome(cli, seed):
    case = Case(seed)
    plane = {"PositionX": [700.0], "PositionY": [-40.0], "PositionZ": [3.0]}
    metadata = {"axes": "YX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.3, "Plane": plane}
    tifffile.imwrite("a.ome.tif", case.pixels.astype(np.uint16), metadata=metadata)
    point = '<ROI ID="ROI:0"><Union><Point ID="Shape:0" X="{}" Y="{}"/></Union></ROI>'.format(*case.place)
    described = tifffile.tiffcomment("a.ome.tif").replace("</Image>", f'<ROIRef ID="ROI:0"/></Image>{point}')
    tifffile.tiffcomment("a.ome.tif", described)
    output = case.restore(cli, "a.ome.tif")
    document, found = ElementTree.fromstring(tifffile.tiffcomment(output)), spot_in(tifffile.imread(output))
    pixels, plane, point = (document.find(f".//{{*}}{tag}") for tag in ("Pixels", "Plane", "Point"))
    sizes = np.array([float(pixels.get(f"PhysicalSize{axis}")) for axis in "XY"])
    assert sizes * case.scale == pytest.approx([0.2, 0.3]) and plane.get("PositionZ") == "3.0"
    if "PositionX" in plane.attrib:
        corner = np.array([float(plane.get(f"Position{axis}")) for axis in "XY"])
        assert corner + (found + 0.5) * sizes == pytest.approx((700, -40) + (case.place + 0.5) * (0.2, 0.3), abs=0.01)
    if point is not None:
        assert [float(point.get(axis)) for axis in "XY"] == pytest.approx(found, abs=0.05)
    assert ("PositionX" not in plane.attrib) == ("stage positions" in case.said)
    assert (point is None) == ("regions of interest" in case.said) == (case.cropped or case.scale > 1)
    assert (point is None) == (document.find(".//{*}ROIRef") is None)


@seeded
@pytest.mark.parametrize("ending", ["jpg", "png", "webp"])
def test_exif(cli, seed, ending):
    case, exif = Case(seed), Image.Exif()
    exif.update({256: WIDTH, 257: HEIGHT, 282: 300.0, 283: 200.0, 296: 2})
    subject = (*map(int, case.place), 6, 4)
    exif.get_ifd(0x8769).update({0xA002: WIDTH, 0xA003: HEIGHT, 0xA20E: IFDRational(4000), 0x9214: subject, 0xA405: 50})
    Image.fromarray(case.pixels.astype(np.uint8)).save(f"a.{ending}", exif=exif, quality=100, lossless=True)
    with Image.open(case.restore(cli, f"a.{ending}")) as image:
        file = BytesIO(image.info["exif"].removeprefix(b"Exif\0\0"))
        tags = {name.split()[-1]: tag.values for name, tag in exifread.process_file(file).items()}
        found, size = spot_in(np.array(image.convert("L"))), list(image.size)
    assert tags["ImageWidth"] + tags["ImageLength"] == tags["ExifImageWidth"] + tags["ExifImageLength"] == size
    resolutions = tags["XResolution"] + tags["YResolution"] + tags["FocalPlaneXResolution"]
    assert resolutions == [value * case.scale for value in (300, 200, 4000)]
    assert tags["SubjectArea"] == pytest.approx([*found, 6 * case.scale, 4 * case.scale], abs=0.6)
    assert ("FocalLengthIn35mmFilm" not in tags) == ("35 mm" in case.said) == case.cropped
